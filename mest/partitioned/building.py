"""Settle a formula over all partitions, and build the model that stands for them."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from mest._progress import reporting
from mest._typing import Raw
from mest.binding.problem import Model, ModelProblem
from mest.data.columns import is_dask, sorted_labels, with_plain_text
from mest.data.design import Coding
from mest.data.factors import Evaluated, Factor
from mest.data.formula import (
    FormulaData,
    Formulas,
    Layout,
    coding_of,
    complete_rows,
    learning_chunks,
)
from mest.data.levels import check_unasked_levels
from mest.data.rows import Rows
from mest.exceptions import DataError
from mest.partitioned import dtypes
from mest.partitioned.fitting import DaskRows
from mest.partitioned.labels import hashed
from mest.partitioned.locality import Witnesses, check_between, check_within
from mest.partitioned.partitions import Census, require_columns
from mest.partitioned.running import DaskFrame, active_client, run, task

_KEY = "(unit)"

# Gives a partition's text the gaps that it would have in memory.
Restore = Callable[[pd.DataFrame], pd.DataFrame]


def _with_columns(data: DaskFrame, aligned: dict[str, Raw]) -> tuple[DaskFrame, dict[str, Raw]]:
    """The data, and a column name for each row-aligned keyword."""
    if not hasattr(data, "columns"):
        raise DataError(f"data must be a Dask DataFrame, not a Dask {type(data).__name__}.")
    names = dict(aligned)
    for name, values in aligned.items():
        if isinstance(values, str) and values not in data.columns and values == data.index.name:
            values = data.index.to_series()
        if is_dask(values):
            names[name] = f"({name})"
            data = data.assign(**{names[name]: values})
    require_columns(data, list(names.values()))
    return data, names


def _sources(data: DaskFrame, aligned: dict[str, Raw]) -> dict[str, tuple[str, bool]]:
    """Each keyword that is a column of the data or its logarithm, with the column and which."""
    from dask.base import tokenize

    sources = {}
    for name, values in aligned.items():
        column = getattr(values, "name", None) if is_dask(values) else None
        if isinstance(column, str) and column in data.columns and data[column].dtype.kind in "iuf":
            with np.errstate(all="ignore"):
                forms = [tokenize(data[column]), tokenize(np.log(data[column]))]
            if tokenize(values) in forms:
                sources[name] = column, tokenize(values) == forms[1]
    return sources


def _learn(
    factors: dict[str, Factor], slots: dict[str, str], counts: str | None, frame: pd.DataFrame
) -> dict[str, Factor]:
    # Copied, because a task may run again after a worker is lost.
    factors = copy.deepcopy(factors)
    for name, slot in slots.items():
        for chunk in learning_chunks(frame, None if counts is None else frame[counts]):
            factors[name].learn_chunk(slot, chunk)
    return factors


def _finish(factors: dict[str, Factor], slots: dict[str, str]) -> dict[str, Factor]:
    factors = copy.deepcopy(factors)
    for name, slot in slots.items():
        factors[name].finish_learning(slot)
    return factors


def _learn_transforms(
    formulas: Formulas, data: DaskFrame, counts: str | None, restore: Restore
) -> None:
    """Hand each transform from partition to partition, so that only what it learnt comes back."""
    for depth in range(max((len(f.transforms) for f in formulas.factors.values()), default=0)):
        learners = {name: f for name, f in formulas.factors.items() if len(f.transforms) > depth}
        slots = {name: list(factor.transforms)[depth] for name, factor in learners.items()}
        columns = {c for factor in learners.values() for c in factor.columns.values()} | (
            {counts} - {None}
        )
        state = task(partial(dict, learners))
        for frame in data[list(columns)].to_delayed():
            state = task(
                lambda factors, part, slots=slots: _learn(factors, slots, counts, restore(part)),
                state,
                frame,
            )
        formulas.factors.update(run([task(partial(_finish, slots=slots), state)])[0])


def _complete(
    values: dict[str, Evaluated], frame: pd.DataFrame, names: dict[str, str], missing: str
) -> tuple[Rows, dict[str, Evaluated], dict[str, Raw]]:
    keywords = {name: frame[column] for name, column in names.items()}
    return complete_rows(Rows(frame.index, frame=frame), values, keywords, missing)


def _survey(
    formulas: Formulas, names: dict[str, str], missing: str, restore: Restore, frame: pd.DataFrame
) -> tuple[Census, dict[str, tuple[Coding, list[Raw]]], dict[str, Witnesses], pd.Series]:
    """A partition's census, each factor's coding and order of levels, its witnesses and types."""
    if not len(frame):
        return Census(0, 0, 0, 0, 0), {}, {}, frame.dtypes
    frame = restore(frame)
    evaluated = formulas.evaluate(frame)
    witnesses = {
        name: check_within(factor, evaluated[name], frame)
        for name, factor in formulas.factors.items()
        if not factor.is_elementwise
    }
    rows, values, keywords = _complete(evaluated, frame, names, missing)
    codings = {
        name: (coding_of(value), value.levels) for name, value in values.items() if len(rows)
    }
    for name, (coding, _) in codings.items():
        # Numbers read as text are refused here, before millions of them travel as levels.
        if coding.origin == "labels" and len(coding.levels or ()) > 1000:
            check_unasked_levels(name, coding.levels or [], False, formulas.is_outcome(name))
    census = Census.of(rows, keywords.get("weights"), keywords.get("freq_weights"))
    return census, codings, witnesses, frame.dtypes


def _merge(name: str, found: list[tuple[Coding, list[Raw]]]) -> Coding:
    first, order = found[0]
    if any((coding.levels is None) != (first.levels is None) for coding, _ in found):
        raise DataError(
            f"{name!r} holds numbers in some partitions and text in others. Give it one type."
        )
    doubt = next((coding.doubt for coding, _ in found if coding.doubt), None)
    if first.levels is None:
        return replace(first, doubt=doubt)
    levels = [level for coding, _ in found for level in coding.levels or ()]
    if {type(level) for level in levels} == {int, float}:  # as the whole column would hold them
        levels, order = list(map(float, levels)), [float(level) for level in order]
    used = set(levels)
    is_declared = all(other == order for _, other in found)
    if not is_declared and first.origin == "ordered":
        raise DataError(f"The categories of {name!r} differ between partitions. Give it one type.")
    in_order = [level for level in order if level in used] if is_declared else sorted_labels(used)
    return replace(first, levels=in_order, doubt=doubt)


def _by_unit(data: DaskFrame, groups: str) -> DaskFrame:
    """The rows of each unit in one partition. Dask's own hashes depend on the labels' type."""

    categorical = [c for c in data.columns if c != groups and data.dtypes[c] == "category"]

    def keyed(frame: pd.DataFrame) -> pd.DataFrame:
        frame = dtypes.for_shuffling(frame, categorical)
        return frame.assign(**{_KEY: (hashed(frame[groups]) % 2**31).astype("int64")})

    return data.map_partitions(keyed).shuffle(_KEY, shuffle_method="tasks").drop(columns=_KEY)


def _partition_model(
    cls: type[Model],
    layout: Layout,
    names: dict[str, str],
    missing: str,
    kwargs: dict[str, Raw],
    restore: Restore,
    frame: pd.DataFrame,
) -> ModelProblem | None:
    if not len(frame):
        return None
    frame = restore(frame)
    values = {
        n: f.evaluate(frame, layout.codings[n].levels is not None)
        for n, f in layout.formulas.factors.items()
    }
    rows, values, keywords = _complete(values, frame, names, missing)
    if not len(rows):
        return None
    return cls.__mest_problem__.from_built(
        cls,
        FormulaData(layout.tables(values, rows.index), keywords, layout.designs, rows),
        missing,
        kwargs,
    )


def from_formula(
    cls: type[Model],
    formulas: Formulas,
    data: DaskFrame,
    subset: Raw,
    aligned: dict[str, Raw],
    missing: str,
    kwargs: dict[str, Raw],
    extra: list[str],
) -> ModelProblem:
    """The partitions keep the `extra` columns too."""
    needs_whole_units = cls.__mest_problem__.check_partitionable(cls, kwargs)
    given, (data, names) = data, _with_columns(data, aligned)
    restore = partial(dtypes.with_own_text, dtypes.text_types(data))
    if subset is not None:
        if not is_dask(subset):
            raise DataError("With a Dask DataFrame, subset must be a boolean Dask Series.")
        data = data[subset]
    variables = (c for f in formulas.factors.values() for c in f.columns.values())
    columns = list(dict.fromkeys([*variables, *names.values(), *extra]))
    with reporting():
        _learn_transforms(formulas, data, names.get("freq_weights"), restore)
        if needs_whole_units and "groups" in names:
            data = _by_unit(data[columns], names["groups"])
            data = data if active_client() is None else data.persist()
        survey = partial(_survey, formulas, names, missing, restore)
        surveys = run([task(survey, frame) for frame in data[columns].to_delayed()])
        censuses, found, witnesses, types = zip(*surveys)
        # The whole column would be floats, and name its levels so.
        coded = {n for part in found for n, (coding, _) in part.items() if coding.levels}
        read = {column for name in coded for column in formulas.factors[name].columns.values()}
        if floats := dtypes.partly_floats(types, read):
            data = data[columns].map_partitions(dtypes.with_floats, floats)
            surveys = run([task(survey, frame) for frame in data[columns].to_delayed()])
            censuses, found, witnesses, _ = zip(*surveys)
        seen = [codings for codings in found if codings]
        for name, factor in formulas.factors.items():
            if parts := [part[name] for part in witnesses if name in part]:
                check_between(factor, parts, any(p.values.numbers is None for p in parts))
        if not seen:
            raise DataError(
                "No rows are left: the data are empty, or every row has a missing value."
            )
        codings = {name: _merge(name, [part[name] for part in seen]) for name in formulas.factors}
        sizes = [census.rows for census in censuses]
        layout = formulas.settle(codings, sum(sizes), max(sizes))
        build = partial(_partition_model, cls, layout, names, missing, kwargs, restore)
        problem = DaskRows(data, columns, build, list(censuses)).template()
    problem.source = replace(problem.source, known_columns=_sources(given, aligned))
    return problem


def from_table(
    build: Callable[[pd.DataFrame, dict[str, str]], ModelProblem],
    data: DaskFrame,
    aligned: dict[str, Raw],
    missing: str,
) -> ModelProblem:
    """For a model that takes a whole table: `build` gets a partition and the keywords' columns."""
    data, names = _with_columns(data, aligned)

    def built(frame: pd.DataFrame) -> ModelProblem | None:
        needed = frame.columns.difference([names.get("groups")])
        is_empty = not len(frame.dropna(subset=needed) if missing == "drop" else frame)
        return None if is_empty else build(with_plain_text(frame), names)

    def census(frame: pd.DataFrame) -> Census:
        if (part := built(frame)) is None:
            return Census(0, len(frame), 0, 0, 0)
        return Census.of(part.sample.rows, part.sample.weights, part.sample.freq_weights)

    with reporting():
        censuses = run([task(census, frame) for frame in data.to_delayed()])
        return DaskRows(data, list(data.columns), built, censuses).template()
