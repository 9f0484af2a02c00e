"""One description for every kind of fit that can be stacked."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from mest._typing import Array
from mest.data.columns import as_labels, factorize
from mest.data.formula import used_frame
from mest.exceptions import DataError
from mest.results.covariances import split_ways
from mest.results.results import EstimatingEquationResults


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
        scale: Gives the fit's `scale`.
        fixed_scale: What the fit was told its scale is, if anything.
        predictor: The model whose `predict` is the fit's, if that is not `model`.
        refusal: Why it cannot predict.
        has_lost_groups: Whether its covariance allowed for groups that it no longer holds.
    """

    model: Any
    params: Array
    names: list[str]
    is_exact: bool = False
    labels: pd.Index | None = None
    placement: tuple[pd.Index, Array | None] | None = None
    frame: pd.DataFrame | None = None
    formula: str | None = None
    design: Any = None
    outcome: Array | None = None
    exog_names: list[str] = field(default_factory=list)
    columns: list[tuple[Any, Array]] = field(default_factory=list)
    terms: dict[str, list[str]] = field(default_factory=dict)
    clusters: Array | None = None
    dependence: str | None = None
    on_boundary: list[int] = field(default_factory=list)
    outcome_names: list[str] = field(default_factory=list)
    scale: Callable[[], float] | None = None
    fixed_scale: object = None
    predictor: Any = None
    predicts_new_rows: bool = True
    refusal: str | None = None
    has_lost_groups: bool = False

    def note_dependence(self, cov_type: Any, ways: list[Any]) -> None:
        kind = str(cov_type).casefold()
        if kind.startswith("cluster") and len(ways) == 1:
            self.clusters = factorize(as_labels(ways[0], "groups"))[0]
        elif kind.startswith(("hac", "nw")) or len(ways) > 1:
            self.dependence = str(cov_type)


def array_columns(model: Any, names: dict[str, Any]) -> list[tuple[Any, Array]]:
    columns: list[tuple[Any, Array]] = []
    for role in ("endog", "exog"):
        if (values := getattr(model, role)) is not None:
            table = values.reshape(len(values), -1).T
            labels = names.get(role) or ()
            columns += zip(labels if len(labels) == len(table) else [None] * len(table), table)
    return columns


def from_mest(name: str, results: EstimatingEquationResults) -> Fitted:
    estimate, model = results._estimate, results.model
    if estimate.details.get("transformed"):
        raise DataError(
            f"Model {name!r} is transformed. Stack the fit itself, then transform the stack."
        )
    if estimate.solved is None or not estimate.solved.nobs:
        raise DataError(
            f"Model {name!r} holds no rows: they were removed, not saved, or are on Dask."
        )
    if not estimate.converged:
        raise DataError(
            f"Model {name!r} is not at a root of its equations. Use fit(), not results()."
        )
    rows = model._rows
    fitted = Fitted(estimate.solved, estimate.params, estimate.names, is_exact=True)
    fitted.placement = rows.source, rows.positions
    fitted.labels = rows.index if rows.is_labelled else None
    fitted.frame = None if rows.frame is None else used_frame(rows)
    fitted.formula, fitted.design, fitted.terms = (
        model.formula,
        model._design,
        estimate.details["terms"],
    )
    fitted.exog_names, fitted.on_boundary = (
        model.exog_names or [],
        estimate.details.get("on_boundary", []),
    )
    if fitted.frame is None:
        fitted.columns = array_columns(model, model._given_names)
    fitted.outcome_names = list(model._given_names.get("endog") or ())
    fitted.scale = lambda: results.scale  # type: ignore[attr-defined]
    fitted.fixed_scale = getattr(estimate.solved, "scale", None)
    fitted.clusters = model._units.codes
    groups = results.cov_kwds.get("groups")
    ways = (
        [] if groups is None else [rows.select(way, "groups") for way in split_ways(groups, rows)]
    )
    fitted.note_dependence(results.cov_type, ways)
    return fitted
