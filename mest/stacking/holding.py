"""Which generated inputs overrides leave as they are.

A control function must stay and a clever covariate must move, yet both are made of a treatment and
its problem. So no shape decides: see `Member.holds`. Knowing a residual only spares a warning.
"""

from collections.abc import Iterator

import numpy as np

from mest._typing import Array
from mest.fitting.contract import Problem
from mest.fitting.evaluation import psi_table
from mest.stacking.alignment import is_function_of, proportional
from mest.stacking.member import Member
from mest.stacking.world import MemberState


def settle(state: MemberState, reads: dict[str, set[str]]) -> None:
    """Fill in `kept` and `residuals`, given the models that each function reads."""
    member, earlier = state.member, state.earlier
    roles = {name: repr(name) for name in member.generated if member.has_regressor(name)}
    values = {name: state.input(role) for name, role in roles.items()}
    residuals = [
        values[name]
        for name, role in roles.items()
        if any(is_residual(values[name], earlier[first]) for first in reads[role])
        if _has_own_term(values[name], member)
    ]
    member.residuals = tuple(
        name
        for name, own in values.items()
        if any(own is other or is_function_of(own, other) for other in residuals)
    )
    roles = {name: repr(name) for name in member.generated}
    roles |= {"offset": "offset"} if "offset" in member.functions else {}
    modelled = {n for n, s in earlier.items() if any(map(member.has_regressor, s.member.outcomes))}
    member.kept = tuple(name for name, role in roles.items() if reads[role] & modelled)


def _has_own_term(values: Array, member: Member) -> bool:
    """A residual that is only in products, as in A-learning, is a centred treatment."""
    own, exog = member.own_rows(values)[:2000], member.problem.exog
    columns = () if exog is None else exog[:2000].T
    return any(proportional(own, column) or is_function_of(column, own) for column in columns)


def is_residual(values: Array, first: MemberState) -> bool:
    """Whether values on the stack's rows are a model's plain or generalised residuals."""
    own = first.member.own_rows(values)
    known = np.isfinite(own)
    candidates = _residuals(first.with_arrays(), first.params, own)
    return any(proportional(own[known], residuals[known]) for residuals in candidates)


def _residuals(problem: Problem, params: Array, candidate: Array) -> Iterator[Array]:
    """A model's plain and generalised residuals, and the candidate if it only rescales them."""
    try:
        residuals = (problem.endog - problem.predictor()(params)).reshape(problem.sample.nobs, -1).T
    except Exception:  # not every model predicts its outcome
        residuals = np.empty((0, problem.sample.nobs))
    yield from residuals
    is_continuous = len(residuals) == 1 and len(np.unique(problem.endog[:100])) > 2
    if is_continuous and is_function_of(candidate[:2000], residuals[0][:2000], turns=0):
        yield candidate
    if problem.exog is not None and problem.exog.shape[1]:
        j, rows = int(np.argmax(np.count_nonzero(problem.exog, axis=0))), psi_table(problem, params)
        if len(rows) == problem.sample.nobs and j < rows.shape[1]:
            yield rows[:, j] / problem.exog[:, j]
