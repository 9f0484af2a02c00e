"""What indexing, stacking, transposing and linear maps do to the terms of a derivative."""

from collections.abc import Callable, Sequence
from types import EllipsisType

import numpy as np

from mest._typing import Array, Shape
from mest.derivatives.terms import Source, Term, check_dense_size, merge, unbox, with_span


def insert_axis(terms: list[Term], axis: int) -> list[Term]:
    index = (slice(None),) * axis + (None,)
    return [
        t.rearranged(("new", axis), lambda part: part[index], (*t.box[:axis], None, *t.box[axis:]))
        for t in terms
    ]


def drop_axis(terms: list[Term], axis: int) -> list[Term]:
    """Remove an axis of length one."""
    index: tuple[slice | int | EllipsisType, ...] = (slice(None),) * axis + (0, ...)
    return [
        t.rearranged(("drop", axis), lambda part: part[index], t.box[:axis] + t.box[axis + 1 :])
        for t in terms
    ]


def permute(terms: list[Term], axes: tuple[int, ...]) -> list[Term]:
    def move(part: Array) -> Array:
        return part.transpose(*axes, *range(len(axes), part.ndim))

    return [t.rearranged(("permute", axes), move, tuple(t.box[a] for a in axes)) for t in terms]


def _pick(axis: int, which: slice | Array) -> Callable[[Array], Array]:
    index = (slice(None),) * axis + (which,)
    return lambda part: part if part.shape[axis] == 1 else part[index]


def cut(terms: list[Term], shape: Shape, axis: int, start: int, stop: int) -> list[Term]:
    """Keep positions `start:stop` of one axis."""
    kept = []
    for term in terms:
        first, last = term.box[axis] or (0, shape[axis])
        low, high = max(first, start), min(last, stop)
        if low < high:
            span = None if (low, high) == (start, stop) else (low - start, high - start)
            local = (low - first, high - first)
            key = ("cut", axis, local if term.source.basis.shape[axis] > 1 else None)
            box = with_span(term.box, axis, span)
            kept.append(term.rearranged(key, _pick(axis, slice(*local)), box))
    return kept


def take(terms: list[Term], shape: Shape, axis: int, positions: Array) -> list[Term]:
    """Keep the given positions of one axis, in their order."""
    pick = _pick(axis, positions)
    sources: dict[Source, Source] = {}
    taken = []
    for term in terms:
        term = unbox(term, shape, axis)
        if term.source not in sources:
            basis = pick(term.source.basis)
            unchanged = basis is term.source.basis
            sources[term.source] = term.source if unchanged else Source(basis, term.source.columns)
        factors = tuple(map(pick, term.factors))
        taken.append(Term(term.scale, factors, sources[term.source], term.box))
    return taken


def concatenate(pieces: Sequence[tuple[list[Term], int]], axis: int) -> list[Term]:
    """Join (terms, length) pieces along an axis, keeping them apart in boxes."""
    total = sum(length for _, length in pieces)
    joined, offset = [], 0
    for terms, length in pieces:
        for term in terms if length else ():
            first, last = term.box[axis] or (0, length)
            span = None if last - first == total else (offset + first, offset + last)
            joined.append(term._replace(box=with_span(term.box, axis, span)))
        offset += length
    return joined


def _stretched(part: Array, axis: int, length: int) -> Array:
    return np.broadcast_to(part, (*part.shape[:axis], length, *part.shape[axis + 1 :]))


def total(terms: list[Term], shape: Shape, axis: int) -> list[Term]:
    """Sum over an axis, which keeps length one."""
    summed = []
    for term in terms:
        first, last = term.box[axis] or (0, shape[axis])
        coefficient = _stretched(term.coefficient(), axis, last - first)
        source, box = term.source, with_span(term.box, axis, None)
        if source.basis.shape[axis] == 1:
            summed.append(Term(1.0, (coefficient.sum(axis, keepdims=True),), source, box))
            continue
        rows = np.moveaxis(coefficient, axis, -1)[..., None, :]
        basis = np.moveaxis(source.basis, axis, -2)
        check_dense_size(np.broadcast_shapes(rows.shape[:-2], basis.shape[:-2]) + basis.shape[-1:])
        reduced = np.moveaxis(rows @ basis, -2, axis)
        if np.isnan(reduced).any():
            reduced = term.block().sum(axis, keepdims=True)
        summed.append(Term(1.0, (), Source(reduced, source.columns), box))
    return merge(summed)


def map_linearly(
    terms: list[Term], shape: Shape, axis: int, func: Callable[[Array], Array]
) -> list[Term]:
    """Apply `func`, a linear map of the rows of a matrix, along one axis."""

    def along(part: Array) -> Array:
        moved = _stretched(part, axis, shape[axis]).swapaxes(0, axis)
        result = func(moved.reshape(len(moved), -1))
        return result.reshape(len(result), *moved.shape[1:]).swapaxes(0, axis)

    mapped = []
    for term in terms:
        term = unbox(term, shape, axis)
        if term.source.basis.shape[axis] == 1:
            mapped.append(Term(1.0, (along(term.coefficient()),), term.source, term.box))
        else:
            source = Source(along(term.block()), term.source.columns)
            mapped.append(Term(1.0, (), source, term.box))
    return merge(mapped)
