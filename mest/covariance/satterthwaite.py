"""Satterthwaite's degrees of freedom for HC2 and HC3, for any psi."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property, partial

import numpy as np

from mest._typing import Array
from mest.covariance import degrees
from mest.covariance.components import Sandwich, Variances
from mest.covariance.degrees import Terms
from mest.covariance.leverage import Frame, equation_scales, inflate, loadings_of

# The share of a contrast's variance that is rounding error, as a linear marginal effect's own is.
_NEGLIGIBLE = 1e-8


class Satterthwaite:
    """A contrast that rests on one model with a working covariance has that model's degrees of
    freedom, in a stack as alone. For any other, the units' variances are pooled.
    """

    def __init__(self, components: Sandwich, matrix: Array, power: float) -> None:
        self.components, self.matrix, self.power = components, matrix, power

    @cached_property
    def _working(self) -> Array:
        """A mask of the equations of each such model, unless it builds on others."""
        components, k = self.components, len(self.matrix)
        follows = np.zeros(k, dtype=bool)
        for stage in components.stages:
            follows[stage.span] = stage.follows
        spans = [span for span in components.terms.working_spans() if not follows[span].any()]
        masks = np.zeros((len(spans), k), dtype=bool)
        for mask, span in zip(masks, spans):
            mask[span] = True
        return masks

    @cached_property
    def _row_meat(self) -> Array:
        scales = equation_scales(self.components)
        return self.components.terms.row_meat() / np.outer(scales, scales)

    def _resting(self, loadings: Array) -> Array:
        """For each mask and contrast, whether the other equations add nothing to its variance."""
        resting = np.ones((len(self._working), loadings.shape[1]), dtype=bool)
        for row, mask in zip(resting, self._working):
            if not mask.all():
                both = np.array([loadings * ~mask[:, None], loadings])
                others, whole = (both * (self._row_meat @ both)).sum(axis=1)
                row[:] = others <= _NEGLIGIBLE * whole
        return resting

    def _terms(self, loadings: Array, variances: Variances) -> Iterator[Terms]:
        frame = Frame(self.components)
        loadings = frame.loadings(loadings)
        for run in frame.runs(variances):
            assert run.variances is not None
            repeated = np.broadcast_to(loadings, (len(run.scores), *loadings.shape))
            g = inflate(frame, run, repeated, self.power, transposed=True)
            total = np.tensordot(run.counts, run.variances, 1)
            yield Terms(g, run.variances @ g, total, run.leverage, run.counts)

    def single(self, contrasts: Array) -> Array:
        loadings = degrees.of_unit_length(loadings_of(self.components, contrasts))
        resting = self._resting(loadings)
        df, is_working = np.empty(len(contrasts)), resting.any(axis=0)
        if is_working.any():
            own = (loadings * self._working[resting.argmax(axis=0)].T)[:, is_working]
            df[is_working] = degrees.satterthwaite(self._terms(own, "working"))
        if not is_working.all():
            pooled = degrees.satterthwaite(self._terms(loadings[:, ~is_working], "pooled"))
            df[~is_working] = pooled
        # Pooled variances can be indefinite, and a contrast with no variance has 0 / 0.
        return np.where(np.isnan(df), self.components.n_units - 1, np.maximum(df, 1.0))

    def joint(self, contrasts: Array) -> float:
        loadings = loadings_of(self.components, degrees.independent(contrasts, self.matrix))
        masks = self._working[self._resting(loadings).all(axis=1)]
        if len(masks):
            return degrees.wishart(partial(self._terms, loadings * masks[0][:, None], "working"))
        return float(np.maximum(degrees.wishart(partial(self._terms, loadings, "pooled")), 1.0))
