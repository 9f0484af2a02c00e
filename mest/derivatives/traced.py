"""The stand-in for an array that `psi` computes with while its derivative is followed."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import NoReturn, TypeAlias, overload

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from mest._typing import Array, Raw, Shape
from mest.derivatives import reshaping
from mest.derivatives.record import Trace
from mest.derivatives.rules import POLES, PREDICATES, ROUNDING, RULES, STEP_FUNCTIONS
from mest.derivatives.terms import Term, densify, merge

# Filled by `functions.py`: the NumPy functions and methods that are not elementwise.
FUNCTIONS: dict[object, Callable[..., Raw]] = {}

_FEW_TERMS = 4
_LARGE = 2**15
_ALL = slice(None)


def value_of(x: Operand) -> Array:
    """The numbers in `x`, without any derivative."""
    if isinstance(x, Traced):
        return x.value
    array = np.asarray(x)
    return array.astype(float) if array.dtype.hasobject else array


def lift(x: Raw) -> Raw:
    """Turn a list that holds traced entries into one traced array."""
    if isinstance(x, (list, tuple)):
        items = [lift(item) for item in x]
        if any(isinstance(item, Traced) for item in items):
            return np.stack(items)
    return x


@overload
def combine(value: ArrayLike, *partials: tuple[Array, ArrayLike]) -> Array: ...
@overload
def combine(value: ArrayLike, *partials: tuple[Operand, ArrayLike]) -> Traceable: ...
def combine(value: ArrayLike, *partials: tuple[Operand, ArrayLike]) -> Traceable:
    """An elementwise result from its value and (argument, partial derivative) pairs."""
    value = np.asarray(value)
    trace, terms = None, []
    for argument, partial in partials:
        if isinstance(argument, Traced):
            trace = argument.trace
            terms += argument.scaled_terms(np.asarray(partial), value.ndim)
    return value if trace is None else Traced(value, merge(terms), trace)


def note_steps(x: Operand) -> None:
    """Say that a function with a hand-written derivative may jump in `x`."""
    if isinstance(x, Traced):
        x.trace.has_steps = True


def _apply_ufunc(trace: Trace, ufunc: np.ufunc, *inputs: Raw) -> Raw:
    if trace.doubts is not None:
        trace.doubt_labels(inputs)
    if ufunc is np.matmul:
        return FUNCTIONS[np.matmul](*inputs)
    inputs = tuple(map(lift, inputs))
    values = [value_of(x) for x in inputs]
    if ufunc is np.multiply and values[0].ndim == 2 == values[1].ndim:
        wide = int(values[0].shape[1] == 1)
        matrix, column = values[wide], inputs[1 - wide]
        is_design = (
            matrix.size > _LARGE and matrix.dtype == float and not isinstance(inputs[wide], Traced)
        )
        if is_design and column.shape == (len(matrix), 1):
            return RowScaled(matrix, column)
    rules = RULES.get(ufunc)
    if rules is None:
        if ufunc in STEP_FUNCTIONS:
            trace.has_steps = True
            if ufunc in ROUNDING:
                trace.doubt("rounding")
        elif ufunc not in PREDICATES:
            trace.stop(ufunc.__name__)
        return ufunc(*values)
    # A kink is harmless, but x / abs(x) is a step.
    trace.has_steps |= ufunc is np.absolute or ufunc is np.fabs or ufunc is np.arctan2
    if ufunc in POLES and isinstance(inputs[POLES[ufunc][0]], Traced):
        trace.note_poles(POLES[ufunc][1](*values))
    result = ufunc(*values)
    partials = []
    for argument, rule in zip(inputs, rules):
        if isinstance(argument, Traced):
            if rule is None:
                trace.stop(f"{ufunc.__name__} in its shape parameter")
            partials.append((argument, rule(result, *values)))
    return combine(result, *partials)


def _operator(ufunc: np.ufunc, reflected: bool = False) -> Callable[..., Traced]:
    if reflected:
        return lambda self, other: _apply_ufunc(self.trace, ufunc, other, self)
    return lambda self, *other: _apply_ufunc(self.trace, ufunc, self, *other)


def _in_place(ufunc: np.ufunc) -> Callable[..., Traced]:
    def call(self: Traced, other: Operand) -> Traced:
        self.trace.doubt("update")
        return _apply_ufunc(self.trace, ufunc, self, other)

    return call


def _method(func: object) -> Callable[..., Traced]:
    return lambda self, *args, **kwargs: FUNCTIONS[func](self, *args, **kwargs)


def _refusal(operation: str) -> Callable[..., NoReturn]:
    return lambda self, *args, **kwargs: self.trace.stop(operation)


class Traced:
    """An array together with the terms of its derivative."""

    __slots__ = ("terms", "trace", "value")
    __array_priority__ = 10_000
    __pandas_priority__ = 10_000

    def __init__(self, value: ArrayLike, terms: list[Term], trace: Trace) -> None:
        self.value: Array = np.asarray(value)
        self.terms = terms
        self.trace = trace

    def like(self, value: ArrayLike, terms: list[Term]) -> Traced:
        return Traced(value, terms, self.trace)

    def dense(self) -> tuple[Array, Array]:
        return densify(self.terms, self.shape)

    def scaled_terms(self, multiplier: Array, ndim: int) -> list[Term]:
        """The terms of `multiplier * self`, in a result with `ndim` axes."""
        unchanged = multiplier.ndim == 0 and float(multiplier) == 1
        if len(self.terms) > _FEW_TERMS and not unchanged:
            self._gather_scalars()
        terms = self.terms
        for _ in range(ndim - self.value.ndim):
            terms = reshaping.insert_axis(terms, 0)
        if unchanged:
            return terms
        multiplier = multiplier.astype(float, copy=False)[(None,) * (ndim - multiplier.ndim)]
        defer = len(terms) > _FEW_TERMS
        return [term.times(multiplier, defer) for term in terms]

    def _gather_scalars(self) -> None:
        """Make `b0 + b1 * x1 + b2 * x2 + ...` one source, as if it were written `X @ b`."""
        scalar = [t.source.basis.size == len(t.source.columns) for t in self.terms]
        if sum(scalar) <= _FEW_TERMS or self.size > max(self.shape, default=1):
            return
        if self.size > self.trace.k:
            # Unlimited, this could hold an (nobs, k) array for each of k equations.
            if self.trace.spare_columns < sum(scalar):
                return
            self.trace.spare_columns -= sum(scalar)
        gathered = Term.of(*densify([t for t, s in zip(self.terms, scalar) if s], self.shape))
        self.terms[:] = [gathered, *(t for t, s in zip(self.terms, scalar) if not s)]

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *inputs: Raw, **kwargs: Raw
    ) -> Traceable:
        # `array += traced` works because Python rebinds the name to what is returned. An alias
        # of `array` would be left behind, which the comparison with a plain evaluation shows.
        if "out" in kwargs and len(inputs) == 2 and kwargs["out"][0] is inputs[0]:
            del kwargs["out"]
            self.trace.doubt("update")
        if method == "__call__" and not kwargs:
            return _apply_ufunc(self.trace, ufunc, *inputs)
        if method == "outer" and not kwargs:
            left, right = map(lift, inputs)
            left = np.reshape(left, np.shape(left) + (1,) * np.ndim(right))
            return _apply_ufunc(self.trace, ufunc, left, right)
        if ufunc is np.add and method == "reduceat" and kwargs.get("axis", 0) == 0:
            return linear_map(lambda rows: np.add.reduceat(rows, inputs[1]), self)
        self.trace.stop(f"{ufunc.__name__} with {' and '.join(kwargs) or method}")

    def __array_function__(self, func: Raw, types: object, args: Raw, kwargs: Raw) -> Traceable:
        if func not in FUNCTIONS:
            self.trace.stop(f"numpy.{func.__name__}")
        return FUNCTIONS[func](*args, **kwargs)

    def __getitem__(self, index: Raw) -> Traced:
        if type(index) is tuple and len(index) == 2 and index[1] is None and self.ndim == 1:  # noqa: SIM102
            if type(index[0]) is slice and index[0] == _ALL:  # the commonest index by far
                return self.like(self.value[:, None], reshaping.insert_axis(self.terms, 1))
        return FUNCTIONS["getitem"](self, index)

    def __setitem__(self, index: Raw, item: Operand) -> None:
        self.trace.doubt("update")
        updated = FUNCTIONS["setitem"](self, index, item)
        self.value, self.terms = updated.value, updated.terms

    def __len__(self) -> int:
        return len(self.value)

    def __iter__(self) -> Iterator[Traced]:
        return (self[i] for i in range(len(self)))

    def __bool__(self) -> bool:
        self.trace.has_steps = True
        return bool(self.value)

    def __repr__(self) -> str:
        return f"Traced({self.value!r})"

    def __format__(self, spec: str) -> str:
        return format(self.value, spec)

    @property
    def shape(self) -> Shape:
        return self.value.shape

    @property
    def ndim(self) -> int:
        return self.value.ndim

    @property
    def size(self) -> int:
        return self.value.size

    @property
    def dtype(self) -> np.dtype:
        return self.value.dtype

    @property
    def T(self) -> Traced:
        return FUNCTIONS[np.transpose](self)

    @property
    def values(self) -> Traced:
        """With `to_numpy`, for code that expects arithmetic on a Series to give a Series."""
        return self

    def to_numpy(self, dtype: DTypeLike = float, copy: bool = False) -> Traced:
        return self.astype(dtype)

    def astype(self, dtype: DTypeLike, copy: bool = True) -> Traced:
        if np.dtype(dtype) != np.float64:
            self.trace.stop(f"a conversion to {np.dtype(dtype)}")
        return self.copy()

    def copy(self) -> Traced:
        return self.like(self.value, self.terms)

    def reshape(self, *shape: int | Sequence[int], order: str = "C") -> Traced:
        return FUNCTIONS[np.reshape](self, shape[0] if len(shape) == 1 else shape, order=order)

    def transpose(self, *axes: int | Sequence[int]) -> Traced:
        return FUNCTIONS[np.transpose](self, axes[0] if len(axes) == 1 else axes or None)

    def clip(
        self, min: Raw = None, max: Raw = None, lower: Raw = None, upper: Raw = None
    ) -> Traced:
        bounds = (lower if min is None else min, upper if max is None else max)
        return FUNCTIONS[np.clip](self, *bounds)

    sum, mean, prod = _method(np.sum), _method(np.mean), _method(np.prod)
    var, std, cumsum = _method(np.var), _method(np.std), _method(np.cumsum)
    max, min, dot = _method(np.max), _method(np.min), _method(np.dot)
    ravel, flatten, squeeze = _method(np.ravel), _method(np.ravel), _method(np.squeeze)
    take, repeat, swapaxes = _method(np.take), _method(np.repeat), _method(np.swapaxes)

    __add__, __radd__ = _operator(np.add), _operator(np.add, True)
    __sub__, __rsub__ = _operator(np.subtract), _operator(np.subtract, True)
    __mul__, __rmul__ = _operator(np.multiply), _operator(np.multiply, True)
    __truediv__, __rtruediv__ = _operator(np.divide), _operator(np.divide, True)
    __pow__, __rpow__ = _operator(np.power), _operator(np.power, True)
    __matmul__, __rmatmul__ = _operator(np.matmul), _operator(np.matmul, True)
    __iadd__, __isub__ = _in_place(np.add), _in_place(np.subtract)
    __imul__, __itruediv__ = _in_place(np.multiply), _in_place(np.divide)
    __ipow__ = _in_place(np.power)
    __neg__, __pos__ = _operator(np.negative), _operator(np.positive)
    __abs__ = abs = _operator(np.absolute)
    __lt__, __le__ = _operator(np.less), _operator(np.less_equal)
    __gt__, __ge__ = _operator(np.greater), _operator(np.greater_equal)
    __eq__, __ne__ = _operator(np.equal), _operator(np.not_equal)  # type: ignore[assignment]

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NoReturn:
        self.trace.stop_at_conversion()

    __float__ = item = tolist = _refusal("a conversion to float")
    __int__ = _refusal("a conversion to int")


Traceable: TypeAlias = Array | Traced
# What NumPy's functions accept in place of an array.
Operand: TypeAlias = ArrayLike | Traced


class RowScaled(Traced):
    """`matrix * column`, the last step of most estimating functions, multiplied out only if read.

    Its sums need no more than the two factors.
    """

    __slots__ = ("_value", "matrix", "scales")

    def __init__(self, matrix: Array, column: Traced) -> None:
        self.matrix, self.scales, self.trace = matrix, column.value[:, 0], column.trace
        self.terms = column.scaled_terms(matrix, 2)
        self._value: Array | None = None

    @property
    def value(self) -> Array:
        if self._value is None:
            self._value = self.matrix * self.scales[:, None]
        return self._value

    @value.setter
    def value(self, assigned: Array) -> None:
        self.matrix, self.scales, self._value = assigned, np.ones(len(assigned)), assigned

    @property
    def shape(self) -> Shape:
        return self.matrix.shape


@overload
def linear_map(func: Callable[[Array], Array], x: Array) -> Array: ...
@overload
def linear_map(func: Callable[[Array], Array], x: Operand) -> Traceable: ...
def linear_map(func: Callable[[Array], Array], x: Operand) -> Traceable:
    """Apply `func`, a linear map of the rows of a matrix, to `x` and to its derivative."""
    value = value_of(x)
    result = func(value.reshape(len(value), -1))
    result = result.reshape(len(result), *value.shape[1:])
    if not isinstance(x, Traced):
        return result
    return x.like(result, reshaping.map_linearly(x.terms, x.shape, 0, func))


@functools.lru_cache(maxsize=32)
def _identity(k: int) -> Array:
    return np.eye(k)


class Parameters(Traced):
    """A run of the parameters themselves, so that `X @ params[a:b]` can use `X` as its basis."""

    __slots__ = ("columns", "entries")

    def __init__(
        self, value: Array, columns: Array, trace: Trace, entries: dict[int, Term]
    ) -> None:
        super().__init__(value, [Term.of(_identity(len(columns)), columns)], trace)
        self.columns = columns
        self.entries = entries

    def __getitem__(self, index: Raw) -> Traced:
        if isinstance(index, slice) and index.step is None:
            return Parameters(self.value[index], self.columns[index], self.trace, self.entries)
        if isinstance(index, int | np.integer):
            column = int(self.columns[index])
            if column not in self.entries:
                self.entries[column] = Term.of(np.ones(1), np.array([column]))
            return self.like(self.value[index], [self.entries[column]])
        return super().__getitem__(index)

    def __setitem__(self, index: Raw, item: Operand) -> None:
        self.trace.stop("assignment to the parameters")
