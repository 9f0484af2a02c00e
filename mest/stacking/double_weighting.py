"""Decide whether the stack's weights are already a factor of a fit's, or ask."""

from collections.abc import Hashable
from typing import cast

import numpy as np

from mest._typing import Array
from mest.exceptions import DataError
from mest.stacking.alignment import matching_columns, numeric_columns, proportional
from mest.stacking.fitted import model_attribute
from mest.stacking.member import Member
from mest.stacking.model import JointProblem
from mest.stacking.probing import Recording, record_input
from mest.stacking.sampling import fit_weights, reciprocal
from mest.stacking.weighted import Joining
from mest.stacking.world import MemberState

Columns = list[tuple[Hashable, Array]]


def has_stack_weights(state: MemberState, codes: Array | None, joining: Joining | None) -> bool:
    """`joining` is that of the stack's weights, if they were estimated."""
    member, weights = state.member, state.earlier.weights
    said = None if member.inputs is None else member.inputs.has_stack_weights
    if weights is None:
        if said:
            raise DataError(
                f"Model {member.name!r} is said to have the stack's weights, but there are none. "
                "Pass weights= to stack."
            )
        return False
    problem, shared = member.problem, member.own_rows(weights)
    held = fit_weights(problem)
    if said and np.ptp(held) == 0 < np.ptp(shared):
        raise DataError(f"Model {member.name!r} is said to have the stack's weights, but has none.")
    if said is not None:
        return bool(said)
    if np.ptp(shared) == 0 or np.ptp(held) == 0:
        found: bool | None = np.ptp(shared) == 0
    elif problem.sample.estimated is not None:
        found = _in_product(state, shared, joining)
    elif "weights" in member.functions:
        computed = state.own_input("weights")
        found = proportional(computed * shared, held) or _in_function(state, weights, codes)
    else:
        parts = (held, problem.sample.weights, model_attribute(problem, "var_weights"))
        found = any(p is not None and proportional(np.ravel(p), shared) for p in parts)
        found = found or _in_values(held, shared, _own_columns(state))
    if found is None:
        raise DataError(
            f"Model {member.name!r} has weights of its own, and it cannot be told whether the "
            "stack's are a factor of them. Wrap it in mest.depends(fit, has_stack_weights=True) "
            "if they are, or False to have it solved again under the product."
        )
    if not found and isinstance(problem, JointProblem) and any(map(_is_weighted, problem.members)):
        raise DataError(
            f"Model {member.name!r} is a stack of weighted fits, which may have the stack's "
            "weights already. Give it the same weights=."
        )
    return found


def _in_product(state: MemberState, shared: Array, joining: Joining | None) -> bool | None:
    """For a fit under estimated weights, whose factors are known for what they are."""
    member, own = state.member, state.member.sample.estimated
    held, unfollowed = cast(Array, member.sample.weights), member.per_fit_weight
    rest = held if unfollowed is None else held * unfollowed
    is_factor = proportional(rest[rest > 0], shared[rest > 0])
    if joining is not None and joining.factors[0].is_among(own.factors):
        return is_factor or not joining.has_known or None
    if is_factor:
        return True
    if proportional(held, shared):
        raise DataError(
            f"The stack's weights are the plain values of those that model {member.name!r} "
            "estimates. Give the stack the same weights= as that model."
        )
    found = _in_values(held, shared, _own_columns(state))
    return found or (None if own.has_known else found)


def _is_weighted(member: Member) -> bool:
    """Whether a member of a nested stack was fitted on its own, with weights."""
    return member.start is not None and np.ptp(fit_weights(member.problem)) > 0


def _own_columns(state: MemberState) -> Columns:
    return [(name, state.member.own_rows(c)) for name, c in numeric_columns(state.earlier.data)]


def _in_values(held: Array, shared: Array, columns: Columns) -> bool | None:
    """Whether known weights have the stack's as a factor; None if that cannot be told."""
    if proportional(held, shared):
        return True
    if np.ptp(held) <= 1e-9 * held.max() or (held[shared == 0] > 0).any():
        return False
    rows = (held > 0) & (shared > 0)
    columns, rest = [(name, c[rows]) for name, c in columns], (held * reciprocal(shared))[rows]
    if np.ptp(shared[rows]) == 0:
        return True  # they only mark the rows that count
    is_product = any(matching_columns(part, columns, rescaled=True) for part in (rest, 1 / rest))
    is_factor = bool(matching_columns((held * shared)[rows], columns, rescaled=True))
    if is_product != is_factor:
        return is_product
    # As a factor they would give a slope of one. Only weights that show no sign of them pass.
    x, y = (np.log(values[rows]) - np.log(values[rows]).mean() for values in (shared, held))
    slope = x @ y / (x @ x)
    error = np.linalg.norm(x * (y - slope * x)) / (x @ x)
    return False if abs(slope) < 3 * error < 0.9 * (1 - slope) else None


def _in_function(state: MemberState, weights: Array, codes: Array | None) -> bool | None:
    """Whether the function for a fit's weights multiplies by the stack's."""
    member, recording = state.member, record_input(state, "weights")
    rows = member.own_rows(np.arange(len(recording.data)))
    shared, columns = weights[rows], _own_columns(state)
    if (recording.result[rows][shared == 0] > 0).any():
        return False
    # The known weights that it multiplies by: columns of the data, and arrays from outside it.
    known = np.ones(len(rows))
    for name, column in columns:
        is_copy = proportional(column, shared)
        if not is_copy and (not (column >= 0).all() or np.isin(column, (0, 1)).all()):
            continue
        power = recording.power_of(name, rows)[0]
        if is_copy and np.isnan(power):
            return None
        if power in (1, -1):
            known = known * (column if power == 1 else reciprocal(column))
    if found := _in_values(known, shared, columns):
        return found
    outside = _from_outside(recording, weights, codes, rows)
    if outside is None:
        return _in_values(recording.result[rows], shared, columns)
    return outside or found


def _from_outside(
    recording: Recording, weights: Array, codes: Array | None, rows: Array
) -> bool | None:
    """Whether it takes the stack's weights from outside `data`; None if it takes other rows."""
    if (reordered := recording.reordered(codes)) is None:
        return None
    order, result = reordered
    used = np.isin(order, rows) & np.isfinite(result)
    before = recording.result[order]
    with np.errstate(all="ignore"):
        for is_factor, expected in ((False, before), (True, before * weights / weights[order])):
            known = used & np.isfinite(expected)
            if proportional(result[known], expected[known]):
                return is_factor
    return None
