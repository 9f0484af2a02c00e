"""Put one fit on the rows of the data, and check it and its `depends` functions against them."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mest._typing import Array
from mest.exceptions import DataError, did_you_mean, listing
from mest.stacking import alignment
from mest.stacking.depends import Dependent
from mest.stacking.designs import Designs
from mest.stacking.fitted import Fitted
from mest.stacking.member import Member, Models, ModelView
from mest.stacking.recipes import ColumnDesign
from mest.stacking.sampling import counts_as_weights, fit_weights, reciprocal
from mest.stacking.shifts import find_shift


def place(
    name: str,
    fitted: Fitted,
    inputs: Dependent | None,
    earlier: Models,
    shared: Array | None,
    namespace: Any,
) -> Member:
    model, frame = fitted.model, earlier.data
    member = Member(
        name, model, fitted.names, fitted.params, alignment.locate(name, fitted, frame.index)
    )
    member.terms, member.on_boundary = fitted.terms, fitted.on_boundary
    member.is_exact = fitted.is_exact and inputs is None
    member.inputs = None if inputs is None else replace(inputs, fit=None)
    view = ModelView(member, fitted.params, earlier)
    generated = view._generated()
    if inputs is not None:
        _check_inputs(member, fitted, view, shared)
    if shared is not None:
        counts_as_weights(member, member.own_rows(shared))
    frame = frame.assign(**generated) if generated else frame
    rows = frame if member.positions is None else frame.iloc[member.positions]
    recipe = fitted.design
    if fitted.outcome is not None:
        alignment.verify_outcome(name, fitted, rows, namespace)
    if fitted.outcome is None or recipe is None:
        alignment.verify_frame(name, fitted, rows, generated)
    if recipe is not None:
        _verify_design(member, fitted, rows, generated)
    elif fitted.columns:
        k = 0 if model.exog is None else model.exog.shape[1]
        for j, column in enumerate(fitted.exog_names, start=len(fitted.columns) - k):
            if column in generated:
                _refuse_unless_reproduced(
                    member, repr(column), rows[column].to_numpy(), fitted.columns[j][1], rows.index
                )
                fitted.columns[j] = (column, fitted.columns[j][1])
        sources = alignment.trace_columns(name, fitted, rows, len(frame))
        recipe = ColumnDesign(sources[-k:], model.exog, member.positions, len(frame)) if k else None
    if recipe is not None:
        member.designs = Designs(recipe, frame, member.positions)
    for role in ("offset", "exposure"):
        if getattr(model, role, None) is not None:
            member.shifts[role] = find_shift(role, getattr(model, role), frame, member.positions)
    return member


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
        if bad.any() and (culprits := [name for name in generated if name in column]):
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


def _check_inputs(member: Member, fitted: Fitted, view: ModelView, shared: Array | None) -> None:
    inputs, model = member.inputs, member.model
    assert inputs is not None
    index = member.own_rows(view._earlier.data.index)
    if ((inputs.columns or inputs.offset) and not model._follows_exog) or (
        inputs.weights and not model._follows_weights
    ):
        raise DataError(
            f"Model {member.name!r} is of a kind whose inputs cannot follow other models."
        )
    for column in inputs.columns:
        if not any(column in name for name in fitted.exog_names) or (
            fitted.design is None and column not in fitted.exog_names
        ):
            raise DataError(
                f"Model {member.name!r} has no regressor "
                f"{column!r}.{did_you_mean(column, fitted.exog_names)}"
            )
    if inputs.weights is not None:
        computed = member.own_rows(view._input("weights", inputs.weights))
        factors = [1.0] if shared is None else [1.0, member.own_rows(shared)]
        for factor in factors:
            counts_as_weights(member, computed * factor)
        held = fit_weights(member.model)
        if all(alignment.differs(computed * factor, held).any() for factor in factors):
            _refuse_unless_reproduced(member, "the weights", computed, held, index)
        if shared is not None:
            leaves_them_out = not alignment.differs(computed * factors[1], held).any()
            member.has_stack_weights = leaves_them_out or _reads_weights(view, shared, computed)
        member.per_fit_weight = reciprocal(computed)
    if inputs.offset is not None:
        if "offset" not in model.extra_arrays:
            raise DataError(f"Model {member.name!r} has no offset.")
        held = np.zeros(model.nobs) if model.offset is None else model.offset
        _refuse_unless_reproduced(
            member, "the offset", member.own_rows(view._generated_offset()), held, index
        )


def _reads_weights(view: ModelView, shared: Array, computed: Array) -> bool:
    """Whether the function for a fit's weights multiplies by a column of the stack's weights."""
    member, earlier = view._member, view._earlier
    assert member.inputs is not None and member.inputs.weights is not None
    for column in alignment.matching_columns(shared, earlier.data):
        doubled = earlier.data.copy(deep=False)
        doubled[column] = 2 * shared
        result = np.asarray(member.inputs.weights(earlier, doubled), dtype=float)
        if not alignment.differs(
            member.own_rows(result) if len(result) == len(shared) else result, 2 * computed
        ).any():
            return True
    return False
