"""The columns that the right-hand side of a formula stands for, on any rows."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sized
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mest._options import options
from mest._typing import Array
from mest.data.factors import Evaluated, Factor
from mest.exceptions import DataError

ACROSS_ROWS = (
    "a term of the formula depends on other rows than its own, or on arrays outside the data. "
    "Put it in a column, or use center(), standardize() or another stateful transform."
)


def looks_across_rows(design: Any, frame: pd.DataFrame, matrix: Array) -> bool:
    """Whether single rows give another design than they did together, as with `x - x.mean()`."""
    complete = np.flatnonzero(np.isfinite(matrix).all(axis=1))
    size = 1e-9 * np.abs(matrix[complete[:1000]]).max(axis=0)
    try:
        for i in complete[[0, len(complete) // 2, -1]]:
            if not np.allclose(design.matrix(frame.iloc[[i]]), matrix[i], 1e-7, size):
                return True
    except DataError:
        return True
    return False


@dataclass
class Coding:
    """How a factor enters a design: as `width` numeric columns, or through its `levels`."""

    width: int = 1
    levels: list[Any] | None = None
    contrast: Any = None


@dataclass
class Design:
    """A settled design.

    Attributes:
        products: One entry for each run of columns: its factors' names, each with its contrast
            matrix if it is categorical.
        terms: The columns of each term of the formula.
    """

    factors: dict[str, Factor]
    levels: dict[str, list[Any]]
    products: list[list[tuple[str, Array | None]]]
    column_names: list[str]
    terms: dict[str, slice]

    @property
    def variables(self) -> list[Any]:
        """The columns of the data that the design reads."""
        factors = (self.factors[name] for product in self.products for name, _ in product)
        return list(
            dict.fromkeys(column for factor in factors for column in factor.columns.values())
        )

    def reads(self, name: Any) -> bool:
        return name in self.variables

    def without_data(self, n: int) -> Design | None:
        """The design, unless its formula reads n-row arrays from outside the data."""
        outside = (obj for factor in self.factors.values() for obj in factor.objects.values())
        holds_rows = any(
            isinstance(obj, Sized) and not isinstance(obj, type) and len(obj) == n
            for obj in outside
        )
        return None if holds_rows else self

    def matrix(self, frame: pd.DataFrame) -> Array:
        """The design on new rows, with NaN where a value is missing."""
        values = {n: f.evaluate(frame, n in self.levels) for n, f in self.factors.items()}
        return self.assemble(values, len(frame))

    def assemble(self, values: dict[str, Evaluated], n: int) -> Array:
        matrix = np.empty((n, len(self.column_names)), order="F")
        codes = {name: values[name].recode(levels, name) for name, levels in self.levels.items()}

        def column(name: str, contrast: Array | None, j: int) -> Any:
            if contrast is None:
                return values[name].numbers[:, j]  # type: ignore[index]
            return np.append(contrast[:, j], np.nan)[codes[name]]

        out = iter(matrix.T)
        for product in self.products:
            widths = [(values[name].numbers if c is None else c).shape[1] for name, c in product]  # type: ignore[union-attr]
            # As in patsy, the first factor varies fastest.
            for picks in itertools.product(*map(range, reversed(widths))):
                target = next(out)
                parts = [column(*part, j) for part, j in zip(product, reversed(picks))]
                target[:] = parts[0] if parts else 1.0
                for part in parts[1:]:
                    target *= part
        return matrix


def from_design_info(info: Any, factors: dict[str, Factor]) -> Design:
    """A design with the codings of a patsy `DesignInfo`."""
    levels = {
        factor.name(): list(detail.categories)
        for factor, detail in info.factor_infos.items()
        if detail.type == "categorical"
    }
    products = [
        [(f.name(), getattr(part.contrast_matrices.get(f), "matrix", None)) for f in part.factors]
        for parts in info.term_codings.values()
        for part in parts
    ]
    return Design(factors, levels, products, list(info.column_names), dict(info.term_name_slices))


def settle(
    terms: list[list[str]], factors: dict[str, Factor], codings: dict[str, Coding], n: int
) -> Design:
    """Have patsy choose the contrasts and names, from the levels alone."""
    import patsy

    used = {name: factors[name] for term in terms for name in term}
    _refuse_huge(terms, codings, n)
    lookups = {}
    prototype: dict[str, Array] = {}
    for name in used:
        coding = codings[name]
        if coding.levels is None:
            lookups[name], prototype[name] = patsy.LookupFactor(name), np.zeros((1, coding.width))
        else:
            lookups[name] = patsy.LookupFactor(name, True, coding.contrast, tuple(coding.levels))
            prototype[name] = np.empty(1, dtype=object)
            prototype[name][0] = coding.levels[0]
    term_list = [patsy.Term([lookups[name] for name in term]) for term in terms]
    try:
        (info,) = patsy.design_matrix_builders(
            [term_list], lambda: iter([prototype]), patsy.EvalEnvironment([])
        )
    except patsy.PatsyError as error:
        raise DataError(f"Could not build the design: {error.message}") from error
    return from_design_info(info, used)


def _refuse_huge(terms: list[list[str]], codings: dict[str, Coding], n: int) -> None:
    def width(name: str) -> int:
        levels = codings[name].levels
        return codings[name].width if levels is None else max(len(levels) - 1, 1)

    widths = {":".join(term): math.prod(map(width, term)) for term in terms}
    k = sum(widths.values())
    needed = 8 * k * max(n, k)
    if needed > options.max_design_bytes:
        widest = max(widths, key=widths.__getitem__)
        raise DataError(
            f"The design would have {n:,} rows and about {k:,} columns ({needed / 2**30:.3g} GiB), "
            f"{widths[widest]:,} of them from {widest!r}. If that is meant, raise "
            f"mest.options.max_design_bytes, now {options.max_design_bytes:,}."
        )
