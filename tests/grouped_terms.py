"""Terms that look at the other rows of a group, and change few values."""

import numpy as np

ACROSS_GROUPS = ["z.groupby(g).cummax()", "v.groupby(g).ffill()", "ever(z, g)"]


def ever(values, groups):
    """A running maximum without pandas."""
    largest = {}
    for value, group in zip(values, groups):
        largest.setdefault(group, []).append(max([value, *largest.get(group, [])]))
    return np.array([largest[group].pop(0) for group in groups])
