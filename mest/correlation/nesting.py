"""Put the levels of `Nested` in the form that it assumes."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from mest._typing import Array


class Nesting(NamedTuple):
    """Levels from the outermost to the innermost, with labels that no two nests share.

    Attributes:
        order: The given column for each level.
        restarts: Whether the given labels recur in several nests of the level before.
    """

    codes: Array
    order: tuple[int, ...]
    restarts: bool


def _combined(first: Array, second: Array) -> Array:
    return pd.factorize((first + 1) * (second.max() + 2) + second)[0]


def determines(first: Array, second: Array) -> bool:
    """Whether rows with equal codes in `first` have equal ones in `second`."""
    return bool(_combined(first, second).max() + 1 == len(pd.unique(first)))


def nest(groups: Array, labels: Array) -> Nesting:
    """`Nested` only counts the labels that two rows share, and takes those for the first ones.

    A level comes after any that it subdivides, and otherwise in the order given.
    """
    left = {j: _combined(groups, pd.factorize(column)[0]) for j, column in enumerate(labels.T)}
    levels, order, restarts = [groups], [], False

    def subdivides(own: Array) -> bool:
        return any(own.max() > other.max() and determines(own, other) for other in left.values())

    while left:
        order.append(next(j for j, own in left.items() if not subdivides(own)))
        own = left.pop(order[-1])
        restarts |= not determines(own, levels[-1])
        levels.append(_combined(levels[-1], own))
    return Nesting(np.column_stack(levels[1:]), tuple(order), restarts)
