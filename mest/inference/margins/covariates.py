"""What a model's `predict` is given, with some of it set to other values."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mest._typing import Array, Raw
from mest.data.columns import as_floats
from mest.data.design import ACROSS_ROWS, Design
from mest.data.formula import used_frame
from mest.exceptions import DataError
from mest.fitting.contract import Problem
from mest.inference.prediction import accepted_keywords

Changes = Mapping[Hashable, Raw]


def extras_of(problem: Problem) -> dict[str, Raw]:
    """The row-aligned arrays that `predict` takes besides `exog`, such as an offset."""
    accepted = accepted_keywords(problem)
    return {name: problem.array(name) for name in problem.extra_arrays if name in accepted}


@dataclass(frozen=True, eq=False)
class Covariates:
    """A variable is a column of `frame`, or without a formula the position of one in `exog`.

    Attributes:
        exog: None for the model's own rows, just as they are.
    """

    exog: Raw
    extras: dict[str, Raw]
    design: Design | None = None
    frame: Raw = None

    @classmethod
    def of(cls, problem: Problem) -> Covariates:
        design, rows = problem.source.design, problem.sample.rows
        if design is None:
            return cls(np.asfortranarray(problem.exog), extras_of(problem))
        frame = used_frame(replace(rows, frame=rows.frame[design.variables]))  # type: ignore[index]
        if len(frame) != problem.sample.nobs or problem.source.looks_across_rows(
            rows, problem.exog
        ):
            raise DataError(f"Marginal effects and at= are not available, because {ACROSS_ROWS}")
        return cls(design.matrix(frame), extras_of(problem), design, frame)

    def predicted(self, predict: Callable[..., Array], params: Array) -> Array:
        """One column for each outcome."""
        if self.exog is None:
            values = predict(params)
        else:
            values = predict(params, exog=self.exog, **self.extras)
        values = np.asarray(values) if isinstance(values, pd.Series | pd.DataFrame) else values
        shape = np.shape(values)
        if len(shape) not in (1, 2) or (self.exog is not None and shape[0] != len(self.exog)):
            raise DataError(
                f"Margins need predict to return a row for each row of exog, not shape {shape}."
            )
        return values[:, None] if len(shape) == 1 else values

    def numbers(self, variable: Raw) -> Array:
        if self.design is None:
            return self.exog[:, variable]
        return as_floats(self.frame[variable], repr(variable))

    def categorical_factors(self, variable: Hashable) -> dict[str, list[Raw]]:
        """The levels of each categorical factor that reads a variable."""
        design = self.design
        levels = {} if design is None else design.levels
        return {n: own for n, own in levels.items() if variable in design.factors[n].variables}  # type: ignore[union-attr]

    def is_linear_in(self, variable: Hashable) -> bool:
        """Whether the design reads it only as it stands, by itself or in products with others."""
        if self.design is None:
            return True
        readers = [f for f in self.design.factors.values() if variable in f.variables]
        is_bare = len(readers) == 1 and readers[0].code in readers[0].columns
        return is_bare and not self.categorical_factors(variable)

    def _frame_with(self, changes: Changes) -> pd.DataFrame:
        frame = self.frame.copy(deep=False)
        for variable, values in changes.items():
            dtype = frame[variable].dtype
            # A term may compare ordered categories or read their codes.
            is_kept = isinstance(dtype, pd.CategoricalDtype) and not np.ndim(values)
            frame[variable] = (
                pd.Series([values] * len(frame), frame.index, dtype) if is_kept else values
            )
        return frame

    def columns_at(self, changes: Changes) -> tuple[list[Raw], Array]:
        """The columns of the design that hold the changed variables: their positions and values."""
        if self.design is None:
            values = [np.broadcast_to(each, len(self.exog)) for each in changes.values()]
            return list(changes), np.array(values, dtype=float).T
        return _columns_reading(self.design, changes, self._frame_with(changes))

    def set(self, changes: Changes, extras: Mapping[str, Raw] | None = None) -> Covariates:
        """Each value is one for all the rows, or an array."""
        exog, frame, arrays = self.exog, self.frame, dict(self.extras)
        if changes:
            if self.design is None:
                positions, values = self.columns_at(changes)
            else:
                frame = self._frame_with(changes)
                positions, values = _columns_reading(self.design, changes, frame)
            exog = exog.copy(order="F")
            exog[:, positions] = values
        for name, values in (extras or {}).items():
            arrays[name] = np.full(np.shape(arrays[name]), values)
        return Covariates(exog, arrays, self.design, frame)

    def take(self, rows: Array) -> Covariates:
        frame = None if self.frame is None else self.frame.iloc[rows].reset_index(drop=True)
        return replace(self.mapped(lambda values: values[rows]), design=self.design, frame=frame)

    def mapped(self, func: Callable[[Array], Array]) -> Covariates:
        """With a function applied to each array, after which the rows stand for no table."""
        extras = {n: None if v is None else func(np.asarray(v)) for n, v in self.extras.items()}
        return Covariates(func(self.exog), extras)


def _columns_reading(
    design: Design, variables: Changes, frame: pd.DataFrame
) -> tuple[list[int], Array]:
    """The positions of the columns that read any of the variables, and their values on `frame`."""
    readers = {n for n, f in design.factors.items() if any(v in variables for v in f.variables)}
    positions: list[int] = []
    products, first = [], 0
    for product in design.products:
        widths = [design.factors[n].width if c is None else c.shape[1] for n, c in product]
        last = first + math.prod(widths)
        if any(name in readers for name, _ in product):
            products.append(product)
            positions += range(first, last)
        first = last
    factors = {name: design.factors[name] for product in products for name, _ in product}
    levels = {name: own for name, own in design.levels.items() if name in factors}
    names = [design.column_names[j] for j in positions]
    return positions, Design(factors, levels, products, names, {}).matrix(frame)
