"""NumPy functions that are traced by spelling them with those of `functions.py`."""

import functools
from collections.abc import Sequence

import numpy as np

from mest._typing import Array, Raw
from mest.derivatives.functions import Axes, implements, multilinear
from mest.derivatives.traced import Traced, combine, lift, note_steps, value_of


@implements(np.nan_to_num)
def _nan_to_num(x: Traced, copy: bool = True, *args: Raw, **kwargs: Raw) -> Raw:
    if not copy:
        x.trace.stop("numpy.nan_to_num with copy=False")
    if (finite := np.isfinite(x.value)).all():
        return x.copy()
    note_steps(x)  # where a row leaves its domain
    return np.where(finite, x, np.nan_to_num(x.value, True, *args, **kwargs))


@implements(np.nansum)
def _nansum(x: Traced, axis: Axes = None, *, keepdims: bool = False) -> Raw:
    if (gaps := np.isnan(x.value)).any():
        note_steps(x)
    return np.sum(np.where(gaps, 0.0, x), axis, keepdims=keepdims)


@implements(np.nanmean)
def _nanmean(x: Traced, axis: Axes = None, *, keepdims: bool = False) -> Raw:
    counts = np.sum(~np.isnan(x.value), axis, keepdims=keepdims)
    return _nansum(x, axis, keepdims=keepdims) / counts


@implements(np.select)
def _select(condlist: Sequence[Array], choicelist: Sequence[Raw], default: Raw = 0) -> Raw:
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = np.where(condition, choice, default)
    return default


@implements(np.choose)
def _choose(a: Array, choices: Sequence[Raw]) -> Raw:
    return _select([a == j for j in range(len(choices))], choices)


@implements(np.piecewise)
def _piecewise(x: Traced, condlist: Sequence[Array], funclist: Sequence[Raw]) -> Traced:
    conditions = list(np.reshape(condlist, (-1, *x.shape)).astype(bool))
    if len(funclist) == len(conditions) + 1:
        conditions.append(~np.any(conditions, axis=0))
    result = x.like(np.zeros(x.shape), [])
    for condition, piece in zip(conditions, funclist, strict=True):
        if condition.any():
            result[condition] = piece(x[condition]) if callable(piece) else piece
    return result


@implements(np.polyval)
def _polyval(p: Raw, x: Raw) -> Raw:
    x = lift(x)
    return functools.reduce(lambda total, term: total * x + term, p, np.zeros(np.shape(x)))


@implements(np.interp)
def _interp(x: Raw, xp: Raw, fp: Raw) -> Raw:
    x, xp, fp = (a if isinstance(a := lift(b), Traced) else value_of(b) for b in (x, xp, fp))
    knots = value_of(xp)
    if not (np.diff(knots) > 0).all():
        raise ValueError("xp must increase.")
    left = np.clip(np.searchsorted(knots, value_of(x), "right") - 1, 0, len(knots) - 2)
    share = np.clip((x - xp[left]) / (xp[left + 1] - xp[left]), 0.0, 1.0)
    return fp[left] + share * (fp[left + 1] - fp[left])


@implements(np.take_along_axis)
def _take_along_axis(x: Traced, indices: Array, axis: int = -1) -> Traced:
    return multilinear(np.take_along_axis, x, indices, axis)


@implements(np.sort)
def _sort(x: Traced, axis: int = -1) -> Traced:
    return _take_along_axis(x, np.argsort(x.value, axis), axis)


@implements(np.cumprod)
def _cumprod(x: Traced, axis: int | None = None) -> Raw:
    zero = x.value == 0
    nonzero = np.where(zero, 1.0, x.value)
    others, zeros = np.cumprod(nonzero, axis), np.cumsum(zero, axis)
    return combine(
        np.cumprod(x.value, axis),
        (np.cumsum(x / nonzero, axis), others * (zeros == 0)),
        (np.cumsum(x * zero, axis), others * (zeros == 1)),
    )


@implements(np.moveaxis)
def _moveaxis(x: Traced, source: int, destination: int) -> Traced:
    order = [axis for axis in range(x.ndim) if axis != source % x.ndim]
    order.insert(destination % x.ndim, source % x.ndim)
    return x.transpose(order)


@implements(np.real)
def _real(x: Traced) -> Traced:
    return x


@implements(np.linalg.slogdet)
def _slogdet(a: Traced) -> Raw:
    plain = np.linalg.slogdet(a.value)
    a.trace.note_poles(float(np.sum(plain[0] < 0)))
    change = np.sum(np.swapaxes(np.linalg.inv(a.value), -1, -2) * a, axis=(-2, -1))
    return getattr(plain, "_make", tuple)([plain[0], combine(plain[1], (change, 1.0))])


@implements(np.linalg.det)
def _det(a: Traced) -> Raw:
    sign, logarithm = _slogdet(a)
    return sign * np.exp(logarithm)
