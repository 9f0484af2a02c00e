"""One description for every kind of fit that can be stacked."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import cast

import pandas as pd

from mest._typing import Array, Raw
from mest.data.columns import as_labels, factorize
from mest.data.design import Builder
from mest.data.formula import used_frame
from mest.data.rows import take_rows
from mest.exceptions import DataError
from mest.fitting.choice import split_ways
from mest.fitting.contract import Problem
from mest.inference.dropped import Correction
from mest.results.results import EstimatingEquationResults, inference_of


@dataclass
class Fitted:
    """A fit, before it is matched to the rows of a stack.

    Attributes:
        labels: The index labels of its rows, or None for an array fit.
        placement: The index of the data it was built from and its rows there, if known.
        frame: Its rows of the table it was built from.
        design: Rebuilds its `exog` from a table, for a formula fit.
        outcome: What the left of its formula gave.
        columns: Its outcome and regressors under their own names, where they have any.
        clusters: Codes of the groups that its covariance allowed for.
        dependence: A `cov_type` that groups cannot express.
        correction: How its inference allowed for a small sample.
        scale: Gives the fit's `scale`.
        fixed_scale: What the fit was told its scale is, if anything.
        predictor: The problem whose predictions are the fit's, if that is not `problem`.
        refusal: Why it cannot predict.
        has_lost_groups: Whether its covariance allowed for groups that it no longer holds.
    """

    problem: Problem
    params: Array
    names: list[str]
    is_exact: bool = False
    labels: pd.Index | None = None
    placement: tuple[pd.Index, Array | None] | None = None
    frame: pd.DataFrame | None = None
    formula: str | None = None
    design: Builder | None = None
    outcome: Array | None = None
    exog_names: list[str] = field(default_factory=list)
    columns: list[tuple[Hashable, Array]] = field(default_factory=list)
    terms: dict[str, list[str]] = field(default_factory=dict)
    clusters: Array | None = None
    dependence: str | None = None
    correction: Correction = Correction()
    on_boundary: list[int] = field(default_factory=list)
    outcome_names: list[str] = field(default_factory=list)
    scale: Callable[[], float] | None = None
    fixed_scale: object = None
    predictor: Problem | None = None
    predicts_new_rows: bool = True
    refusal: str | None = None
    has_lost_groups: bool = False

    def note_dependence(self, cov_type: object, ways: list[Raw]) -> None:
        kind = str(cov_type).casefold()
        if kind.startswith("cluster") and len(ways) == 1:
            self.clusters = factorize(as_labels(ways[0], "groups"))[0]
        elif kind.startswith(("hac", "nw")) or len(ways) > 1:
            self.dependence = str(cov_type)


def model_attribute(problem: Problem, name: str) -> Raw:
    """One such as `offset`, which a user's class may have set without declaring it; or None."""
    return getattr(problem.model, name, None)


def array_columns(
    problem: Problem, names: Mapping[str, Sequence[Hashable] | None]
) -> list[tuple[Hashable, Array]]:
    columns: list[tuple[Hashable, Array]] = []
    for role in ("endog", "exog"):
        if (values := problem.array(role)) is not None:
            table = values.reshape(len(values), -1).T
            labels = names.get(role) or ()
            columns += zip(labels if len(labels) == len(table) else [None] * len(table), table)
    return columns


def from_mest(name: str, results: EstimatingEquationResults) -> Fitted:
    inference = inference_of(results)
    estimate, problem = inference.estimate, inference.problem
    if estimate.details.get("transformed"):
        raise DataError(
            f"Model {name!r} is transformed. Stack the fit itself, then transform the stack."
        )
    if estimate.solved is None or not estimate.solved.sample.nobs:
        raise DataError(
            f"Model {name!r} holds no rows: they were removed, not saved, or are on Dask."
        )
    if not estimate.converged:
        raise DataError(
            f"Model {name!r} is not at a root of its equations. Use fit(), not results()."
        )
    own, solved = slice(estimate.first, None), cast(Problem, estimate.own_problem)
    fitted = described(problem, solved, estimate.params[own], estimate.names[own])
    fitted.terms = estimate.details["terms"]
    fitted.on_boundary = [j - estimate.first for j in estimate.details.get("on_boundary", [])]
    fitted.scale = lambda: results.scale  # type: ignore[attr-defined]
    # Under estimated weights, `cov_kwds` are for the weight models' rows as well.
    groups, rows = results.cov_kwds.get("groups"), estimate.solved.sample.rows
    ways = [
        rows.select(way, "groups") for way in ([] if groups is None else split_ways(groups, rows))
    ]
    if (weighted := estimate.solved.weighted_model()) and weighted.positions is not None:
        ways = [take_rows(way, weighted.positions) for way in ways]
    fitted.note_dependence(results.cov_type, ways)
    fitted.correction = Correction.of(results.cov_type, results.cov_kwds, results.use_t)
    return fitted


def described(problem: Problem, solved: Problem, params: Array, names: list[str]) -> Fitted:
    """From the problem that a model of mest's poses, and the equations that were solved for it."""
    rows, source = problem.sample.rows, problem.source
    fitted = Fitted(solved, params, names, is_exact=True)
    fitted.placement = rows.source, rows.positions
    fitted.labels = rows.index if rows.is_labelled else None
    fitted.frame = None if rows.frame is None else used_frame(rows)
    fitted.formula, fitted.design = source.formula, None if problem.exog is None else source.design
    fitted.exog_names = problem.exog_names or []
    if fitted.frame is None:
        fitted.columns = array_columns(problem, source.names)
    fitted.outcome_names = list(source.names.get("endog") or ())
    fitted.fixed_scale = model_attribute(solved, "scale")
    fitted.clusters = problem.sample.units.codes
    return fitted
