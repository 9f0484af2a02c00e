"""Predictions on the fitted rows or on new ones, and their standard errors."""

import contextlib
import inspect
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from mest._typing import Array, Raw
from mest.data.columns import as_floats
from mest.data.design import ACROSS_ROWS, moves_with_company
from mest.data.new_rows import as_design, as_table, row_values
from mest.data.rows import Rows
from mest.exceptions import DataError, MestError, warn
from mest.fitting.contract import Problem
from mest.inference.delta import linearise
from mest.inference.inference import Inference
from mest.inference.intervals import critical_values

_NEUTRAL = {"offset": 0, "exposure": 1}


def predictor(
    inference: Inference, exog: Raw, transform: bool, keywords: dict[str, Raw]
) -> tuple[Callable[..., Array], pd.Index]:
    """The predictions as a function of the parameters, and the labels of their rows."""
    if not inference.shows_own:
        raise MestError("Transformed results cannot predict. Use the results of the fit.")
    problem = inference.problem
    predict, source, rows = problem.predictor(), problem.source, problem.sample.rows
    if exog is None:
        if not len(rows):
            raise DataError("The fitted rows are not held here. Pass the rows to predict for.")
        matrix = None
    elif transform and (design := source.design) is not None:
        refusal = DataError(f"New rows cannot be predicted, because {ACROSS_ROWS}")
        if source.looks_across_rows(rows, problem.exog if len(rows) else None):
            raise refusal
        frame = as_table(exog, design.variables)
        matrix, rows = design.matrix(frame), Rows(frame.index, frame=frame)
        if source.is_unchecked and moves_with_company(design, frame):
            raise refusal
    else:
        matrix, rows = as_design(exog, problem.exog_names, source.has_own_exog_names)
    keywords = keywords | _beside_the_passed(problem, rows, keywords, exog is None)
    if exog is not None:
        keywords = keywords | _inherited(problem, rows, keywords)
    aligned = {
        name: _aligned(rows, values, name)
        for name, values in keywords.items()
        if name in problem.extra_arrays and values is not None
    }
    for name in _NEUTRAL.keys() & aligned.keys():
        if aligned[name].shape[1:] == (1,):
            aligned[name] = aligned[name][:, 0]
    return partial(predict, exog=matrix, **keywords | aligned), rows.index


def _beside_the_passed(
    problem: Problem, rows: Rows, keywords: dict[str, Raw], is_fitted: bool
) -> dict[str, Raw]:
    """What becomes of the fit's offset when only an exposure is passed, and the reverse.

    They are two ways to write one thing, so the one that is passed may already hold the other.
    """
    passed = [name for name in _NEUTRAL if keywords.get(name) is not None]
    if len(passed) != 1 or not _NEUTRAL.keys() <= set(problem.extra_arrays):
        return {}
    (given,), (other,) = passed, _NEUTRAL.keys() - passed
    if problem.array(other) is None or other not in accepted_keywords(problem):
        return {}
    had_both, left_out = problem.array(given) is not None, {other: _NEUTRAL[other]}
    advice = f"To have both, pass {other}= too; to leave it out, pass {other}={_NEUTRAL[other]}."
    column = problem.source.keyword_columns.get(other)
    if not is_fitted and column not in _columns(rows):
        if had_both:
            warn(f"The model was also fitted with an {other}, which is left out. {advice}")
        return left_out
    if had_both:
        return {}
    own = problem.array(other) if is_fitted else row_values(rows, column, other)
    values = {other: own, given: _aligned(rows, keywords[given], given)}
    with np.errstate(all="ignore"):
        offset, logged = np.ravel(values["offset"]), np.log(np.ravel(values["exposure"]))
    if np.allclose(offset, logged, 1e-6, 1e-9, equal_nan=True):
        return left_out
    warn(f"The {given} is applied on top of the {other} that the model was fitted with. {advice}")
    return {}


def _aligned(rows: Rows, values: Raw, name: str) -> Array:
    is_by_row = isinstance(values, str) or np.ndim(values)
    return row_values(rows, values, name) if is_by_row else as_floats(values, name)


def accepted_keywords(problem: Problem) -> set[str]:
    parameters = inspect.signature(problem.predictor()).parameters
    passes_on = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
    return {*parameters, *(_NEUTRAL if passes_on else ())}


def _columns(rows: Rows) -> set[object]:
    return set() if rows.frame is None else {*rows.frame.columns, *rows.frame.index.names} - {None}


def _inherited(problem: Problem, rows: Rows, keywords: dict[str, Raw]) -> dict[str, Raw]:
    """What the fit had for each row and the call leaves out, from the columns of the new rows."""
    accepted, known = accepted_keywords(problem), _columns(rows)
    wanted = [
        n for n in problem.extra_arrays if n in accepted | set(_NEUTRAL) and keywords.get(n) is None
    ]
    held = {name: problem.array(name) for name in wanted if problem.sample.nobs}
    sources = problem.source.columns_of(problem.sample.rows, held)
    inherited: dict[str, Raw] = {}
    for name in wanted:
        column, is_logged = sources.get(name, (None, False))
        if name in accepted and column in known:
            with np.errstate(divide="ignore"):
                inherited[name] = np.log(row_values(rows, column, name)) if is_logged else column
        elif name in _NEUTRAL and problem.array(name) is not None:
            add = "" if column is None else f"add the column {column!r} or "
            advice = (
                f"To include it, {add}pass {name}=; to leave it out, pass {name}={_NEUTRAL[name]}."
                if name in accepted
                else f"Give {problem.name}.predict an argument called {name}."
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


def with_errors(
    inference: Inference, exog: Raw, transform: bool, keywords: dict[str, Raw]
) -> PredictionResults:
    predict, index = predictor(inference, exog, transform, keywords)
    params, errors = inference.params, inference.bse
    mean, gradient = linearise(predict, params, errors)
    if len(mean) != len(index):
        raise DataError("get_prediction needs predict to return one number for each row.")
    link_scale, inverse = None, inference.problem.inverse_link
    if inverse is not None and keywords.get("which", "mean") == "mean":
        # A subclass's predict may have no linear scale, or not be the inverse link of it.
        with contextlib.suppress(TypeError):
            linear, slopes = linearise(partial(predict, which="linear"), params, errors)
            if np.allclose(inverse(linear), mean, rtol=1e-9, atol=0, equal_nan=True):
                link_scale = (linear, inference.errors_of(slopes, warns=False), inverse)
    df = inference.df_of(np.nan_to_num(gradient), False) if inference.use_t else np.full(1, np.inf)
    return PredictionResults(mean, inference.errors_of(gradient), df, index, link_scale)
