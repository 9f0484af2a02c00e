"""Traced versions of the NumPy functions that are not elementwise."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Literal, TypeAlias, TypeVar

import numpy as np
from numpy.typing import DTypeLike

from mest._typing import Array, Raw, Shape
from mest.derivatives import reshaping
from mest.derivatives.terms import Term, check_dense_size, merge
from mest.derivatives.traced import (
    FUNCTIONS,
    Operand,
    Parameters,
    Traceable,
    Traced,
    combine,
    lift,
    value_of,
)

Axes: TypeAlias = int | tuple[int, ...] | None
Function = TypeVar("Function", bound=Callable[..., object])


def implements(*keys: object) -> Callable[[Function], Function]:
    def register(func: Function) -> Function:
        FUNCTIONS.update(dict.fromkeys(keys, func))
        return func

    return register


def _first_traced(items: Sequence[object]) -> Traced:
    return next(item for item in items if isinstance(item, Traced))


def _operand(x: Operand) -> Traceable:
    x = lift(x)
    return x if isinstance(x, Traced) else value_of(x)


def _axes(axis: Axes, ndim: int) -> list[int]:
    return sorted(int(a) % ndim for a in np.atleast_1d(range(ndim) if axis is None else axis))


def multilinear(func: Raw, /, *args: Raw, **kwargs: Raw) -> Traced:
    """The general, dense rule for a function that is linear in each traced argument."""
    values = [a.value if isinstance(a, Traced) else a for a in args]
    result = np.asarray(func(*values, **kwargs))
    terms = []
    for position, argument in enumerate(args):
        if isinstance(argument, Traced) and argument.terms:
            dense, columns = argument.dense()
            check_dense_size((*result.shape, len(columns)))
            basis = np.empty((*result.shape, len(columns)))
            for j in range(len(columns)):
                varied = (*values[:position], dense[..., j], *values[position + 1 :])
                basis[..., j] = func(*varied, **kwargs)
            terms.append(Term.of(basis, columns))
    return _first_traced(args).like(result, terms)


def _on_values(func: Raw, /, *args: Raw, **kwargs: Raw) -> Raw:
    record = _first_traced(args).trace
    record.has_steps |= func in _STEPS
    if func in _ROUNDING:
        record.doubt("rounding")
    return func(*(a.value if isinstance(a, Traced) else a for a in args), **kwargs)


_MULTILINEAR = (
    *(np.diag, np.diagonal, np.trace, np.tril, np.triu, np.roll, np.flip, np.delete),
    *(np.tile, np.einsum, np.tensordot, np.kron, np.inner, np.convolve),
)
_OF_SHAPE = (np.shape, np.ndim, np.size, np.ones_like)
_ROUNDING = (np.round, np.searchsorted, np.digitize)
_STEPS = (*_ROUNDING, np.argsort, np.argmax, np.argmin)
FUNCTIONS.update({func: partial(multilinear, func) for func in _MULTILINEAR})
FUNCTIONS.update({func: partial(_on_values, func) for func in (*_OF_SHAPE, *_STEPS)})
FUNCTIONS[np.copy] = Traced.copy


@implements(np.bincount)
def _bincount(x: Operand, weights: Operand | None = None, minlength: int = 0) -> Traced:
    return multilinear(np.bincount, x, weights, minlength=minlength)


@implements(np.diff)
def _diff(x: Traced, n: int = 1, axis: int = -1) -> Traced:
    return multilinear(np.diff, x, n=n, axis=axis)


@implements(np.zeros_like, np.empty_like)
def _zeros_like(x: Traced, dtype: DTypeLike | None = None, shape: Shape | None = None) -> Traceable:
    zeros = np.zeros_like(x.value, dtype=dtype, shape=shape)
    return x.like(zeros, []) if zeros.dtype == np.float64 else zeros


@implements(np.full_like)
def _full_like(x: Traced, fill_value: Raw) -> Traceable:
    return np.zeros(x.shape) + fill_value


@implements("getitem")
def _getitem(x: Traced, index: Raw) -> Traced:
    parts = index if isinstance(index, tuple) else (index,)
    result = x.value[index]
    advanced = [p for p in parts if not (p is None or p is ... or isinstance(p, slice))]
    arrays = [np.asarray(p) for p in advanced if type(p) is not int and not _is_integer(p)]
    if arrays and (len(advanced) > 1 or arrays[0].ndim != 1):
        return multilinear(lambda a: a[index], x)
    terms, shape, axis = x.terms, list(x.shape), 0
    for part in parts:
        if part is None:
            terms = reshaping.insert_axis(terms, axis)
            shape.insert(axis, 1)
        elif part is ...:
            axis += x.ndim - sum(p is not None for p in parts)
        elif isinstance(part, slice) and part.step in (None, 1):
            start, stop, _ = part.indices(shape[axis])
            if stop - start < shape[axis]:
                terms = reshaping.cut(terms, tuple(shape), axis, start, stop)
                shape[axis] = max(stop - start, 0)
        elif _is_integer(part):
            start = int(part) % shape[axis]
            terms = reshaping.cut(terms, tuple(shape), axis, start, start + 1)
            terms = reshaping.drop_axis(terms, axis)
            del shape[axis]
            continue
        else:
            positions = np.arange(shape[axis])[part]
            terms = reshaping.take(terms, tuple(shape), axis, positions)
            shape[axis] = len(positions)
        axis += 1
    return x.like(result, terms)


def _is_integer(part: object) -> bool:
    return isinstance(part, int | np.integer) and not isinstance(part, bool)


@implements("setitem")
def _setitem(x: Traced, index: Raw, item: Operand) -> Traced:
    item = lift(item)
    value = x.value.copy()
    value[index] = value_of(item)
    keep = np.ones(x.shape)
    keep[index] = 0
    terms = x.scaled_terms(keep, x.ndim) if x.terms else []
    if isinstance(item, Traced):

        def scatter(entries: Array) -> Array:
            spread = np.zeros(x.shape)
            spread[index] = entries
            return spread

        terms = terms + multilinear(scatter, item).terms
    return x.like(value, terms)


@implements(np.take)
def _take(x: Traced, indices: Raw, axis: int | None = None) -> Traced:
    if axis is None:
        x, axis = _ravel(x), 0
    return x[(slice(None),) * (axis % x.ndim) + (indices,)]


@implements(np.repeat)
def _repeat(x: Traced, repeats: Raw, axis: int | None = None) -> Traced:
    length = x.size if axis is None else x.shape[axis]
    return _take(x, np.repeat(np.arange(length), repeats), axis)


@implements(np.split)
def _split(x: Traced, sections: Raw, axis: int = 0) -> list[Traced]:
    runs = np.split(np.arange(x.shape[axis]), sections)
    before = (slice(None),) * (axis % x.ndim)
    cuts = [slice(run[0], run[-1] + 1) if len(run) else slice(0, 0) for run in runs]
    return [x[(*before, cut) if before else cut] for cut in cuts]


@implements(np.transpose)
def _transpose(x: Traced, axes: Sequence[int] | None = None) -> Traced:
    order = tuple(reversed(range(x.ndim))) if axes is None else tuple(a % x.ndim for a in axes)
    return x.like(x.value.transpose(order), reshaping.permute(x.terms, order))


@implements(np.swapaxes)
def _swapaxes(x: Traced, axis1: int, axis2: int) -> Traced:
    order = list(range(x.ndim))
    order[axis1], order[axis2] = order[axis2], order[axis1]
    return _transpose(x, order)


@implements(np.reshape)
def _reshape(x: Traced, shape: int | Shape, order: Literal["C", "F"] = "C") -> Traced:
    result = x.value.reshape(shape, order=order)
    if [n for n in result.shape if n != 1] != [n for n in x.shape if n != 1]:
        return multilinear(lambda a: a.reshape(shape, order=order), x)
    terms = x.terms
    for axis in reversed(range(x.ndim)):
        if x.shape[axis] == 1:
            terms = reshaping.drop_axis(terms, axis)
    for axis, length in enumerate(result.shape):
        if length == 1:
            terms = reshaping.insert_axis(terms, axis)
    return x.like(result, terms)


@implements(np.ravel)
def _ravel(x: Traced, order: Literal["C", "F"] = "C") -> Traced:
    return _reshape(x, -1, order)


@implements(np.squeeze)
def _squeeze(x: Traced, axis: Axes = None) -> Traced:
    return _reshape(x, x.value.squeeze(axis).shape)


@implements(np.expand_dims)
def _expand_dims(x: Traced, axis: int | Shape) -> Traced:
    return _reshape(x, np.expand_dims(x.value, axis).shape)


def _at_least(x: Operand, ndim: int) -> Traceable:
    x = _operand(x)
    return x if x.ndim >= ndim else x[(None,) * (ndim - x.ndim)]


FUNCTIONS[np.atleast_1d] = lambda x: _at_least(x, 1)
FUNCTIONS[np.atleast_2d] = lambda x: _at_least(x, 2)


@implements(np.broadcast_to)
def _broadcast_to(x: Traced, shape: int | Shape) -> Traceable:
    return combine(np.broadcast_to(x.value, shape), (x, 1.0))


@implements(np.broadcast_arrays)
def _broadcast_arrays(*arrays: Traceable) -> list[Traceable]:
    shape = np.broadcast_shapes(*map(np.shape, arrays))
    return [np.broadcast_to(a, shape) for a in arrays]


@implements(np.concatenate)
def _concatenate(arrays: Sequence[Operand], axis: int = 0) -> Traced:
    arrays = [_operand(a) for a in arrays]
    result = np.concatenate([value_of(a) for a in arrays], axis)
    axis %= result.ndim
    pieces = [(a.terms if isinstance(a, Traced) else [], a.shape[axis]) for a in arrays]
    return _first_traced(arrays).like(result, reshaping.concatenate(pieces, axis))


@implements(np.stack)
def _stack(arrays: Sequence[Operand], axis: int = 0) -> Traced:
    return _concatenate([np.expand_dims(_operand(a), axis) for a in arrays], axis)


@implements(np.column_stack)
def _column_stack(arrays: Sequence[Operand]) -> Traced:
    arrays = [_at_least(a, 1) for a in arrays]
    return _concatenate([a[:, None] if a.ndim == 1 else a for a in arrays], 1)


@implements(np.vstack)
def _vstack(arrays: Sequence[Operand]) -> Traced:
    return _concatenate([_at_least(a, 2) for a in arrays], 0)


@implements(np.hstack)
def _hstack(arrays: Sequence[Operand]) -> Traced:
    arrays = [_at_least(a, 1) for a in arrays]
    return _concatenate(arrays, 0 if arrays[0].ndim == 1 else 1)


@implements(np.append)
def _append(array: Operand, values: Operand, axis: int | None = None) -> Traced:
    if axis is None:
        return _concatenate([np.ravel(_operand(array)), np.ravel(_operand(values))])
    return _concatenate([array, values], axis)


@implements(np.where)
def _where(condition: Operand, x: Operand, y: Operand) -> Traceable:
    if isinstance(condition, Traced):
        condition = condition != 0
    chosen, x, y = np.asarray(condition, dtype=bool), _operand(x), _operand(y)
    return combine(np.where(chosen, value_of(x), value_of(y)), (x, chosen), (y, ~chosen))


@implements(np.clip)
def _clip(x: Raw, a_min: Raw = None, a_max: Raw = None, *, min: Raw = None, max: Raw = None) -> Raw:
    low, high = min if a_min is None else a_min, max if a_max is None else a_max
    x = x if low is None else np.maximum(x, low)
    return x if high is None else np.minimum(x, high)


@implements(np.sum)
def _sum(x: Traced, axis: Axes = None, *, keepdims: bool = False) -> Traced:
    terms, shape = x.terms, list(x.shape)
    for a in reversed(_axes(axis, x.ndim)):
        terms, shape[a] = reshaping.total(terms, tuple(shape), a), 1
        if not keepdims:
            terms = reshaping.drop_axis(terms, a)
            del shape[a]
    return x.like(x.value.sum(axis, keepdims=keepdims), terms)


def _count(x: Traced, axis: Axes) -> int:
    return math.prod(x.shape[a] for a in _axes(axis, x.ndim))


@implements(np.mean)
def _mean(x: Traced, axis: Axes = None, *, keepdims: bool = False) -> Traced:
    return _sum(x, axis, keepdims=keepdims) / _count(x, axis)


@implements(np.average)
def _average(x: Raw, axis: Raw = None, weights: Raw = None) -> Traced:
    if weights is None:
        return _mean(x, axis)
    x, weights = _operand(x), _operand(weights)
    if weights.shape != x.shape:
        weights = weights.reshape([-1 if a == axis % x.ndim else 1 for a in range(x.ndim)])
    return np.sum(x * weights, axis) / np.sum(weights, axis)


@implements(np.var)
def _var(x: Traced, axis: Axes = None, *, ddof: int = 0, keepdims: bool = False) -> Traced:
    centred = x - x.value.mean(axis, keepdims=True)
    return _sum(centred**2, axis, keepdims=keepdims) / (_count(x, axis) - ddof)


FUNCTIONS[np.std] = lambda *args, **kwargs: np.sqrt(_var(*args, **kwargs))


@implements(np.prod)
def _prod(x: Traced, axis: int | None = None, *, keepdims: bool = False) -> Traced:
    zero = x.value == 0
    nonzero = np.where(zero, 1.0, x.value)
    other_zeros = zero.sum(axis, keepdims=True) - zero
    others = np.where(other_zeros > 0, 0.0, nonzero.prod(axis, keepdims=True) / nonzero)
    terms = _sum(x * others, axis, keepdims=keepdims).terms
    return x.like(x.value.prod(axis, keepdims=keepdims), terms)


def _extremum(func: Raw, x: Traced, axis: Axes = None, *, keepdims: bool = False) -> Traced:
    hit = x.value == func(x.value, axis, keepdims=True)
    shared = x.like(x.value, merge(x.scaled_terms(hit / hit.sum(axis, keepdims=True), x.ndim)))
    terms = _sum(shared, axis, keepdims=keepdims).terms
    return x.like(func(x.value, axis, keepdims=keepdims), terms)


FUNCTIONS.update({func: partial(_extremum, func) for func in (np.max, np.amax, np.min, np.amin)})


@implements(np.cumsum)
def _cumsum(x: Traced, axis: int | None = None) -> Traced:
    if axis is None:
        x, axis = _ravel(x), 0
    running = reshaping.map_linearly(x.terms, x.shape, axis % x.ndim, partial(np.cumsum, axis=0))
    return x.like(np.cumsum(x.value, axis), running)


@implements(np.outer)
def _outer(a: Operand, b: Operand) -> Traceable:
    return np.ravel(_operand(a))[:, None] * np.ravel(_operand(b))


def _design_terms(matrix: Array, x: Traced) -> list[Term]:
    """The terms of `matrix @ x` for a vector `x` of about as many entries as parameters."""
    if isinstance(x, Parameters):
        return [Term.of(matrix, x.columns)]
    dense, columns = x.dense()
    used = (dense != 0).any(axis=0)
    dense, columns = dense[:, used], columns[used]
    if not len(columns):
        return []
    is_identity = np.array_equal(dense, np.eye(len(dense)))
    return [Term.of(matrix if is_identity else matrix @ dense, columns)]


def _left_product_terms(matrix: Array, x: Traced) -> list[Term]:
    """The terms of `matrix @ x`, where both have one or two axes."""
    if matrix.ndim == 1:
        return reshaping.drop_axis(_left_product_terms(matrix[None], x), 0)
    if x.size > x.trace.k:
        return reshaping.map_linearly(x.terms, x.shape, 0, lambda rows: matrix @ rows)
    if x.ndim == 1:
        return _design_terms(matrix, x)
    columns = [_design_terms(matrix, x[:, j]) for j in range(x.shape[1])]
    return reshaping.concatenate([(reshaping.insert_axis(terms, 1), 1) for terms in columns], 1)


@implements(np.matmul)
def _matmul(a: Operand, b: Operand) -> Traced:
    if type(b) is Parameters and type(a) is np.ndarray and a.ndim == 2 and a.dtype == float:
        return b.like(a @ b.value, [Term.of(a, b.columns)])  # the general path, without the detours
    a, b = _operand(a), _operand(b)
    if a.ndim > 2 or b.ndim > 2:
        return multilinear(np.matmul, a, b)
    left, right = value_of(a), value_of(b)
    result = left @ right
    terms = _left_product_terms(left, b) if isinstance(b, Traced) else []
    if isinstance(a, Traced):
        if a.ndim == 2 and b.ndim == 1:
            transposed = reshaping.total(a.scaled_terms(right, 2), a.shape, 1)
            terms = terms + reshaping.drop_axis(transposed, 1)
        else:
            transposed = _left_product_terms(right.T, a if a.ndim == 1 else a.T)
            terms = terms + reshaping.permute(transposed, tuple(reversed(range(result.ndim))))
    return _first_traced((a, b)).like(result, merge(terms))


@implements(np.dot)
def _dot(a: Operand, b: Operand) -> Traceable:
    a, b = _operand(a), _operand(b)
    if a.ndim == 0 or b.ndim == 0:
        return a * b
    return _matmul(a, b) if max(a.ndim, b.ndim) <= 2 else multilinear(np.dot, a, b)


@implements(np.linalg.solve)
def _solve(a: Operand, b: Operand) -> Traced:
    a, b = _operand(a), _operand(b)
    solution = np.linalg.solve(value_of(a), value_of(b))
    if isinstance(a, Traced):
        a.trace.note_poles(float(np.sum(np.linalg.slogdet(a.value)[0] < 0)))
    change = _matmul(np.linalg.inv(value_of(a)), b - a @ solution)
    return change.like(solution, change.terms)


@implements(np.linalg.inv)
def _inv(a: Traced) -> Traced:
    return _solve(a, np.broadcast_to(np.eye(a.shape[-1]), a.shape))


@implements(np.linalg.norm)
def _norm(x: Traced, *, axis: Axes = None, keepdims: bool = False) -> Traceable:
    return np.sqrt(_sum(x * x, axis, keepdims=keepdims))
