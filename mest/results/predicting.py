"""The predictions and marginal effects of results."""

from typing import Generic, TypeVar

import numpy as np
import pandas as pd

from mest._typing import Raw
from mest.inference.inference import Inference
from mest.inference.margins import marginal_effects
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

    def get_margeff(
        self, at: str = "overall", method: str = "dydx", *, dummy: bool = False
    ) -> Margins:
        """Average marginal effects, with standard errors that treat the covariates as sampled.

        For a formula, each variable gets one effect through all the terms that hold it, and
        each level of a categorical one its contrast with the first level.

        Args:
            at: Only "overall".
            method: "dydx", or "eyex", "dyex" or "eydx" for elasticities.
            dummy: Whether a numeric 0/1 variable gets the change from 0 to 1, not a slope.
        """
        return self._as_margins(marginal_effects(self._inference, at, method, dummy))
