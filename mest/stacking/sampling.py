"""Reconcile the groups and weights of the fits with those of the stack."""

from __future__ import annotations

from typing import Any

import numpy as np

from mest._typing import Array
from mest.data.units import Units
from mest.exceptions import DataError
from mest.models.derived import Derived
from mest.stacking import following
from mest.stacking.alignment import proportional
from mest.stacking.fitted import Fitted
from mest.stacking.member import Member


def inherited_groups(members: list[Member], fits: dict[str, Fitted], n: int) -> Array | None:
    """The coarsest groups of a fit that covers all the rows."""
    for name, fitted in fits.items():
        if fitted.has_lost_groups:
            raise DataError(
                f"Model {name!r} was fitted with groups, which a later fit of its model has "
                "replaced. Pass groups= to stack."
            )
    grouped = [
        (member, codes) for member in members if (codes := fits[member.name].clusters) is not None
    ]
    if not grouped:
        return None
    complete = [pair for pair in grouped if pair[0].model.nobs == n]
    if not complete:
        raise DataError(
            f"Model {grouped[0][0].name!r} was fitted with groups, so its rows are not "
            "independent, but it does not cover all the data. Pass groups= to stack."
        )
    member, codes = min(complete, key=lambda pair: pair[1].max())
    own = member.model._units
    labels = (
        np.asarray(own.labels[codes])
        if own.codes is not None and np.array_equal(own.codes, codes)
        else codes
    )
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
    counted = [member for member in members if member.model.freq_weights is not None]
    if not counted:
        return None
    counts = np.full(n, np.nan)
    for member in counted:
        counts[slice(None) if member.positions is None else member.positions] = (
            member.model.freq_weights
        )
    if len(counted) < len(members) or np.isnan(counts).any():
        raise DataError(
            f"Model {counted[0].name!r} has freq_weights, but they do not cover every model and "
            "row. Pass freq_weights= to stack, or refit with var_weights if they do not count "
            "identical rows."
        )
    return counts


def fit_weights(model: Any) -> Array:
    """What a user would call the weights of a fit."""
    parts = (model.weights, getattr(model, "var_weights", None))
    return np.prod(
        [np.ones(model.nobs), *(np.ravel(part) for part in parts if part is not None)], axis=0
    )


def reciprocal(values: Array) -> Array:
    return np.where(values > 0, 1 / np.where(values > 0, values, 1.0), 0.0)


def counts_as_weights(member: Member, weights: Array) -> None:
    """Take a fit's `freq_weights` as sampling weights, if `weights` show that they were."""
    model, counts = member.model, member.model.freq_weights
    if counts is not None and any(
        proportional(held, weights) for held in (counts, counts * fit_weights(model))
    ):
        member.model = model._reweighted(
            counts if model.weights is None else counts * model.weights, None
        )


def reweight(member: Member, weights: Array | None, counts: Array | None) -> str | None:
    """Put a member under the stack's weights, and say so if that changes its estimates."""
    model, own = member.model, member.model.weights
    shared, counts = (
        None if values is None else member.own_rows(values) for values in (weights, counts)
    )
    if model.freq_weights is not None and (counts is None or (counts != model.freq_weights).any()):
        raise DataError(
            f"The freq_weights of model {member.name!r} differ from those of the stack."
        )
    adds_weights = shared is not None and not member.has_stack_weights
    member.weights = own
    if shared is not None and member.has_stack_weights:
        member.weights = reciprocal(shared) * (1.0 if own is None else own)
    if "weights" in member.functions and member.weights is not None:
        member.per_fit_weight = member.per_fit_weight * member.weights
    adds_counts = counts is not None and model.freq_weights is None
    if not (adds_weights or adds_counts):
        return None
    total = own if not adds_weights else shared if own is None else own * shared
    try:
        if isinstance(model, Derived):  # GMM's weight matrix, say, is that of the old weights
            raise DataError("fit it with the same ones.")
        member.model = following.settled(
            following.reweighted(model, total, counts if adds_counts else model.freq_weights)
        )
    except DataError as error:
        raise DataError(
            f"Model {member.name!r} cannot take the stack's weights: {error}"
        ) from error
    member.is_exact = False
    return (
        f"Model {member.name!r} was solved again under the stack's weights, times any of its own."
    )
