"""The predictions and marginal effects of results."""

from typing import Generic, TypeVar

import numpy as np
import pandas as pd

from mest._typing import Raw
from mest.inference.inference import Inference
from mest.inference.margins.reporting import average_predictions, marginal_effects
from mest.inference.prediction import PredictionResults, predictor, with_errors

Margins = TypeVar("Margins")


class Predicting(Generic[Margins]):
    _inference: Inference

    def _as_margins(self, inference: Inference) -> Margins:
        raise NotImplementedError

    def predict(
        self, exog: Raw = None, transform: bool = True, **kwargs: Raw
    ) -> pd.Series | pd.DataFrame:
        """The model's `predict` at the estimates, for the fitted rows or for new ones.

        Args:
            exog: New data for a formula model, or else a design matrix.
            transform: False if `exog` is already the design of a formula model.
            **kwargs: Passed on, such as `offset`, `exposure` or `which` for a GLM.
        """
        predict, index = predictor(self._inference, exog, transform, kwargs)
        values = np.asarray(predict(self._inference.params.copy()))
        labels = index if values.ndim and len(values) == len(index) else None
        return pd.DataFrame(values, labels) if values.ndim == 2 else pd.Series(values, labels)

    def get_prediction(
        self, exog: Raw = None, transform: bool = True, **kwargs: Raw
    ) -> PredictionResults:
        """Like `predict`, with standard errors and intervals."""
        return with_errors(self._inference, exog, transform, kwargs)

    def margins(self, at: Raw = None, by: Raw = None) -> Margins:
        """Average predictions, with standard errors that treat the covariates as sampled.

        Args:
            at: Columns to set on every row, as in `{"a": [0, 1], "age": 50}`. Each combination
                gets a parameter, and the last column varies fastest.
            by: A column's name, a label for each row, or a list of those. Each level gets its own
                average.

        Raises:
            DataError: If the predictions do not use a column of `at`, or are undefined there.
        """
        return self._as_margins(average_predictions(self._inference, at, by))

    def get_margeff(
        self, at: Raw = "overall", method: str = "dydx", *, dummy: bool = False, by: Raw = None
    ) -> Margins:
        """Average marginal effects, with standard errors that treat the covariates as sampled.

        For a formula, each variable gets one effect through all the terms that hold it, and
        each level of a categorical one its contrast with the first level.

        Args:
            at: "overall"; columns to set, as for `margins`; or "mean" or "median" for the effects
                at that point. There, a formula's numeric variables are set before any transform,
                and its categorical ones are at their shares.
            method: "dydx", or "eyex", "dyex" or "eydx" for elasticities.
            dummy: Whether a numeric 0/1 variable gets the change from 0 to 1, not a slope.
            by: As for `margins`. Each level has its own mean or median.
        """
        return self._as_margins(marginal_effects(self._inference, at, method, dummy, by))
