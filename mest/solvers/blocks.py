"""Split a system into stages, and solve one with the other parameters held."""

import graphlib

import numpy as np

from mest._typing import Array
from mest.solvers.system import Point, System


class _BlockPoint(Point):
    def __init__(self, whole: Point, equations: Array, free: Array) -> None:
        self._whole, self._equations, self._free = whole, equations, free
        self.params, self.total = whole.params[free], whole.total[equations]

    @property
    def spread(self) -> Array:
        return self._whole.spread[self._equations]

    @property
    def jacobian(self) -> Array:
        return self._whole.jacobian[np.ix_(self._equations, self._free)]


class Block:
    """Some of the equations in some of the parameters, with the others held at `params`."""

    def __init__(self, system: System, params: Array, equations: Array, free: Array) -> None:
        self._system, self._params, self._equations, self._free = system, params, equations, free
        self.secant_rate, self.negligible = system.secant_rate, system.negligible

    def whole(self, params: Array) -> Array:
        whole = self._params.copy()
        whole[self._free] = params
        return whole

    def at(self, params: Array, differentiate: bool = True) -> Point:
        point = self._system.at(self.whole(params), differentiate)
        return _BlockPoint(point, self._equations, self._free)

    def crosses_pole(self, start: Array, end: Array) -> bool:
        return self._system.crosses_pole(self.whole(start), self.whole(end))


def triangular_blocks(pattern: Array) -> list[tuple[Array, Array]]:
    """(equations, parameters) in an order in which each block needs only those before it."""
    from scipy.sparse import csgraph, csr_matrix

    equation_of = np.arange(len(pattern))
    if not np.diagonal(pattern).all():
        equation_of = csgraph.maximum_bipartite_matching(csr_matrix(pattern), perm_type="row")
    if (equation_of < 0).any():
        return [(np.arange(len(pattern)),) * 2]
    needs = pattern[equation_of]
    count, labels = csgraph.connected_components(csr_matrix(needs), connection="strong")
    graph = {b: set(labels[needs[labels == b].any(axis=0)]) - {b} for b in range(count)}
    members = [
        np.flatnonzero(labels == b) for b in graphlib.TopologicalSorter(graph).static_order()
    ]
    return [(equation_of[free], free) for free in members]
