"""The factored form in which an array carries its derivative.

The derivative of an array with respect to the parameters is a sum of terms. Inside its `box`,
a term is `scale * prod(factors)[..., None] * source.basis`, and outside it is zero. For
`X * (y - expit(X @ b))[:, None]` there is one term: its basis and one factor are `X` itself and
the other factor is one column, so nothing of size nobs x k x k exists.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from mest._typing import Array, Shape

Span = tuple[int, int] | None
Box = tuple[Span, ...]

# Above this many numbers, finite differences are a better use of memory than a dense derivative.
MAX_DENSE_SIZE = 2**26


class Untraceable(Exception):
    """An operation whose derivative cannot be followed."""


@dataclass(slots=True, eq=False)
class Source:
    """A linear function of some parameters: `basis @ params[columns]`."""

    basis: Array
    columns: Array
    _views: dict[Hashable, Source] = field(default_factory=dict)

    def view(self, key: Hashable, func: Callable[[Array], Array]) -> Source:
        """A rearranged source, remembered so that terms which share it can still be merged."""
        if key not in self._views:
            self._views[key] = Source(func(self.basis), self.columns)
        return self._views[key]


def product(left: Array, right: Array) -> Array:
    """Multiply so that an exact zero wins over NaN and infinity from a branch not taken."""
    result = np.asarray(left * right)
    flat = result.ravel("K")
    if math.isnan(flat.dot(flat)):
        return np.where((left == 0) | (right == 0), 0.0, result)
    return result


def _multiply_out(scale: float, factors: Sequence[Array], ndim: int) -> Array:
    if not factors:
        return np.full((1,) * ndim, scale)
    ordered = sorted(factors, key=np.size)
    result = ordered[0] if scale == 1 else product(ordered[0], np.asarray(scale))
    for factor in ordered[1:]:
        result = product(result, factor)
    return result


def box_slices(box: Box) -> tuple[slice, ...]:
    return tuple(slice(None) if span is None else slice(*span) for span in box)


class Term(NamedTuple):
    scale: float
    factors: tuple[Array, ...]
    source: Source
    box: Box

    @classmethod
    def of(cls, basis: Array, columns: Array) -> Term:
        return cls(1.0, (), Source(basis, columns), (None,) * (basis.ndim - 1))

    def coefficient(self) -> Array:
        return _multiply_out(self.scale, self.factors, len(self.box))

    def block(self) -> Array:
        """The term written out inside its box, with the parameters on a last axis."""
        if not self.factors and self.scale == 1:
            return self.source.basis
        coefficient = self.coefficient()[..., None]
        check_dense_size(np.broadcast_shapes(coefficient.shape, self.source.basis.shape))
        return product(coefficient, self.source.basis)

    def times(self, multiplier: Array, defer: bool = False) -> Term:
        """Scale by an array with the owner's number of axes; `defer` only notes the factor."""
        if multiplier.size == 1:
            number = float(multiplier.item())
            scale = self.scale * number if self.scale and number else 0.0
            return Term(scale, self.factors, self.source, self.box)
        if any(self.box):
            cuts = zip(multiplier.shape, box_slices(self.box))
            multiplier = multiplier[tuple(cut if size > 1 else slice(None) for size, cut in cuts)]
        factors = list(self.factors)
        for i, factor in enumerate(factors):
            if not defer and factor.shape == multiplier.shape:
                factors[i] = product(factor, multiplier)
                break
        else:
            factors.append(multiplier)
        return Term(self.scale, tuple(factors), self.source, self.box)

    def rearranged(self, key: Hashable, func: Callable[[Array], Array], box: Box) -> Term:
        """Apply `func`, which moves or picks entries along the leading axes, to every part."""
        return Term(self.scale, tuple(map(func, self.factors)), self.source.view(key, func), box)


def check_dense_size(shape: Shape) -> None:
    if sum(size > 1 for size in shape) > 2 and math.prod(shape) > MAX_DENSE_SIZE:
        raise Untraceable(f"a dense derivative of shape {shape}")


def _add_pair(first: Term, second: Term) -> Term:
    shared = [f for f in first.factors if sum(f is g for g in first.factors) == 1]
    shared = [f for f in shared if sum(f is g for g in second.factors) == 1]
    own = [[f for f in t.factors if not any(f is g for g in shared)] for t in (first, second)]
    if not own[0] and not own[1]:
        return first._replace(scale=first.scale + second.scale)
    ndim = len(first.box)
    total = _multiply_out(first.scale, own[0], ndim) + _multiply_out(second.scale, own[1], ndim)
    return Term(1.0, (*shared, total), first.source, first.box)


def merge(terms: list[Term]) -> list[Term]:
    """Add up the terms that have one source and one box."""
    if len(terms) < 2:
        return terms
    merged: dict[tuple[int, Box], Term] = {}
    for term in terms:
        key = (id(term.source), term.box)
        merged[key] = _add_pair(merged[key], term) if key in merged else term
    return list(merged.values())


def densify(terms: Sequence[Term], shape: Shape) -> tuple[Array, Array]:
    """The derivative as an array (*shape, w), and the w parameters that it refers to."""
    if len(terms) == 1 and not any(terms[0].box):
        columns = terms[0].source.columns
        return np.broadcast_to(terms[0].block(), (*shape, len(columns))), columns
    columns = np.unique(np.concatenate([t.source.columns for t in terms] or [np.zeros(0, int)]))
    check_dense_size((*shape, len(columns)))
    dense = np.zeros((*shape, len(columns)), order="F")
    for term in terms:
        region = dense[box_slices(term.box)]
        region[..., as_slice(np.searchsorted(columns, term.source.columns))] += term.block()
    return dense, columns


def as_slice(positions: Array) -> slice | Array:
    """Sorted positions as a slice where they are consecutive, which NumPy handles faster."""
    if len(positions) and positions.item(-1) - (first := positions.item(0)) == len(positions) - 1:
        return slice(first, first + len(positions))
    return positions


def unbox(term: Term, shape: Shape, axis: int) -> Term:
    """The same term with zeros written out along one axis."""
    span = term.box[axis]
    if span is None:
        return term

    def pad(part: Array) -> Array:
        if part.shape[axis] == 1:
            return part
        widths = [(0, 0)] * part.ndim
        widths[axis] = (span[0], shape[axis] - span[1])
        return np.pad(part, widths)

    inside = np.zeros(shape[axis])
    inside[span[0] : span[1]] = 1.0
    box = with_span(term.box, axis, None)
    padded = term.rearranged(("pad", axis, span, shape[axis]), pad, box)
    return padded.times(inside.reshape([-1 if a == axis else 1 for a in range(len(shape))]))


def with_span(box: Box, axis: int, span: Span) -> Box:
    return (*box[:axis], span, *box[axis + 1 :])
