"""Parameter vectors that can be indexed by name or by position, with or without a derivative."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from mest._typing import Array
from mest.derivatives.traced import Parameters, Traced
from mest.exceptions import DataError, did_you_mean


class UnknownName(DataError, KeyError):
    __str__ = DataError.__str__


def position(names: list[str], key: Any) -> Any:
    """Replace names by positions in an index."""
    if isinstance(key, str):
        if key not in names:
            raise UnknownName(f"There is no parameter {key!r}.{did_you_mean(key, names)}")
        return names.index(key)
    if isinstance(key, list) or (hasattr(key, "tolist") and np.ndim(key) == 1):
        return [position(names, part) for part in list(key)]
    return key


class _NamedArray(np.ndarray):
    names: list[str]

    def __getitem__(self, key: Any) -> Any:
        return self.view(np.ndarray)[position(getattr(self, "names", []), key)]

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()]

    loc = iloc = values = property(lambda self: self)

    def to_numpy(self) -> Array:
        return self.view(np.ndarray)


class _NamedParameters(Parameters):
    __slots__ = ("names",)
    names: list[str]

    def __getitem__(self, key: Any) -> Any:
        return super().__getitem__(position(self.names, key))

    loc = iloc = property(lambda self: self)


def named(params: Any, names: list[str]) -> Any:
    vector: _NamedArray | _NamedParameters
    if isinstance(params, Traced):
        assert isinstance(params, Parameters)
        vector = _NamedParameters(params.value, params.columns, params.trace, params._entries)
    else:
        vector = np.array(params).view(_NamedArray)
    vector.names = names
    return vector


def by_name(func: Callable[[Any], Any], names: list[str]) -> Callable[[Any], Any]:
    return lambda params: func(named(params, names))
