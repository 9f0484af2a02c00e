"""Predictions on the fitted rows or on new ones, and their standard errors."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mest._typing import Array
from mest.data.columns import as_floats, as_frame, to_pandas
from mest.data.design import ACROSS_ROWS, looks_across_rows
from mest.data.formula import used_frame
from mest.data.rows import Rows
from mest.exceptions import DataError, listing
from mest.results.intervals import critical_values

if TYPE_CHECKING:
    from mest.models.base import EstimatingEquationModel as Model


def prediction_inputs(
    model: Model, exog: Any, transform: bool, keywords: dict[str, Any]
) -> tuple[Array | None, pd.Index, dict[str, Any]]:
    """The design, the row labels and the row-aligned keywords for a prediction."""
    if exog is None:
        if not model.nobs:
            raise DataError("The fitted rows are not held here. Pass the rows to predict for.")
        matrix, rows = None, model._rows
    elif transform and model._design is not None:
        if isinstance(exog, pd.Series) and set(model._design.variables) <= set(exog.index):
            exog = exog.to_frame().T.infer_objects()
        frame = as_frame(exog)
        fitted = model._rows
        if (
            fitted.frame is not None
            and model.nobs
            and looks_across_rows(model._design, used_frame(fitted), model.exog)
        ):
            raise DataError(f"New rows cannot be predicted, because {ACROSS_ROWS}")
        matrix, rows = model._design.matrix(frame), Rows(frame.index, frame=frame)
        accepted = inspect.signature(model.predict).parameters
        keywords = {
            k: c for k, c in model._keyword_columns if k in accepted and c in frame
        } | keywords
    else:
        matrix, rows = _as_design(to_pandas(exog), model.exog_names)
    aligned = {
        name: rows.select(values, name) if isinstance(values, str) or np.ndim(values) else values
        for name, values in keywords.items()
        if name in model.extra_arrays and values is not None
    }
    return matrix, rows.index, {**keywords, **{k: as_floats(v, k) for k, v in aligned.items()}}


def _as_design(exog: Any, names: list[str] | None) -> tuple[Array, Rows]:
    frame = exog if isinstance(exog, pd.DataFrame) else None
    if frame is not None and names is not None and set(names) <= set(map(str, frame.columns)):
        exog = frame.rename(columns=str)[names]
    matrix = as_floats(exog, "exog")
    if matrix.ndim < 2:
        matrix = matrix.reshape(-1, 1) if names and len(names) == 1 else matrix.reshape(1, -1)
    if names is not None and matrix.shape[1] != len(names):
        raise DataError(f"exog has {matrix.shape[1]} columns, but the model has {listing(names)}.")
    return matrix, Rows(pd.RangeIndex(len(matrix)) if frame is None else frame.index, frame=frame)


class PredictionResults:
    """Predicted means with delta-method standard errors.

    For a model with a link, intervals are made on the scale of the linear predictor and mapped
    back, as in statsmodels.

    Attributes:
        predicted_mean: The predictions; `predicted` is the same.
        se_mean: Their standard errors; `se` is the same.
    """

    def __init__(
        self,
        mean: Array,
        errors: Array,
        df: Array,
        index: pd.Index,
        link_scale: tuple[Array, Array, Callable[[Array], Array]] | None = None,
    ) -> None:
        self.predicted_mean = self.predicted = mean
        self.se_mean = self.se = errors
        self.row_labels = index
        self._df, self._link_scale = df, link_scale

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Intervals for the mean, (n, 2)."""
        centre, errors, inverse = self._link_scale or (self.predicted, self.se, np.asarray)
        half = critical_values(alpha, self._df) * errors
        return np.sort(np.column_stack([inverse(centre - half), inverse(centre + half)]), axis=1)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The predictions, their standard errors and their intervals."""
        columns = ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"]
        values = np.column_stack([self.predicted, self.se, self.conf_int(alpha)])
        return pd.DataFrame(values, index=self.row_labels, columns=columns)
