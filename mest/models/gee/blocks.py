"""A GEE's rows in cluster order, cut between clusters into blocks that stay in the cache."""

from __future__ import annotations

from collections.abc import Callable
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from mest._typing import Array
from mest.correlation.structures import State, Structure
from mest.families.response import Response


class Rows(NamedTuple):
    """The arrays of a GEE."""

    exog: Array
    endog: Array
    offset: Array | None
    weights: Array | None
    trials: Array | None

    def mapped(self, func: Callable[[Array], Array]) -> Rows:
        return Rows._make(None if values is None else func(values) for values in self)

    def state_at(self, response: Response, params: Array, ddof: float) -> tuple[State, Array]:
        """The state in the order of these rows, and the factor that turns `exog` into D / std."""
        eta, weights, trials = self.exog @ params, self.weights, self.trials
        curve = response.floored_curve(eta if self.offset is None else eta + self.offset)
        std = np.ones(len(eta)) if response.kind == "Gaussian" else np.sqrt(curve.variance)
        if trials is not None:  # the clusters leave out rows with no trials, unless that is all
            std = std / np.sqrt(np.where(trials > 0, trials, 1.0))
            weights = weights if trials.any() else np.zeros(len(eta))
        pearson = self.endog - curve.mean
        pearson /= std
        return State(params, curve.mean, std, pearson, weights, ddof), curve.slope / std


def is_finite(state: State, gain: Array) -> bool:
    return bool(np.isfinite(state.pearson + gain).all())


class Block(NamedTuple):
    """Whole clusters, with the working correlation of those alone."""

    structure: Structure
    rows: Rows


def blocks_of(structure: Structure, rows: Rows, size: int) -> list[Block]:
    """Of about `size` rows each, if the structure allows."""
    rows = rows.mapped(structure.clusters.arrange)
    return [Block(part, rows.mapped(itemgetter(cut))) for cut, part in structure.parts(size)]
