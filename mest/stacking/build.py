"""`stack`: check the fits against the data and against each other, and join them."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mest.data.columns import as_floats, as_frame
from mest.data.formula import caller_namespace
from mest.data.rows import Rows
from mest.data.tables import clean_frame
from mest.exceptions import DataError
from mest.models.base import EstimatingEquationModel
from mest.results.results import EstimatingEquationResults
from mest.stacking import alignment
from mest.stacking.depends import Dependent
from mest.stacking.fitted import Fitted, from_mest
from mest.stacking.member import Models
from mest.stacking.model import Stack
from mest.stacking.placing import place
from mest.stacking.sampling import (
    check_nested,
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
    given = {"groups": groups, "weights": weights, "freq_weights": freq_weights}
    aligned = {name: rows.select(v, name) for name, v in given.items() if v is not None}
    shared = None if weights is None else as_floats(aligned["weights"], "weights").ravel()
    members, views = [], Models(frame, list(models))
    for name, fitted in fits.items():
        with np.errstate(all="ignore"):
            members.append(place(name, fitted, inputs[name], views, shared, namespace))
        views = views.extended(members[-1], fitted.params)
    if groups is None:
        aligned["groups"] = inherited_groups(members, fits, len(frame))
    if freq_weights is None:
        aligned["freq_weights"] = inherited_counts(members, len(frame))
    model = Stack(pd.Series(0.0, index=frame.index), **aligned)
    for member in members:
        check_nested(member, fits[member.name].clusters, model._units)
    notes = [reweight(member, model.weights, model.freq_weights) for member in members]
    model._rows, model._frame, model._members = rows, frame, members
    model._notes = tuple(filter(None, notes))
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
