"""`stack`: check the fits against the data and against each other, and join them."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mest._typing import Array
from mest.data.columns import as_floats, as_frame
from mest.data.formula import caller_namespace
from mest.data.rows import Rows
from mest.data.tables import clean_frame
from mest.exceptions import DataError, did_you_mean, listing
from mest.models.base import EstimatingEquationModel
from mest.results.results import EstimatingEquationResults
from mest.stacking import alignment
from mest.stacking.depends import Dependent
from mest.stacking.designs import Designs
from mest.stacking.fitted import Fitted, from_mest
from mest.stacking.member import Member, Models, ModelView, Shift
from mest.stacking.model import Stack
from mest.stacking.recipes import ColumnDesign
from mest.stacking.sampling import (
    check_nested,
    fit_weights,
    inherited_counts,
    inherited_groups,
    reweight,
)
from mest.stacking.statsmodels_fits import from_statsmodels


def stack(
    models: Mapping[str, Any],
    data: Any = None,
    psi: Callable[..., Any] | None = None,
    param_names: Sequence[str] | None = None,
    *,
    groups: Any = None,
    weights: Any = None,
    freq_weights: Any = None,
) -> EstimatingEquationModel:
    """Join fitted models, and a target that uses them, into one model.

    Its parameters are `name.param` for each model in order, then the target's.

    Args:
        models: Fits of statsmodels or mest by name, or such fits wrapped in `depends`.
        data: The table whose rows the models were fitted to. Needed with `psi` or `depends`.
        psi: The target's equations, `psi(params, models, data)`. Without it the stack gives the
            joint covariance of the models.
        param_names: The names of the target's parameters.
        groups: The independent units, as a column name or an array. By default, those of a fit.
        weights: Sampling weights for every equation. A fit that has them is not weighted twice.
        freq_weights: Counts of identical rows. By default, those that all the fits share.

    Raises:
        DataError: If a fit is unsupported, does not solve its equations, or does not match `data`.
    """
    _check_arguments(models, data, psi, param_names)
    namespace = caller_namespace()
    inputs = {
        name: given if isinstance(given, Dependent) else None for name, given in models.items()
    }
    fits = {
        name: _describe(name, getattr(inputs[name], "fit", given), namespace)
        for name, given in models.items()
    }
    frame = alignment.data_from_fits(fits) if data is None else as_frame(data)
    rows, frame = Rows(frame.index, frame=frame), clean_frame(frame)
    members, views = [], Models(frame, list(models))
    for name, fitted in fits.items():
        with np.errstate(all="ignore"):
            members.append(_place(name, fitted, inputs[name], views, namespace))
        views = views.extended(members[-1], fitted.params)

    given = {"groups": groups, "weights": weights, "freq_weights": freq_weights}
    aligned = {
        name: rows.select(values, name) for name, values in given.items() if values is not None
    }
    if groups is None:
        aligned["groups"] = inherited_groups(members, fits, len(frame))
    if freq_weights is None:
        aligned["freq_weights"] = inherited_counts(members, len(frame))
    model = Stack(pd.Series(0.0, index=frame.index), **aligned)
    for member in members:
        check_nested(member, fits[member.name].clusters, model._units)
    notes = [reweight(member, model.weights, model.freq_weights) for member in members]
    model._rows, model._frame, model._members, model._notes = (
        rows,
        frame,
        members,
        tuple(filter(None, notes)),
    )
    model._dependent = tuple(
        (name, fitted.dependence) for name, fitted in fits.items() if fitted.dependence
    )
    model._target = psi
    model._target_names = [param_names] if isinstance(param_names, str) else list(param_names or ())
    model._name_parameters()
    return model


def _describe(name: str, fit: Any, namespace: Any) -> Fitted:
    if isinstance(fit, EstimatingEquationResults):
        return from_mest(name, fit)
    return from_statsmodels(name, fit, namespace)


def _check_arguments(models: Any, data: Any, psi: Any, param_names: Any) -> None:
    if (
        not isinstance(models, Mapping)
        or not models
        or not all(isinstance(n, str) and n for n in models)
    ):
        raise DataError("models must be a dict from names to fits, such as {'e': propensity_fit}.")
    if psi is not None and not callable(psi):
        raise DataError("psi must be a function psi(params, models, data).")
    if (psi is None) != (param_names is None or not len(param_names)):
        raise DataError("Give the target's psi and its param_names together.")


def _place(
    name: str, fitted: Fitted, inputs: Dependent | None, earlier: Models, namespace: Any
) -> Member:
    model, frame = fitted.model, earlier.data
    member = Member(
        name, model, fitted.names, fitted.params, alignment.locate(name, fitted, frame.index)
    )
    member.terms, member.on_boundary, member.is_exact = (
        fitted.terms,
        fitted.on_boundary,
        fitted.is_exact and inputs is None,
    )
    member.inputs = None if inputs is None else replace(inputs, fit=None)
    view = ModelView(member, fitted.params, earlier)
    generated = view._generated()
    if inputs is not None:
        _check_inputs(member, fitted, view)
    frame = frame.assign(**generated) if generated else frame
    rows = frame if member.positions is None else frame.iloc[member.positions]
    recipe = fitted.design
    if fitted.outcome is not None:
        alignment.verify_outcome(name, fitted, rows, namespace)
    else:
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
        member.designs = Designs(recipe, frame)
    for role in ("offset", "exposure"):
        if getattr(model, role, None) is not None:
            member.shifts[role] = _find_shift(member, getattr(model, role), frame, rows)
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


def _check_inputs(member: Member, fitted: Fitted, view: ModelView) -> None:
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
        counts = model.freq_weights
        if (
            counts is not None
            and not alignment.differs(computed, counts * fit_weights(model)).any()
        ):
            member.model = model = model._reweighted(
                counts if model.weights is None else counts * model.weights, None
            )
        _refuse_unless_reproduced(member, "the weights", computed, fit_weights(model), index)
    if inputs.offset is not None:
        if "offset" not in model.extra_arrays:
            raise DataError(f"Model {member.name!r} has no offset.")
        held = np.zeros(model.nobs) if model.offset is None else model.offset
        _refuse_unless_reproduced(
            member, "the offset", member.own_rows(view._generated_offset()), held, index
        )


def _find_shift(member: Member, values: Array, frame: pd.DataFrame, rows: pd.DataFrame) -> Shift:
    """An offset is known only on the fit's rows, unless it is a column or a column's log."""
    if np.ptp(values) == 0:
        return Shift(np.full(len(frame), values[0]))
    for is_logged, target in ((False, values), (True, np.exp(values))):
        columns = alignment.matching_columns(target, rows)
        found = [as_floats(frame[column], "data") for column in columns]
        if found and not any(alignment.differs(other, found[0]).any() for other in found):
            return Shift(np.log(found[0]) if is_logged else found[0], columns[0], is_logged)
    return Shift(member.on_all_rows(values, len(frame), np.nan))
