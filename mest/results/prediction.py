"""Predictions on the fitted rows or on new ones, and their standard errors."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mest._typing import Array
from mest.data.columns import as_floats
from mest.data.design import ACROSS_ROWS, moves_with_company
from mest.data.new_rows import as_design, as_table, row_values
from mest.data.rows import Rows
from mest.exceptions import DataError, warn
from mest.results.intervals import critical_values

if TYPE_CHECKING:
    from mest.models.base import EstimatingEquationModel as Model

_NEUTRAL = {"offset": 0, "exposure": 1}


def prediction_inputs(
    model: Model, exog: Any, transform: bool, keywords: dict[str, Any]
) -> tuple[Array | None, pd.Index, dict[str, Any]]:
    """The design, the row labels and the row-aligned keywords for a prediction."""
    design = model._design
    if exog is None:
        if not model.nobs:
            raise DataError("The fitted rows are not held here. Pass the rows to predict for.")
        matrix, rows = None, model._rows
    elif transform and design is not None:
        refusal = DataError(f"New rows cannot be predicted, because {ACROSS_ROWS}")
        if model._looks_across_rows():
            raise refusal
        frame = as_table(exog, design.variables)
        matrix, rows = design.matrix(frame), Rows(frame.index, frame=frame)
        # Earlier releases removed the rows without checking them.
        if model._given_names is None and moves_with_company(design, frame):
            raise refusal
    else:
        matrix, rows = as_design(exog, model.exog_names, model._has_own_exog_names())
    keywords = keywords | _beside_the_passed(model, rows, keywords, exog is None)
    if exog is not None:
        keywords = keywords | _inherited(model, rows, keywords)
    aligned = {
        name: _aligned(rows, values, name)
        for name, values in keywords.items()
        if name in model.extra_arrays and values is not None
    }
    for name in _NEUTRAL.keys() & aligned.keys():
        if aligned[name].shape[1:] == (1,):
            aligned[name] = aligned[name][:, 0]
    return matrix, rows.index, keywords | aligned


def _beside_the_passed(
    model: Model, rows: Rows, keywords: dict[str, Any], is_fitted: bool
) -> dict[str, Any]:
    """What becomes of the fit's offset when only an exposure is passed, and the reverse.

    They are two ways to write one thing, so the one that is passed may already hold the other.
    """
    passed = [name for name in _NEUTRAL if keywords.get(name) is not None]
    if len(passed) != 1 or not _NEUTRAL.keys() <= set(model.extra_arrays):
        return {}
    (given,), (other,) = passed, _NEUTRAL.keys() - passed
    if getattr(model, other) is None or other not in _accepted(model):
        return {}
    had_both, left_out = getattr(model, given) is not None, {other: _NEUTRAL[other]}
    advice = f"To have both, pass {other}= too; to leave it out, pass {other}={_NEUTRAL[other]}."
    column = dict(model._keyword_columns).get(other)
    if not is_fitted and column not in _columns(rows):
        if had_both:
            warn(f"The model was also fitted with an {other}, which is left out. {advice}")
        return left_out
    if had_both:
        return {}
    own = getattr(model, other) if is_fitted else row_values(rows, column, other)
    values = {other: own, given: _aligned(rows, keywords[given], given)}
    with np.errstate(all="ignore"):
        offset, logged = np.ravel(values["offset"]), np.log(np.ravel(values["exposure"]))
    if np.allclose(offset, logged, 1e-6, 1e-9, equal_nan=True):
        return left_out
    warn(f"The {given} is applied on top of the {other} that the model was fitted with. {advice}")
    return {}


def _aligned(rows: Rows, values: Any, name: str) -> Array:
    is_by_row = isinstance(values, str) or np.ndim(values)
    return row_values(rows, values, name) if is_by_row else as_floats(values, name)


def _accepted(model: Model) -> set[str]:
    parameters = inspect.signature(model.predict).parameters
    passes_on = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
    return {*parameters, *(_NEUTRAL if passes_on else ())}


def _columns(rows: Rows) -> set[Any]:
    return set() if rows.frame is None else {*rows.frame.columns, *rows.frame.index.names} - {None}


def _inherited(model: Model, rows: Rows, keywords: dict[str, Any]) -> dict[str, Any]:
    """What the fit had for each row and the call leaves out, from the columns of the new rows."""
    accepted, known = _accepted(model), _columns(rows)
    wanted = [
        n for n in model.extra_arrays if n in accepted | set(_NEUTRAL) and keywords.get(n) is None
    ]
    sources = model._keyword_sources(wanted)
    inherited: dict[str, Any] = {}
    for name in wanted:
        column, is_logged = sources.get(name, (None, False))
        if name in accepted and column in known:
            with np.errstate(divide="ignore"):
                inherited[name] = np.log(row_values(rows, column, name)) if is_logged else column
        elif name in _NEUTRAL and getattr(model, name, None) is not None:
            add = "" if column is None else f"add the column {column!r} or "
            advice = (
                f"To include it, {add}pass {name}=; to leave it out, pass {name}={_NEUTRAL[name]}."
                if name in accepted
                else f"Give {type(model).__name__}.predict an argument called {name}."
            )
            warn(f"The model was fitted with an {name}, but the new rows have none. {advice}")
    return inherited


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
