"""What mest keeps on a model. Each part is declared with what happens to it in a copy."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Generic, Protocol, TypeVar

T = TypeVar("T")


class _Owner(Protocol):
    model: Any
    state: dict[str, Any]


class Setting(Generic[T]):
    """A value that holds no rows, so that every copy keeps it."""

    def __init__(self, default: T) -> None:
        self.default = default

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, owner: _Owner | None, _: type | None = None) -> T:
        """Python comes here only if the part is not set: a problem's `__dict__` is its state."""
        return self if owner is None else self.default  # type: ignore[return-value]

    if TYPE_CHECKING:

        def __set__(self, owner: _Owner, value: T) -> None: ...


class PerRow(Setting[T]):
    """An array or a table with an entry for each row, which follows the rows."""


class Cached(Setting[T]):
    """Worked out from the rest: again if the rows change, or one of the model's `inputs` does."""

    def __init__(self, compute: Callable[[Any], T], inputs: tuple[str, ...]) -> None:
        self._compute, self._inputs = compute, inputs

    def __get__(self, owner: _Owner | None, _: type | None = None) -> T:
        if owner is None:
            return self  # type: ignore[return-value]
        entry = owner.state.get(self.name)
        for name, used in () if entry is None else entry[1]:
            entry = entry if getattr(owner.model, name) is used else None
        if entry is None:
            self.__set__(owner, self._compute(owner))
        return owner.state[self.name][0]

    def __set__(self, owner: _Owner, value: T) -> None:
        owner.state[self.name] = value, [(n, getattr(owner.model, n)) for n in self._inputs]


def cached(*inputs: str) -> Callable[[Callable[[Any], T]], Cached[T]]:
    return lambda compute: Cached(compute, inputs)
