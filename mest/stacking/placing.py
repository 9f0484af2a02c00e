"""Put one fit on the rows of the data, and check it and its `depends` functions against them."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from mest._typing import Array
from mest.data.design import Builder
from mest.exceptions import DataError, listing, warn
from mest.stacking import alignment, holding
from mest.stacking.depends import Dependent
from mest.stacking.designs import Designs
from mest.stacking.dispersion import find_scale
from mest.stacking.fitted import Fitted, model_attribute
from mest.stacking.member import Member
from mest.stacking.probing import record_input
from mest.stacking.reach import Reach
from mest.stacking.recipes import ColumnDesign, Namespace, mentions
from mest.stacking.sampling import counts_as_weights, fit_weights, reciprocal
from mest.stacking.shifts import find_shift
from mest.stacking.weight_fits import ProductOf
from mest.stacking.world import MemberState, World


def place(
    name: str, fitted: Fitted, inputs: Dependent | None, earlier: World, namespace: Namespace
) -> Member:
    member = Member(
        name,
        fitted.problem,
        fitted.names,
        fitted.params,
        alignment.locate(name, fitted, earlier.index),
        inputs=None if inputs is None else replace(inputs, fit=None),
        terms=fitted.terms,
        on_boundary=fitted.on_boundary,
        predictor=fitted.predictor,
        predicts_new_rows=fitted.predicts_new_rows,
        refusal=fitted.refusal,
        find_scale=partial(find_scale, name, fitted),
    )
    member.is_exact = fitted.is_exact and not member.functions
    state = MemberState(member, fitted.params, earlier)
    reads = {role: record_input(state, role).reads for role in member.functions}
    generated = state.generated()
    frame = earlier.data.assign(**generated) if generated else earlier.data
    if generated and (reason := fitted.problem.why_fixed("any")):
        raise DataError(f"The columns of model {name!r} cannot follow other models: {reason}.")
    _match_arrays(member, fitted, frame, namespace)
    if generated or "exog_infl" in fitted.problem.extra_arrays:
        Reach(state, fitted, frame, namespace).follow()
    if earlier.weights is not None:
        counts_as_weights(member, member.own_rows(earlier.weights))
    if "weights" in member.functions:
        _check_weights(state)
    if "offset" in member.functions:
        _check_offset(state)
    member.fitted_inputs = {role: state.own_input(role) for role in member.functions}
    holding.settle(state, reads)
    for role in (role for role, models in reads.items() if not models):
        warn(
            f"{member.who(role)} reads no model, so its values count as known. Work them out from "
            "models[...], not from data or from the fits themselves."
        )
    return member


def _match_arrays(
    member: Member, fitted: Fitted, frame: pd.DataFrame, namespace: Namespace
) -> None:
    """Verify the fit's outcome and design against the data, and keep the way to rebuild them."""
    name, problem, generated = member.name, fitted.problem, member.generated
    recipe: Builder | None = fitted.design
    rows = member.own_rows(frame)
    codes = "\n".join(map(str, fitted.outcome_names))
    left = codes if fitted.formula is None else f"{codes}\n{fitted.formula.partition('~')[0]}"
    member.outcomes = tuple(column for column in frame.columns if mentions(left, column))
    for column in generated:
        if fitted.outcome_names == [column] and problem.endog.ndim == 1:
            computed = rows[column].to_numpy()
            _refuse_unless_reproduced(member, repr(column), computed, problem.endog, rows.index)
    if fitted.outcome is not None:
        alignment.verify_outcome(name, fitted, rows, namespace, generated)
    if fitted.outcome is None or recipe is None:
        alignment.verify_frame(name, fitted, rows, generated)
    if recipe is not None:
        _verify_design(member, recipe, fitted.exog_names, rows)
    elif fitted.columns:
        k = 0 if problem.exog is None else problem.exog.shape[1]
        first = len(fitted.columns) - k
        for j, column in enumerate(fitted.exog_names, start=first):
            if column in generated:
                computed, held = rows[column].to_numpy(), fitted.columns[j][1]
                _refuse_unless_reproduced(member, repr(column), computed, held, rows.index)
                fitted.columns[j] = column, held
        sources = alignment.trace_columns(name, fitted, rows, len(frame))
        member.outcomes += tuple(column for found in sources[:first] for column in found)
        if k:
            recipe = ColumnDesign(sources[-k:], problem.exog, member.positions, len(frame))
    if recipe is not None:
        member.designs = Designs(recipe, frame, member.positions)
    for role in ("offset", "exposure"):
        if (values := model_attribute(problem, role)) is not None:
            member.shifts[role] = find_shift(role, values, frame, member.positions)


def _verify_design(member: Member, recipe: Builder, names: list[str], rows: pd.DataFrame) -> None:
    try:
        rebuilt = recipe.matrix(rows)
    except DataError as error:
        raise DataError(
            f"The formula of model {member.name!r} cannot be evaluated on data: {error}"
        ) from error
    for column, computed, held in zip(names, rebuilt.T, member.problem.exog.T):
        bad = alignment.differs(computed, held)
        if bad.any() and (culprits := [n for n in member.generated if mentions(column, n)]):
            _refuse_unless_reproduced(member, repr(culprits[0]), computed, held, rows.index)
        if bad.any():
            raise alignment.mismatch(member.name, repr(column), rows.index[bad])


def _refuse_unless_reproduced(
    member: Member, what: str, computed: Array, held: Array, index: pd.Index
) -> None:
    bad = alignment.differs(computed, held)
    if bad.any():
        first = int(np.argmax(bad))
        raise DataError(
            f"The function given to depends does not reproduce {what} of model {member.name!r} in "
            f"rows {listing(index[bad])}: it gives {computed[first]:.6g} where the fit has "
            f"{held[first]:.6g}."
        )


def _check_weights(state: MemberState) -> None:
    member, shared = state.member, state.earlier.weights
    computed = state.own_input("weights")
    member.per_fit_weight = reciprocal(computed)
    if isinstance(member.functions["weights"], ProductOf):  # verified when the fit was made
        return
    products = [computed] if shared is None else [computed, computed * member.own_rows(shared)]
    for product in products:
        counts_as_weights(member, product)
    held = fit_weights(member.problem)
    if (computed < 0).any() or not any(alignment.proportional(p, held) for p in products):
        index = member.own_rows(state.earlier.index)
        _refuse_unless_reproduced(member, "the weights", computed, held, index)


def _check_offset(state: MemberState) -> None:
    member, problem = state.member, state.member.problem
    if reason := problem.why_fixed("offset"):
        raise DataError(f"The offset of model {member.name!r} cannot follow others: {reason}.")
    if "offset" not in problem.extra_arrays:
        raise DataError(f"Model {member.name!r} has no offset.")
    computed, index = state.own_input("offset"), member.own_rows(state.earlier.index)
    offset = problem.array("offset")
    if offset is None and "exposure" in member.shifts and computed.any():
        raise DataError(
            f"Model {member.name!r} has an exposure, not an offset. Give the exposure's function "
            "to depends(columns=), under any new name."
        )
    held = np.zeros(problem.sample.nobs) if offset is None else offset
    _refuse_unless_reproduced(member, "the offset", computed, held, index)
