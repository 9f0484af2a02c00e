"""Settle a formula over all partitions, and build the model that stands for them."""

from __future__ import annotations

import copy
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mest.data.columns import is_dask, sorted_labels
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
from mest.data.rows import Rows
from mest.exceptions import DataError
from mest.partitioned.partitions import Census, Partitions, require_columns
from mest.partitioned.running import active_client, reporting, run, task


def _with_columns(data: Any, aligned: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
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


def _learn(
    factors: dict[str, Factor], slots: dict[str, str], counts: str | None, frame: pd.DataFrame
) -> Any:
    # Copied, because a task may run again after a worker is lost.
    factors = copy.deepcopy(factors)
    for name, slot in slots.items():
        for chunk in learning_chunks(frame, None if counts is None else frame[counts]):
            factors[name].learn_chunk(slot, chunk)
    return factors


def _finish(factors: dict[str, Factor], slots: dict[str, str]) -> Any:
    factors = copy.deepcopy(factors)
    for name, slot in slots.items():
        factors[name].finish_learning(slot)
    return factors


def _learn_transforms(formulas: Formulas, data: Any, counts: str | None) -> None:
    """Hand each transform from partition to partition, so that only what it learnt comes back."""
    for depth in range(max((len(f.transforms) for f in formulas.factors.values()), default=0)):
        learners = {name: f for name, f in formulas.factors.items() if len(f.transforms) > depth}
        slots = {name: list(factor.transforms)[depth] for name, factor in learners.items()}
        columns = {c for factor in learners.values() for c in factor.columns.values()} | (
            {counts} - {None}
        )
        state: Any = task(partial(dict, learners))
        for frame in data[list(columns)].to_delayed():
            state = task(
                lambda factors, part, slots=slots: _learn(factors, slots, counts, part),
                state,
                frame,
            )
        formulas.factors.update(run([task(partial(_finish, slots=slots), state)])[0])


def _complete(
    values: dict[str, Evaluated], frame: pd.DataFrame, names: dict[str, str], missing: str
) -> tuple[Rows, dict[str, Evaluated], dict[str, Any]]:
    keywords = {name: frame[column] for name, column in names.items()}
    return complete_rows(Rows(frame.index, frame=frame), values, keywords, missing)


def _refuse_looking_across_rows(
    formulas: Formulas, whole: dict[str, Evaluated], frame: pd.DataFrame
) -> None:
    """`I(x - x.mean())` or `x.shift()` would mean something else in each partition."""
    part = np.arange(len(frame) // 2, min(len(frame), len(frame) // 2 + 1000))
    for name, factor in formulas.factors.items():
        expected = whole[name].take(part)
        if expected.missing().all():
            continue
        found = factor.evaluate(frame.iloc[part], expected.numbers is None)
        if expected.numbers is not None and found.numbers is not None:
            agrees = np.allclose(found.numbers, expected.numbers, 1e-9, 0, equal_nan=True)
        else:
            agrees = found.labels() == expected.labels()
        if not agrees:
            raise DataError(
                f"{name!r} depends on other rows than its own, which is not available on Dask. "
                "Put it in a column first, or use center(), standardize() or another stateful "
                "transform."
            )


def _survey(formulas: Formulas, names: dict[str, str], missing: str, frame: pd.DataFrame) -> Any:
    """A partition's census, and for each factor its coding and the order of its levels."""
    if not len(frame):
        return Census(0, 0, 0, 0, 0), {}
    evaluated = formulas.evaluate(frame)
    _refuse_looking_across_rows(formulas, evaluated, frame)
    rows, values, keywords = _complete(evaluated, frame, names, missing)
    codings = {
        name: (coding_of(value), value.levels) for name, value in values.items() if len(rows)
    }
    return Census.of(rows, keywords.get("weights"), keywords.get("freq_weights")), codings


def _merge(name: str, found: list[tuple[Coding, list[Any]]]) -> Coding:
    first, order = found[0]
    if any((coding.levels is None) != (first.levels is None) for coding, _ in found):
        raise DataError(
            f"{name!r} holds numbers in some partitions and text in others. Give it one type."
        )
    if first.levels is None:
        return first
    used = {level for coding, _ in found for level in coding.levels or ()}
    is_declared = all(other == order for _, other in found)
    return Coding(
        1,
        [level for level in order if level in used] if is_declared else sorted_labels(used),
        first.contrast,
    )


def _partition_model(
    cls: Any,
    layout: Layout,
    names: dict[str, str],
    missing: str,
    kwargs: dict[str, Any],
    frame: pd.DataFrame,
) -> Any:
    if not len(frame):
        return None
    values = {
        n: f.evaluate(frame, layout.codings[n].levels is not None)
        for n, f in layout.formulas.factors.items()
    }
    rows, values, keywords = _complete(values, frame, names, missing)
    if not len(rows):
        return None
    return cls._from_built(
        FormulaData(layout.tables(values, rows.index), keywords, layout.designs, rows),
        missing,
        kwargs,
    )


def from_formula(
    cls: Any,
    formulas: Formulas,
    data: Any,
    subset: Any,
    aligned: dict[str, Any],
    missing: str,
    kwargs: dict[str, Any],
) -> Any:
    needs_whole_units = cls._check_partitionable(kwargs)
    data, names = _with_columns(data, aligned)
    if subset is not None:
        if not is_dask(subset):
            raise DataError("With a Dask DataFrame, subset must be a boolean Dask Series.")
        data = data[subset]
    columns = list(
        dict.fromkeys(
            [*(c for f in formulas.factors.values() for c in f.columns.values()), *names.values()]
        )
    )
    with reporting():
        _learn_transforms(formulas, data, names.get("freq_weights"))
        if needs_whole_units and "groups" in names:
            data = data[columns].shuffle(names["groups"], shuffle_method="tasks")
            data = data if active_client() is None else data.persist()
        survey = partial(_survey, formulas, names, missing)
        censuses, found = zip(*run([task(survey, frame) for frame in data[columns].to_delayed()]))
        seen = [codings for codings in found if codings]
        if not seen:
            raise DataError(
                "No rows are left: the data are empty, or every row has a missing value."
            )
        codings = {name: _merge(name, [part[name] for part in seen]) for name in formulas.factors}
        layout = formulas.settle(codings, max(census.rows for census in censuses))
        build = partial(_partition_model, cls, layout, names, missing, kwargs)
        return Partitions(data, columns, build, list(censuses)).template()


def _function_partition(
    settings: Any, names: dict[str, str], missing: str, frame: pd.DataFrame
) -> Any:
    if not len(
        frame.dropna(subset=frame.columns.difference([names.get("groups")]))
        if missing == "drop"
        else frame
    ):
        return None
    model = settings._variant()
    model._adopt_table(frame, names, missing)
    return model


def adopt_function_data(model: Any, data: Any, aligned: dict[str, Any], missing: str) -> None:
    """Finish a `FunctionModel` whose settings are in place."""
    if model.per_unit:
        raise DataError(
            "per_unit=True is not available on Dask. Write psi for rows, and pass groups."
        )
    data, names = _with_columns(data, aligned)
    model.rowwise = True
    build = partial(_function_partition, model._variant(), names, missing)

    def census(frame: pd.DataFrame) -> Census:
        part = build(frame)
        return (
            Census(0, len(frame), 0, 0, 0)
            if part is None
            else Census.of(part._rows, part.weights, part.freq_weights)
        )

    with reporting():
        censuses = run([task(census, frame) for frame in data.to_delayed()])
        vars(model).update(vars(Partitions(data, list(data.columns), build, censuses).template()))
