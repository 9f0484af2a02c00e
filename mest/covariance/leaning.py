"""The directions in which the parameters would be free if one cluster were left out.

That cluster's noise moves the estimates along such a direction and leaves no residual, so the
sandwich omits it from every contrast that the direction changes.
"""

import numpy as np

from mest._typing import Array
from mest.covariance.components import Sandwich
from mest.exceptions import MestError

# Beyond this many, they are fixed effects, whose own breads would cost more than the fit.
_MANY = 60


def free_directions(
    components: Sandwich, labels: Array | str | None, own: Array, sizes: Array
) -> Array:
    """A direction for each column of `own`, a combination of equations in one cluster alone."""
    bread = components.bread
    diagonal = np.sqrt(np.abs(bread.diagonal()))
    is_symmetric = (np.abs(bread - bread.T) <= 1e-6 * np.outer(diagonal, diagonal)).all()
    # For the scores of one objective, a combination of equations is that of their parameters.
    if is_symmetric or own.shape[1] > _MANY:
        return own
    known = components.probed if labels is None else {}
    if (found := known.get("free")) is None:
        try:
            found = _from_breads(components, labels, own * sizes[:, None], sizes)
        except (MestError, np.linalg.LinAlgError):
            found = _through_later_equations(components, own, sizes)
        known["free"] = found
    return found


def _from_breads(
    components: Sandwich, labels: Array | str | None, own: Array, sizes: Array
) -> Array:
    """The null vectors of A − Aᵍ, for each cluster g that has a combination of its own."""
    own, back = own / np.linalg.norm(own, axis=0), components.inverse * sizes
    mixed = own @ np.sqrt(np.arange(2, own.shape[1] + 2)) / sizes
    counts, leverages = components.counts, dict[int, Array]()
    for units, breads, _ in components.terms.blocks():
        positions = np.arange(units.start, units.stop)
        clusters = positions if labels is None else np.asarray(labels)[positions]
        weights = np.ones(len(breads)) if counts is None else counts[units]
        involved = np.abs(mixed @ breads @ back).max(axis=1) * weights > 1e-7
        for cluster in np.unique(clusters[involved]):
            chosen = clusters == cluster
            total = np.tensordot(weights[chosen], breads[chosen], 1) @ back / sizes[:, None]
            leverages[cluster] = leverages.get(cluster, 0.0) + total
    found = []
    for leverage in leverages.values():
        if (its := own[:, (own * (leverage @ own)).sum(axis=0) > 0.5]).size:
            gap = np.eye(len(back)) - leverage + its @ its.T
            found.append(back @ np.linalg.solve(gap, its))
    if not found:
        raise MestError("The units' breads do not show which clusters are fitted exactly.")
    return np.hstack(found)


def _through_later_equations(components: Sandwich, own: Array, sizes: Array) -> Array:
    """Without the units' breads: the equations' own parameters, and whatever builds on them."""
    parts, bread = np.abs(own) * sizes[:, None], components.bread
    taking_part = (parts > 1e-5 * parts.max(axis=0)).any(axis=1)
    solved_together = (bread[taking_part] != 0).any(axis=0) & (bread[:, taking_part] != 0).any(1)
    return components.inverse @ (bread @ own * solved_together[:, None])
