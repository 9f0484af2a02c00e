"""Give each model of a stack the HAC covariance that it has alone.

Its automatic bandwidth is its own, and the rows that it lacks are no gap in its series. A model
that others build on keeps the lags of all the equations, since its errors may cancel theirs.
"""

from collections.abc import Callable

import numpy as np

from mest._typing import Array, Raw
from mest.covariance.components import Sandwich
from mest.covariance.definiteness import whitening
from mest.covariance.result import Covariance
from mest.covariance.stages import Stage
from mest.exceptions import DataError


def _components_of(whole: Sandwich, stage: Stage) -> Sandwich:
    own = stage.span
    return Sandwich(
        whole.bread[own, own],
        whole.meat[own, own],
        whole.inverse[own, own],
        nobs=stage.nobs,
        units=whole.units._replace(n_units=stage.n_units),
        terms=whole.terms,
        scores=whole.scores[:, own],
        present=stage.present,
        stages=[stage._replace(span=slice(None))],
    )


def stretch_between(joint: Array, alone: Array) -> Array:
    """T with T joint Tᵀ = alone, which turns nothing and so keeps the correlations with others."""
    forth, back = whitening(joint)
    values, vectors = np.linalg.eigh(forth @ alone @ forth.T)
    return back @ (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T @ forth


def as_when_alone(
    estimator: Callable[..., Covariance], components: Sandwich, options: dict[str, Raw]
) -> Covariance:
    covariance = estimator(components, **options)
    is_automatic = isinstance(options.get("bandwidth"), str)
    spans, blocks, stretch = [], [], np.eye(len(components.bread))
    for stage in components.stages if len(components.stages) > 1 else ():
        if stage.follows or not (is_automatic or stage.n_units < components.n_units):
            continue
        if any(components.bread[s.span, stage.span].any() for s in components.stages if s.follows):
            continue
        own, part = stage.span, _components_of(components, stage)
        sliced = {"intercepts": options["intercepts"][own]} if "intercepts" in options else {}
        try:
            alone = estimator(part, **options | sliced).matrix
        except DataError:  # it has none alone, as when it has a single period
            continue
        joint = covariance.matrix[own, own]
        if np.allclose(alone, joint, rtol=1e-10, atol=0):
            continue
        stretch[own, own] = part.bread @ stretch_between(joint, alone) @ part.inverse
        spans.append(own)
        blocks.append(alone)
    if spans:
        stretch = components.inverse @ stretch @ components.bread
        covariance.matrix = stretch @ covariance.matrix @ stretch.T
        for own, alone in zip(spans, blocks):
            covariance.matrix[own, own] = alone
        covariance.notes.append(
            "Each model that stands apart has the lags and bandwidth of its own series. "
            "Those of all the equations together give the correlations between them."
        )
    return covariance
