"""Which equations determine which parameters, whatever their order and scale.

A restricted fit has fewer parameters than equations, so it must choose what to solve. Any choice
that is well conditioned gives a valid test. The familiar tests come from one: where the equations
are the gradient of an objective, row by row, the restricted fit is that objective's optimum.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mest._typing import Array
from mest.fitting.equations import Point
from mest.fitting.evaluation import Evaluation
from mest.fitting.unit_terms import ModelTerms
from mest.solvers.linear import invert

# Finite differences of single rows are good to about this share of their size.
_SAME = 1e-6
_TAGS = 4


class Roles(NamedTuple):
    """For each parameter, the combination of the equations that stands for its gradient.

    Attributes:
        own: (k, q), the multiple of its own equation, for a parameter that has one.
        shared: (k, q), a mask of the equations from which any other takes GMM's combination.
        weight: (q, q), GMM's weight matrix for that.
        follows: (k, k), whether one parameter's equations hold the other.
        solves: (k, q), a mask of the equations that are solved together with each parameter.
    """

    own: Array
    shared: Array
    weight: Array
    follows: Array
    solves: Array

    def combinations(self, jacobian: Array) -> Array:
        if not self.shared.any():
            return self.own
        return self.own + np.where(self.shared, jacobian.T, 0.0) @ self.weight

    def upstream(self, chosen: Array) -> Array:
        """A mask of some parameters and of all that they build on."""
        while (wider := chosen | self.follows[chosen].any(axis=0)).sum() > chosen.sum():
            chosen = wider
        return chosen


def find_roles(point: Point, terms: ModelTerms, errors: Array, constant: Array) -> Roles:
    """At the estimates, whose scales are `errors`. No parameter is given a `constant` equation."""
    problem, (q, k) = point.provider.problem, point.jacobian.shape
    every, together = np.ones((k, q), dtype=bool), np.ones((k, k), dtype=bool)
    if problem.traits.overidentified:
        if (weight := problem.first_step_weight()) is not None and np.shape(weight) == (q, q):
            return Roles(np.zeros((k, q)), every, np.asarray(weight, dtype=float), together, every)
    elif problem.traits.analytic:  # mest's own equations come in the order of their parameters
        own = np.diag(np.where(point.jacobian.diagonal() > 0, 1.0, -1.0) * ~constant)
        return Roles(own, ~every, np.zeros((q, q)), together, every)
    return _from_rows(point, _Slopes.of(terms, errors), errors, constant)


class _Slopes(NamedTuple):
    """How the derivative of each equation in each parameter varies over the rows. All are (q, k).

    Attributes:
        one_sign: Whether it has the same sign in every row.
        steady: If it is the same number wherever it is not zero, the share of those rows.
        by_row, by_unit: With a last axis: its sums under random weights, which are proportional
            for two derivatives only if the rows are, or the units.
    """

    nonzero: Array
    one_sign: Array
    steady: Array
    by_row: Array
    by_unit: Array

    @classmethod
    def of(cls, terms: ModelTerms, errors: Array) -> _Slopes:
        sample, shape = terms.problem.sample, terms.differentiation.jacobian.shape
        weights, codes, rng = sample.row_weights, sample.units.codes, np.random.default_rng(0)
        tags = rng.normal(size=(_TAGS, sample.nobs))
        unit_tags = tags if codes is None else rng.normal(size=(_TAGS, len(sample.units)))[:, codes]
        derivatives, piece = terms.row_jacobians()
        total, size, squares, largest = np.zeros((4, *shape))
        by_row, by_unit = np.zeros((2, *shape, _TAGS))
        present = np.flatnonzero(weights > 0)
        for rows in np.array_split(
            present, min(1 + len(present) * total.size // piece, len(present))
        ):
            slopes, own = derivatives(rows), weights[rows]
            total += np.tensordot(own, slopes, 1)
            size += np.tensordot(own, np.abs(slopes), 1)
            squares += np.tensordot(own, slopes * slopes, 1)
            largest = np.maximum(largest, np.abs(slopes).max(axis=0))
            by_row += np.tensordot(slopes, tags[:, rows] * own, (0, 1))
            by_unit += np.tensordot(slopes, unit_tags[:, rows] * own, (0, 1))
        nonzero = size * errors > 1e-9 * (size @ errors)[:, None]
        is_steady = nonzero & (squares >= (1 - _SAME) * largest * size)
        one_sign = nonzero & (np.abs(total) >= (1 - _SAME) * size)
        share = np.where(is_steady & one_sign, size / (largest * weights.sum()), 0.0)
        return cls(nonzero, one_sign, share.round(6), by_row, by_unit)


def _mirrored(sums: Array, nonzero: Array) -> tuple[Array, Array, Array, Array]:
    """Each (a, i, b, j) with ∂ψₐ/∂θⱼ ∝ ∂ψ_b/∂θᵢ, as if a were θᵢ's gradient and b were θⱼ's."""
    from scipy.spatial import KDTree

    equations, params = np.nonzero(nonzero & (sums[..., 0] != 0))
    kept = sums[equations, params]
    directions = kept / (np.linalg.norm(kept, axis=1) * np.sign(kept[:, 0]))[:, None]
    pairs = KDTree(directions).query_pairs(_SAME, output_type="ndarray")
    one, other = np.concatenate([pairs, pairs[:, ::-1]]).T
    apart = (equations[one] != equations[other]) & (params[one] != params[other])
    one, other = one[apart], other[apart]
    return equations[one], params[other], equations[other], params[one]


def _assign(slopes: _Slopes, strength: Array) -> tuple[Array, Array]:
    """Each parameter's equation, and (k, k) the ratios of their scales that symmetry reveals.

    Each kind of evidence only breaks the ties of the one before. The last, the product of the
    derivatives, is enough for a concave objective, but would be misled by a weak instrument.
    """
    from scipy.optimize import linear_sum_assignment

    mirrors = [(sums, _mirrored(sums, slopes.nonzero)) for sums in (slopes.by_unit, slopes.by_row)]
    symmetry = np.zeros(strength.shape)
    for rank, (_, (a, i, b, j)) in enumerate(mirrors):
        np.maximum.at(symmetry, (a, i), 1 + 2 * rank + slopes.steady[b, j])
    merit = 1e10 * symmetry + 1e7 * slopes.steady + 1e3 * slopes.one_sign
    merit += np.log(np.maximum(strength, 1e-100))
    chosen = linear_sum_assignment(np.where(slopes.nonzero, merit, -1e13).T, maximize=True)[1]
    ratios = np.zeros((len(chosen), len(chosen)))
    for sums, (a, i, b, j) in mirrors:
        a, i, b, j = (part[(chosen[i] == a) & (chosen[j] == b)] for part in (a, i, b, j))
        ratios[i, j] = (sums[a, j] * sums[b, i]).sum(axis=1) / (sums[b, i] ** 2).sum(axis=1)
    return chosen, ratios


def _scales(ratios: Array, dispersions: Array) -> Array:
    """What makes the equations one gradient. Unrelated ones are weighted by their precision."""
    scales = np.zeros(len(ratios))
    for first in range(len(ratios)):
        if scales[first]:
            continue
        scales[first], related = 1.0, [first]
        for i in related:  # it grows on the way
            found = np.flatnonzero((ratios[i] != 0) & (scales == 0))
            scales[found] = scales[i] * ratios[i, found]
            related.extend(found)
        scales[related] /= np.mean(scales[related] * dispersions[related])
    return scales


def _from_rows(point: Point, slopes: _Slopes, errors: Array, constant: Array) -> Roles:
    from scipy.sparse.csgraph import connected_components

    jacobian, problem = point.jacobian, point.provider.problem
    (q, k), params = jacobian.shape, np.arange(jacobian.shape[1])
    noise = point.spread + 1e-6 * np.abs(jacobian) @ errors
    chosen, ratios = _assign(slopes, np.abs(jacobian) * errors / noise[:, None])
    follows = slopes.nonzero[chosen] | (q > k)
    blocks = connected_components(follows, connection="strong")[1]
    block_of_equation = np.zeros(q, dtype=int)
    block_of_equation[chosen] = blocks
    solves = blocks[:, None] == block_of_equation

    # Rows, not units, so that few clusters still give a weight. It bears only on efficiency.
    rows, counts = Evaluation(problem, point.params).rows / noise, problem.sample.square_multiplier
    meat = (rows.T if counts is None else rows.T * counts) @ rows
    meat *= (block_of_equation[:, None] == block_of_equation) * np.outer(~constant, ~constant)
    np.fill_diagonal(meat, 1 + 1e-8)  # some combination may be constant
    weight = invert(meat).matrix / np.outer(noise, noise)

    diagonal, within = jacobian[chosen, params], jacobian.T * solves
    has_own = ratios.any(axis=1) | (slopes.steady[chosen, params] > 0)
    # A mixture of equations may keep one sign by chance. So that counts only for an equation with
    # most of the information, and where no other parameter could be confounded with its own.
    share = (diagonal / noise[chosen]) ** 2 / (within @ weight * within).sum(axis=1)
    one_sign = slopes.one_sign.T & solves
    is_likely = one_sign[params, chosen] & (one_sign.sum(axis=1) == 1) & (share > 0.8)
    is_safe = (np.bincount(blocks) <= 2) | (np.bincount(blocks, ~has_own & ~is_likely) == 0)
    has_own |= is_likely & is_safe[blocks]
    has_own &= ~constant[chosen] & (diagonal != 0)
    own = np.zeros((k, q))
    own[has_own, chosen[has_own]] = _scales(
        ratios[np.ix_(has_own, has_own)], (noise[chosen] ** 2 / diagonal)[has_own]
    )
    return Roles(own, solves & ~has_own[:, None] & ~constant, weight, follows, solves)
