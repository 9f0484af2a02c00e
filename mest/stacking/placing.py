"""Put one fit on the rows of the data, and check it and its `depends` functions against them."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mest._typing import Array
from mest.exceptions import DataError, listing, warn
from mest.stacking import alignment, following, holding
from mest.stacking.depends import Dependent
from mest.stacking.designs import Designs
from mest.stacking.dispersion import find_scale
from mest.stacking.fitted import Fitted
from mest.stacking.member import Member
from mest.stacking.probing import record_input
from mest.stacking.reach import Reach
from mest.stacking.recipes import ColumnDesign, mentions
from mest.stacking.sampling import counts_as_weights, fit_weights, reciprocal
from mest.stacking.shifts import find_shift
from mest.stacking.views import Models, ModelView


def place(
    name: str, fitted: Fitted, inputs: Dependent | None, earlier: Models, namespace: Any
) -> Member:
    member = Member(
        name,
        fitted.model,
        fitted.names,
        fitted.params,
        alignment.locate(name, fitted, earlier.index),
        inputs=None if inputs is None else replace(inputs, fit=None),
        terms=fitted.terms,
        on_boundary=fitted.on_boundary,
        kept=(),
        predictor=fitted.predictor,
        predicts_new_rows=fitted.predicts_new_rows,
        refusal=fitted.refusal,
        find_scale=partial(find_scale, name, fitted),
    )
    member.is_exact = fitted.is_exact and not member.functions
    view = ModelView(member, fitted.params, earlier)
    reads = {role: record_input(view, role).reads for role in member.functions}
    generated = view._generated()
    frame = earlier.data.assign(**generated) if generated else earlier.data
    if generated and (reason := following.why_not(fitted.model, "any")):
        raise DataError(f"The columns of model {name!r} cannot follow other models: {reason}.")
    _match_arrays(member, fitted, frame, namespace)
    if generated or "exog_infl" in fitted.model.extra_arrays:
        Reach(view, fitted, frame, namespace).follow()
    if earlier.weights is not None:
        counts_as_weights(member, member.own_rows(earlier.weights))
    if "weights" in member.functions:
        _check_weights(view)
    if "offset" in member.functions:
        _check_offset(view)
    member.fitted_inputs = {role: member.own_rows(view._input(role)) for role in member.functions}
    holding.settle(view, reads)
    for role in (role for role, models in reads.items() if not models):
        warn(
            f"The function for {role} of model {name!r} reads no model, so its values count as "
            "known. Work them out from models[...], not from data or from the fits themselves."
        )
    return member


def _match_arrays(member: Member, fitted: Fitted, frame: pd.DataFrame, namespace: Any) -> None:
    """Verify the fit's outcome and design against the data, and keep the way to rebuild them."""
    name, model, generated, recipe = member.name, fitted.model, member.generated, fitted.design
    rows = frame if member.positions is None else frame.iloc[member.positions]
    codes = "\n".join(map(str, fitted.outcome_names))
    left = codes if fitted.formula is None else f"{codes}\n{fitted.formula.partition('~')[0]}"
    member.outcomes = tuple(column for column in frame.columns if mentions(left, column))
    for column in generated:
        if fitted.outcome_names == [column] and model.endog.ndim == 1:
            computed = rows[column].to_numpy()
            _refuse_unless_reproduced(member, repr(column), computed, model.endog, rows.index)
    if fitted.outcome is not None:
        alignment.verify_outcome(name, fitted, rows, namespace, generated)
    if fitted.outcome is None or recipe is None:
        alignment.verify_frame(name, fitted, rows, generated)
    if recipe is not None:
        _verify_design(member, fitted, rows, generated)
    elif fitted.columns:
        k = 0 if model.exog is None else model.exog.shape[1]
        first = len(fitted.columns) - k
        for j, column in enumerate(fitted.exog_names, start=first):
            if column in generated:
                _refuse_unless_reproduced(
                    member, repr(column), rows[column].to_numpy(), fitted.columns[j][1], rows.index
                )
                fitted.columns[j] = (column, fitted.columns[j][1])
        sources = alignment.trace_columns(name, fitted, rows, len(frame))
        member.outcomes += tuple(column for found in sources[:first] for column in found)
        recipe = ColumnDesign(sources[-k:], model.exog, member.positions, len(frame)) if k else None
    if recipe is not None:
        member.designs = Designs(recipe, frame, member.positions)
    for role in ("offset", "exposure"):
        if getattr(model, role, None) is not None:
            member.shifts[role] = find_shift(role, getattr(model, role), frame, member.positions)


def _verify_design(
    member: Member, fitted: Fitted, rows: pd.DataFrame, generated: dict[str, Any]
) -> None:
    try:
        rebuilt = fitted.design.matrix(rows)
    except DataError as error:
        raise DataError(
            f"The formula of model {member.name!r} cannot be evaluated on data: {error}"
        ) from error
    for j, column in enumerate(fitted.exog_names):
        bad = alignment.differs(rebuilt[:, j], fitted.model.exog[:, j])
        if bad.any() and (culprits := [name for name in generated if mentions(column, name)]):
            _refuse_unless_reproduced(
                member, repr(culprits[0]), rebuilt[:, j], fitted.model.exog[:, j], rows.index
            )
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


def _check_weights(view: ModelView) -> None:
    member, shared = view._member, view._earlier.weights
    computed = member.own_rows(view._input("weights"))
    products = [computed] if shared is None else [computed, computed * member.own_rows(shared)]
    for product in products:
        counts_as_weights(member, product)
    held = fit_weights(member.model)
    if (computed < 0).any() or not any(alignment.proportional(p, held) for p in products):
        index = member.own_rows(view._earlier.index)
        _refuse_unless_reproduced(member, "the weights", computed, held, index)
    member.per_fit_weight = reciprocal(computed)


def _check_offset(view: ModelView) -> None:
    member, model = view._member, view._member.model
    if reason := following.why_not(model, "offset"):
        raise DataError(f"The offset of model {member.name!r} cannot follow others: {reason}.")
    if "offset" not in model.extra_arrays:
        raise DataError(f"Model {member.name!r} has no offset.")
    computed, index = member.own_rows(view._input("offset")), member.own_rows(view._earlier.index)
    if model.offset is None and "exposure" in member.shifts and computed.any():
        raise DataError(
            f"Model {member.name!r} has an exposure, not an offset. Give the exposure's function "
            "to depends(columns=), under any new name."
        )
    held = np.zeros(model.nobs) if model.offset is None else model.offset
    _refuse_unless_reproduced(member, "the offset", computed, held, index)
