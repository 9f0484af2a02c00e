"""Parameter vectors that can be indexed by name or by position, with or without a derivative."""

from collections.abc import Callable

import numpy as np

from mest._typing import Array, Raw
from mest.derivatives.traced import Parameters, Traced
from mest.exceptions import DataError, did_you_mean


class UnknownName(DataError, KeyError):
    __str__ = DataError.__str__


def position(names: list[str], key: Raw) -> Raw:
    """Replace names by positions in an index."""
    if isinstance(key, str):
        if key not in names:
            raise UnknownName(f"There is no parameter {key!r}.{did_you_mean(key, names)}")
        return names.index(key)
    if isinstance(key, list) or (hasattr(key, "tolist") and np.ndim(key) == 1):
        return [position(names, part) for part in list(key)]
    return key


def positions(names: list[str], chosen: Raw) -> list[int]:
    """Of one name, of several, or for None of all."""
    if chosen is None:
        return list(range(len(names)))
    found = position(names, [chosen] if isinstance(chosen, str) else list(chosen))
    if not found:
        raise DataError("names is empty.")
    return found


class _NamedArray(np.ndarray):
    names: list[str]

    def __getitem__(self, key: Raw) -> Raw:
        return self.view(np.ndarray)[position(getattr(self, "names", []), key)]

    def __array_wrap__(
        self, array: Array, context: object = None, return_scalar: bool = False
    ) -> Raw:
        return np.asarray(array)[()]

    loc = iloc = values = property(lambda self: self)

    def to_numpy(self) -> Array:
        return self.view(np.ndarray)


class _NamedParameters(Parameters):
    __slots__ = ("names",)
    names: list[str]

    def __getitem__(self, key: Raw) -> Raw:
        return super().__getitem__(position(self.names, key))

    loc = iloc = property(lambda self: self)


def named(params: Array | Traced, names: list[str]) -> Raw:
    vector: _NamedArray | _NamedParameters
    if isinstance(params, Traced):
        assert isinstance(params, Parameters)
        vector = _NamedParameters(params.value, params.columns, params.trace, params.entries)
    else:
        vector = np.array(params).view(_NamedArray)
    vector.names = names
    return vector


def by_name(func: Callable[[Raw], Raw], names: list[str]) -> Callable[[Array | Traced], Raw]:
    return lambda params: func(named(params, names))
