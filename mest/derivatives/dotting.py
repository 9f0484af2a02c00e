"""Follow `X.dot(params)`, which unlike `X @ params` makes NumPy ask for a plain array."""

from typing import TypeVar

import numpy as np

from mest._typing import Raw
from mest.derivatives.traced import Traced

T = TypeVar("T")


class _Dotting(np.ndarray):
    """An array whose `dot` lets its argument take over, as do those of what is made from it."""

    def dot(self, b: Raw, out: Raw = None) -> Raw:  # type: ignore[override]
        return np.dot(self, b) if out is None else np.dot(self, b, out)


def follows_dot(params: object) -> bool:
    """Whether this is a trace that an array's `dot` stopped once, and that is being tried again."""
    return isinstance(params, Traced) and params.trace.follows_dot


def dotting(value: Raw) -> Raw:
    """An array, or a dict of them, with a `dot` that can be followed. Anything else is kept."""
    if type(value) is dict and any(type(part) is np.ndarray for part in value.values()):
        return {name: dotting(part) for name, part in value.items()}
    return value.view(_Dotting) if type(value) is np.ndarray else value


def with_dotting_arrays(model: T) -> T:
    """A shallow copy, so that the model itself never holds such arrays."""
    other = object.__new__(type(model))
    arrays = {name: dotting(a) for name, a in vars(model).items() if type(a) is np.ndarray}
    vars(other).update(vars(model), **arrays)
    return other
