"""The columns that the right-hand side of a formula stands for, on any rows."""

from __future__ import annotations

import itertools
import math
from collections.abc import Hashable, Sized
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import pandas as pd

from mest._options import options
from mest._typing import Array, Raw
from mest.data import locality
from mest.data.factors import Evaluated, Factor
from mest.data.levels import refuse_same_names
from mest.exceptions import DataError, IdentificationError

ACROSS_ROWS = (
    "a term of the formula depends on other rows than its own, or on arrays outside the data. "
    "Put it in a column, or use center(), standardize() or another stateful transform."
)


class TooManyColumns(DataError, IdentificationError):
    """A design with more columns than rows."""


def refuse_wide(n: int, k: int, source: str = "") -> None:
    if k > n:
        raise TooManyColumns(
            f"The design has more columns than rows: at least {k:,}{source}, but there are only "
            f"{n:,} rows. Drop terms or interactions, or merge levels."
        )


class Builder(Protocol):
    """Anything that makes a design from a table, such as another formula engine's record."""

    def reads(self, name: Hashable) -> bool: ...

    def matrix(self, frame: pd.DataFrame) -> Array: ...


def looks_across_rows(design: Builder, frame: pd.DataFrame, matrix: Array) -> bool:
    """Whether a few rows give another design than they did among all, as with `x - x.mean()`."""
    if isinstance(design, Design):
        computed = [factor for factor in design.factors.values() if not factor.is_elementwise]
        if design.is_across_rows or not computed:
            return design.is_across_rows
        if any(factor.reads_other_rows(frame) for factor in computed):
            return True
        columns = list(dict.fromkeys(c for factor in computed for c in factor.variables))
        most = 24
    else:  # another engine's design, which is slow to build
        columns, most = [name for name in frame.columns.unique() if design.reads(name)], 4
    complete = np.isfinite(matrix).all(axis=1)
    if not complete.any():
        return False
    if not complete.all():
        frame, matrix = frame[complete], matrix[complete]
    size = locality.sizes(matrix[:: max(len(matrix) // 1000, 1)])
    try:
        return not all(
            locality.same_numbers(design.matrix(frame.iloc[rows]), matrix[rows], 1e3 * size)
            for rows in locality.trials(frame, columns, most)
        )
    except DataError:
        return True


def moves_with_company(design: Design, frame: pd.DataFrame) -> bool:
    """Whether the design of these rows changes next to other numbers: a check that needs no fit."""
    frame = frame[design.variables][:100]
    numeric = [name for name in frame.columns if frame[name].dtype.kind in "iuf"]
    alone = design.matrix(frame)
    for shift in (-1, 1):
        others = frame.copy()
        others[numeric] = frame[numeric].astype(float) + shift
        try:
            together = design.matrix(pd.concat([frame, others]))[: len(frame)]
        except DataError:  # those numbers are no levels, or lie outside a spline's knots
            continue
        if not locality.same_numbers(together, alone, 1e3 * locality.sizes(alone)):
            return True
    return False


@dataclass
class Coding:
    """How a factor enters a design: as `width` numeric columns, or through its `levels`."""

    width: int = 1
    levels: list[Raw] | None = None
    contrast: Raw = None
    # As in `Evaluated`.
    origin: str = "asked"
    doubt: str | None = None


@dataclass
class Design:
    """A settled design.

    Attributes:
        products: One entry for each run of columns: its factors' names, each with its contrast
            matrix if it is categorical.
        terms: The columns of each term of the formula.
        is_across_rows: True if it was found to look across rows before those were removed.
        is_rowwise: True once it has been found not to, so that it is checked only once.
    """

    factors: dict[str, Factor]
    levels: dict[str, list[Raw]]
    products: list[list[tuple[str, Array | None]]]
    column_names: list[str]
    terms: dict[str, slice]
    is_across_rows: bool = False
    is_rowwise: bool = False

    @property
    def variables(self) -> list[Hashable]:
        """The columns of the data that the design reads."""
        factors = (self.factors[name] for product in self.products for name, _ in product)
        return list(dict.fromkeys(column for factor in factors for column in factor.variables))

    def reads(self, name: Hashable) -> bool:
        return name in self.variables

    def without_data(self, n: int, is_across_rows: bool) -> Design:
        """The design; only its names if it looks across rows or reads n-row arrays from outside."""
        outside = (obj for factor in self.factors.values() for obj in factor.objects.values())
        holds_rows = any(
            isinstance(obj, Sized) and not isinstance(obj, type) and len(obj) == n
            for obj in outside
        )
        if holds_rows or is_across_rows:
            return Design({}, {}, [], self.column_names, self.terms, True)
        return self

    def matrix(self, frame: pd.DataFrame) -> Array:
        """The design on new rows, with NaN where a value is missing."""
        values = {n: f.evaluate(frame, n in self.levels) for n, f in self.factors.items()}
        return self.assemble(values, len(frame))

    def assemble(self, values: dict[str, Evaluated], n: int) -> Array:
        matrix = np.empty((n, len(self.column_names)), order="F")
        codes = {name: values[name].recode(levels, name) for name, levels in self.levels.items()}
        numbers = {name: v.numbers for name, v in values.items() if v.numbers is not None}

        def column(name: str, contrast: Array | None, j: int) -> Array:
            if contrast is None:
                return numbers[name][:, j]
            return np.append(contrast[:, j], np.nan)[codes[name]]

        out = iter(matrix.T)
        for product in self.products:
            widths = [(numbers[name] if c is None else c).shape[1] for name, c in product]
            # As in patsy, the first factor varies fastest.
            for picks in itertools.product(*map(range, reversed(widths))):
                target = next(out)
                parts = [column(*part, j) for part, j in zip(product, reversed(picks))]
                target[:] = parts[0] if parts else 1.0
                for part in parts[1:]:
                    target *= part
        return matrix


def settle(
    terms: list[list[str]],
    factors: dict[str, Factor],
    codings: dict[str, Coding],
    n: int,
    held: int,
) -> Design:
    """Have patsy choose the contrasts and names, from the levels alone.

    There are `n` rows, and at most `held` of them are in memory at once.
    """
    import patsy

    used = {name: factors[name] for term in terms for name in term}
    widths = _term_widths(terms, codings, n)
    widest = max(widths, key=widths.__getitem__)
    source = f", {widths[widest]:,} of them from {widest!r}"
    refuse_wide(n, sum(widths.values()), source * (widths[widest] > 1))
    _refuse_huge(held, sum(widths.values()), source)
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
    except ValueError:
        for name in used:
            refuse_same_names(codings[name].levels or [], name)
        raise
    refuse_wide(n, len(info.column_names))
    _refuse_huge(held, len(info.column_names), "")
    levels = {name: list(own) for name in used if (own := codings[name].levels) is not None}
    products = [
        [(f.name(), getattr(part.contrast_matrices.get(f), "matrix", None)) for f in part.factors]
        for parts in info.term_codings.values()
        for part in parts
    ]
    return Design(used, levels, products, list(info.column_names), dict(info.term_name_slices))


def _term_widths(terms: list[list[str]], codings: dict[str, Coding], n: int) -> dict[str, int]:
    """The columns that each term adds, or fewer, counted only until they are more than `n`.

    patsy gives a term every product of its factors' contrasts that no earlier term has.
    """
    import patsy

    def contrasts(coding: Coding) -> int:
        kind = coding.contrast if isinstance(coding.contrast, type) else type(coding.contrast)
        is_full = coding.contrast is None or kind in (
            *(patsy.Treatment, patsy.Sum, patsy.Poly, patsy.Diff, patsy.Helmert),
        )
        return (len(coding.levels or ()) - 1) * is_full

    counts = {name: contrasts(c) for name, c in codings.items() if c.levels is not None}
    widths: dict[str, int] = {}
    seen: set[frozenset[str]] = set()
    total = 0
    for term in sorted(terms, key=len):
        numeric = frozenset(name for name in term if name not in counts)
        width = math.prod(codings[name].width for name in numeric)
        coded = [name for name in term if counts.get(name, 0) > 0]
        added = width * math.prod(counts[name] + 1 for name in coded)
        if added <= n or len(coded) == 1:
            sizes = range(len(coded) + 1)
            parts = {numeric.union(s) for r in sizes for s in itertools.combinations(coded, r)}
            products = [math.prod([counts[name] for name in p - numeric]) for p in parts - seen]
            added = width * sum(products)
            seen |= parts
        else:
            return {":".join(term): added}
        widths[":".join(term)], total = added, total + added
        if total > n:
            break
    return widths


def _refuse_huge(n: int, k: int, source: str) -> None:
    needed = 8 * k * max(n, k)
    if needed > options.max_design_bytes:
        raise DataError(
            f"The design would have {n:,} rows and about {k:,} columns ({needed / 2**30:.3g} GiB)"
            f"{source}. If that is meant, raise mest.options.max_design_bytes, now "
            f"{options.max_design_bytes:,}."
        )
