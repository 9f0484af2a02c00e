"""Results for multiple imputation."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import NoReturn, cast

import numpy as np
import pandas as pd

from mest.exceptions import DataError, MestError
from mest.inference.imputations import Imputations
from mest.inference.pooling import pooled
from mest.results.margins import MarginMembers
from mest.results.results import EstimatingEquationResults, inference_of


class PooledResults(EstimatingEquationResults):
    """Results by Rubin's rules. They hold no model and no rows."""

    @property
    def fmi(self) -> pd.Series:
        """Each parameter's fraction of missing information."""
        inference = self._inference
        imputations = cast(Imputations, inference.covariance.degrees)
        fractions = imputations.missing_information(np.eye(len(inference.names)))
        return self._series(np.where(inference.bse > 0, fractions, np.nan))

    @property
    def components(self) -> NoReturn:
        raise MestError("Pooled results have no bread and meat. Each fit has its own.")


class PooledMargins(MarginMembers, PooledResults):
    """Pooled results of `margins` or `get_margeff`."""


def pool(results: Iterable[EstimatingEquationResults]) -> PooledResults:
    """Combine the same analysis of several imputed data sets, by Rubin's rules.

    The degrees of freedom are Barnard and Rubin's if the fits use t, and otherwise Rubin's. Joint
    tests are Li, Raghunathan and Rubin's D₁. The results also have `fmi`, the fraction of missing
    information.

    Args:
        results: Those of any model, stack, margins or `transform`, one for each imputation.

    Raises:
        DataError: If there are fewer than two, or their parameters, models or covariances differ.
    """
    if isinstance(results, Mapping):
        results = results.values()
    parts = list(results) if isinstance(results, Iterable) else [results]
    for i, part in enumerate(parts):
        if not isinstance(part, EstimatingEquationResults):
            raise DataError(
                f"pool takes a list of mest results, but position {i} holds a "
                f"{type(part).__name__}. Fit a model first. For a fit of statsmodels, pass "
                "mest.stack({'name': fit}, data).fit()."
            )
    kind = (
        PooledMargins if all(isinstance(part, MarginMembers) for part in parts) else PooledResults
    )
    return kind(pooled([inference_of(part) for part in parts]))
