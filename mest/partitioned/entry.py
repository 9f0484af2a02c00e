"""From formulas and a table, in memory or on Dask, to a model."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import TypeVar, cast

import numpy as np

from mest._typing import Array, Raw
from mest.binding.estimated import refuse_on_dask
from mest.binding.problem import Model, Sides
from mest.binding.surveyed import match
from mest.data.columns import as_frame, is_dask
from mest.data.design import Coding
from mest.data.formula import Formulas, build, caller_namespace, subset_rows
from mest.data.rows import Rows
from mest.partitioned.building import from_formula
from mest.partitioned.survey import design_for, placed
from mest.surveys.survey import Survey

M = TypeVar("M", bound=Model)


def from_sides(
    cls: type[M],
    formula: str,
    sides: Sides,
    data: Raw,
    subset: Raw,
    missing: str,
    eval_env: int | Mapping[str, Raw],
    kwargs: dict[str, Raw],
    vet: Callable[[dict[str, Coding]], None] | None = None,
) -> M:
    names = ("groups", "weights", "freq_weights", *cast(Model, cls).extra_arrays)
    aligned = {name: kwargs.pop(name) for name in names if kwargs.get(name) is not None}
    # Anything else under that name is left to the constructor, which may have its own use for it.
    survey = kwargs.pop("survey") if isinstance(kwargs.get("survey"), Survey) else None
    frame = data if is_dask(data) else as_frame(data)
    bound = replace(Formulas.bind(*sides, frame.columns, caller_namespace(eval_env)), vet=vet)
    bound.unread = cls.__mest_problem__.unread()
    refuse_on_dask(aligned.get("weights"), data)
    if is_dask(data):
        design, aligned, labels = design_for(survey, data, aligned)
        problem = from_formula(cls, bound, data, subset, aligned, missing, kwargs, labels)
        problem = placed(problem, design)
    else:
        asked = subset_rows(frame, subset)
        aligned, matched = match(asked, aligned, missing, survey)
        built = build(bound, asked, aligned, missing)
        problem = cls.__mest_problem__.from_built(cls, built, missing, kwargs)
        if matched is not None:
            problem.follow(matched, _kept(asked, built.rows, problem.sample.rows))
    columns = {name: value for name, value in aligned.items() if isinstance(value, str)}
    problem.source = replace(problem.source, formula=formula, keyword_columns=columns)
    problem.model.formula = formula
    return problem.model


def _kept(asked: Rows, complete: Rows, used: Rows) -> Array:
    """Which of the rows that were asked for a model has; its constructor may drop some more."""
    kept = np.arange(len(complete)) if complete.positions is None else complete.positions
    kept = kept if asked.positions is None else np.searchsorted(asked.positions, kept)
    if len(used) == len(kept):
        return kept
    if len(used.source) == len(kept):
        return kept[used.positions]
    return kept[complete.index.isin(used.index)]
