"""From formulas and a table, in memory or on Dask, to a model."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TypeVar, cast

from mest._typing import Raw
from mest.binding.problem import Model, Sides
from mest.data.columns import as_frame, is_dask
from mest.data.formula import Formulas, build, caller_namespace, subset_rows
from mest.partitioned.building import from_formula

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
) -> M:
    names = ("groups", "weights", "freq_weights", *cast(Model, cls).extra_arrays)
    aligned = {name: kwargs.pop(name) for name in names if kwargs.get(name) is not None}
    frame = data if is_dask(data) else as_frame(data)
    bound = Formulas.bind(*sides, frame.columns, caller_namespace(eval_env))
    if is_dask(data):
        problem = from_formula(cls, bound, data, subset, aligned, missing, kwargs)
    else:
        built = build(bound, subset_rows(frame, subset), aligned, missing)
        problem = cls.__mest_problem__.from_built(cls, built, missing, kwargs)
    columns = {name: value for name, value in aligned.items() if isinstance(value, str)}
    problem.source = replace(problem.source, formula=formula, keyword_columns=columns)
    problem.model.formula = formula
    return problem.model
