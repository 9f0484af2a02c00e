"""Reconcile the groups and weights of the fits with those of the stack."""

import numpy as np

from mest._typing import Array
from mest.data.units import Units
from mest.exceptions import DataError
from mest.fitting.contract import Problem
from mest.fitting.derived import Derived
from mest.stacking.alignment import proportional
from mest.stacking.fitted import Fitted, model_attribute
from mest.stacking.member import Member


def inherited_groups(members: list[Member], fits: dict[str, Fitted], n: int) -> Array | None:
    """The coarsest groups of a fit that covers all the rows."""
    for name, fitted in fits.items():
        if fitted.has_lost_groups:
            raise DataError(
                f"Model {name!r} was fitted with groups, which a later fit of its model has "
                "replaced. Pass groups= to stack."
            )
    grouped = [(m, codes) for m in members if (codes := fits[m.name].clusters) is not None]
    if not grouped:
        return None
    if not (complete := [pair for pair in grouped if pair[0].sample.nobs == n]):
        raise DataError(
            f"Model {grouped[0][0].name!r} was fitted with groups, so its rows are not "
            "independent, but it does not cover all the data. Pass groups= to stack."
        )
    member, codes = min(complete, key=lambda pair: pair[1].max())
    own = member.sample.units
    is_own = own.codes is not None and np.array_equal(own.codes, codes)
    labels = np.asarray(own.labels[codes]) if is_own else codes
    return labels if member.positions is None else labels[np.argsort(member.positions)]


def check_nested(member: Member, clusters: Array | None, units: Units) -> None:
    if clusters is None:
        return
    assert units.codes is not None
    codes = member.own_rows(units.codes)
    unit_of = np.empty(clusters.max() + 1, dtype=int)
    unit_of[clusters] = codes
    if (unit_of[clusters] != codes).any():
        raise DataError(
            f"The stack's groups split the groups that model {member.name!r} was fitted with. "
            "Pass groups= in which each of those lies whole."
        )


def inherited_counts(members: list[Member], n: int) -> Array | None:
    counted = [member for member in members if member.sample.freq_weights is not None]
    if not counted:
        return None
    counts = np.full(n, np.nan)
    for member in counted:
        rows = slice(None) if member.positions is None else member.positions
        counts[rows] = member.sample.freq_weights
    if len(counted) < len(members) or np.isnan(counts).any():
        raise DataError(
            f"Model {counted[0].name!r} has freq_weights, but they do not cover every model and "
            "row. Pass freq_weights= to stack, or refit with var_weights if they do not count "
            "identical rows."
        )
    return counts


def fit_weights(problem: Problem) -> Array:
    """What a user would call the weights of a fit."""
    weights, precisions = problem.sample.weights, model_attribute(problem, "var_weights")
    total = np.ones(problem.sample.nobs) if weights is None else weights
    return total if precisions is None else total * np.ravel(precisions)


def reciprocal(values: Array) -> Array:
    return np.where(values > 0, 1 / np.where(values > 0, values, 1.0), 0.0)


def counts_as_weights(member: Member, weights: Array) -> None:
    """Take a fit's `freq_weights` as sampling weights, if `weights` show that they were."""
    problem, counts = member.problem, member.sample.freq_weights
    candidates = () if counts is None else (counts, counts * fit_weights(problem))
    if any(proportional(held, weights) for held in candidates):
        total = problem.sample.multiplier
        if isinstance(problem, Derived):  # the product is the same, so what it holds stays right
            member.problem = problem.around(problem.inner.reweighted(total, None))
        else:
            member.problem = problem.reweighted(total, None)


def reweight(member: Member, weights: Array | None, counts: Array | None) -> str | None:
    """Put a member under the stack's weights, and say so if that changes its estimates."""
    problem, own, own_counts = member.problem, member.sample.weights, member.sample.freq_weights
    counts = None if counts is None else member.own_rows(counts)
    if own_counts is not None and (counts is None or (counts != own_counts).any()):
        raise DataError(
            f"The freq_weights of model {member.name!r} differ from those of the stack."
        )
    adds_weights = weights is not None and not member.has_stack_weights
    member.weights = own
    if weights is not None and member.has_stack_weights:
        member.weights = member.times(own, reciprocal(weights))
    if "weights" in member.functions and member.weights is not None:
        member.per_fit_weight = member.per_fit_weight * member.weights
    adds_counts = counts is not None and own_counts is None
    if not (adds_weights or adds_counts):
        return None
    total = member.times(own, weights) if adds_weights else own
    try:
        if isinstance(problem, Derived):  # GMM's weight matrix, say, is that of the old weights
            raise DataError("fit it with the same ones.")
        member.problem = problem.reweighted(total, counts if adds_counts else own_counts).settled()
    except DataError as error:
        raise DataError(
            f"Model {member.name!r} cannot take the stack's weights: {error}"
        ) from error
    member.is_exact = False
    return (
        f"Model {member.name!r} was solved again under the stack's weights, times any of its own."
    )
