"""A model on resampled rows, for a psi that weights cannot resample."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from mest._typing import Array, Raw
from mest.binding.bound import Bound
from mest.binding.parts import PerRow
from mest.data.units import Units


def _mapped(problem: Bound, change: Callable[[Raw], Raw]) -> Bound:
    """With `change` of every column that the model holds, alone or in a table."""
    nobs = problem.sample.nobs

    def visit(value: Raw) -> Raw:
        if isinstance(value, dict):
            return {name: visit(column) for name, column in value.items()}
        if isinstance(value, tuple):
            return tuple(map(visit, value)) if type(value) is tuple else value
        is_table = isinstance(value, np.ndarray | pd.Series | pd.DataFrame)
        return change(value) if is_table and value.shape[:1] == (nobs,) else value

    attributes = {n: visit(v) for n, v in vars(problem.model).items() if n != "__mest__"}
    parts = {part.name: visit(v) for part, v in problem.parts() if isinstance(part, PerRow)}
    return problem.with_attributes(**attributes).changed(**parts)


def as_new_units(problem: Bound, rows: Array, copy_numbers: Array) -> Bound:
    """On these rows, where each copy of a group has a label of its own, in the data as well."""
    other = problem.take(rows)
    sample = other.sample
    if sample.units.codes is None:
        return other
    codes = pd.factorize(copy_numbers * len(sample.units) + sample.units.codes)[0]

    def relabelled(values: Raw) -> Raw:
        if isinstance(values, pd.DataFrame):
            values = values.copy(deep=False)
            for j in range(values.shape[1]):
                values.isetitem(j, relabelled(values.iloc[:, j]).array)
        elif values.ndim == 1 and (pd.Series(np.asarray(values)) == sample.groups).all():
            is_series = isinstance(values, pd.Series)
            return pd.Series(codes, values.index, name=values.name) if is_series else codes
        return values

    other = _mapped(other, relabelled)
    other.use(replace(sample, units=Units(pd.RangeIndex(codes.max() + 1), codes), groups=codes))
    return other


def on_some(problem: Bound, kept: Array) -> Bound:
    """On the rows of a mask, whose groups keep their labels."""
    other = problem.take(np.flatnonzero(kept))
    if (units := other.sample.units).codes is not None:
        used, codes = np.unique(units.codes, return_inverse=True)
        other.use(replace(other.sample, units=Units(units.labels[used], codes)))
    return other


def on_copies(problem: Bound, copies: Array) -> Bound:
    """With each row's unit standing `copies` times."""
    sample = problem.sample
    if sample.freq_weights is not None and not sample.is_grouped:
        other, counts = on_some(problem, copies > 0), np.rint(sample.freq_weights * copies)
        other.use(other.sample.reweighted(other.sample.weights, counts[copies > 0]))
        return other
    if copies.max() <= 1:
        return on_some(problem, copies > 0)
    # One whole round of copies after another, so that rows that were together stay so.
    numbers, rows = np.nonzero(np.arange(copies.max())[:, None] < copies)
    return as_new_units(problem, rows, numbers)


def with_others_replaced(problem: Bound, kept: Array, rng: np.random.Generator) -> Bound:
    """The same number of rows, of which those that are not `kept` hold each other's values."""
    sources, index = np.arange(len(kept)), problem.sample.rows.index
    sources[~kept] = rng.choice(sources[~kept], np.count_nonzero(~kept))
    other = _mapped(
        problem.take(sources), lambda v: v if isinstance(v, np.ndarray) else v.set_axis(index)
    )
    other.use(problem.sample)
    return other
