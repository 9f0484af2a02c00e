"""From a fit and the arguments of `margins` or `get_margeff` to their inference."""

import itertools
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from mest._options import options
from mest._typing import Array, Raw
from mest.binding.problem import is_built_in
from mest.covariance.alone import stretch_between
from mest.covariance.survey import survey
from mest.exceptions import DataError, MestError, check_option, listing, warn
from mest.fitting.contract import Estimate, Reported, WeightedModel
from mest.fitting.estimate import evaluate
from mest.fitting.settings import Settings as SolverSettings
from mest.inference.inference import Inference
from mest.inference.margins.averages import Averages
from mest.inference.margins.covariates import Covariates
from mest.inference.margins.equations import Margins, placed
from mest.inference.margins.labels import assignments, name_of
from mest.inference.margins.levels import Levels, read_levels
from mest.inference.margins.settings import UNSET, Settings, read_settings
from mest.inference.margins.thin_levels import units_in_levels

_AT = "a dict of the columns to set, such as {'a': [0, 1]}"


def average_predictions(
    inference: Inference, at: Raw, by: Raw, averages: Averages | None = None
) -> Inference:
    if not (at is None or isinstance(at, Mapping)):
        raise DataError(f"at must be {_AT}, not {at!r}. For chosen rows, use get_prediction.")
    return _margins(inference, averages or averages_of(inference, "margins"), at, by)


def marginal_effects(inference: Inference, at: Raw, method: str, dummy: bool, by: Raw) -> Inference:
    if isinstance(at, str):
        check_option("at", at, ("overall", "mean", "median"))
    elif not (at is None or isinstance(at, Mapping)):
        raise DataError(f"at must be 'overall', 'mean', 'median' or {_AT}, not {at!r}.")
    check_option("method", method, ("dydx", "eyex", "dyex", "eydx"))
    averages = averages_of(inference, "get_margeff")
    averages.method, averages.dummy = method, bool(dummy)
    averages.statistic = at if at in ("mean", "median") else None
    if averages.model.exog is None:
        raise MestError("get_margeff needs a model with exog.")
    if not averages.effects:
        raise DataError("The model has no covariate that varies, so it has no marginal effects.")
    return _margins(inference, averages, None if isinstance(at, str) else at, by)


def _placement(inference: Inference) -> WeightedModel:
    solved, whole = inference.estimate.solved, slice(0, len(inference.estimate.params))
    return (solved and solved.weighted_model()) or WeightedModel(
        inference.problem, whole, None, None
    )


def averages_of(inference: Inference, what: str) -> Averages:
    model, span = _placement(inference)[:2]
    model.predictor()
    model.require_rows(what)
    if inference.estimate.details.get("transformed") or inference.estimate.solved is None:
        raise MestError(f"{what} needs the untransformed results of a fit, with their data.")
    return Averages(
        model, np.sqrt(np.abs(inference.covariance.matrix.diagonal()))[span], UNSET.each
    )


def _margins(inference: Inference, averages: Averages, at: Raw, by: Raw) -> Inference:
    fit, (model, span, positions, estimated) = inference.estimate, _placement(inference)
    assert fit.solved is not None
    settings = read_settings(at, model, averages.observed) if at else UNSET
    averages.settings = settings.each
    weights = fit.solved.sample.row_weights * (1.0 if estimated is None else estimated(fit.params))
    weights = weights if positions is None else weights[positions]
    levels = read_levels(by, model, weights * averages.sizes > 0)
    nobs, n_levels = fit.solved.sample.nobs, len(levels.table)
    effects = [""] if averages.method is None else [effect.name for effect in averages.effects]
    _refuse_huge(nobs, len(effects) * len(settings.each) * len(averages.outcomes(1)[1]) * n_levels)
    _check_own_rows(averages, fit.params[span])
    averages.check(weights > 0)

    codes = None if levels.codes is None else placed(levels.codes, positions, nobs, -1)
    joint = Margins(fit.solved, fit.params, averages, codes, n_levels)
    start, k = joint.start(), len(fit.params)
    n_outcomes = (len(start) - k) // (len(effects) * len(settings.each) * n_levels)
    names, grid = _layout(effects, settings, *averages.outcomes(n_outcomes), levels)
    if not np.isfinite(start).all():
        raise DataError(_not_finite(averages.method, np.array(names)[~np.isfinite(start[k:])]))
    prefix = "margin" if averages.method is None else "effect of"
    joint.param_names = [*fit.names, *(f"{prefix} {name}" for name in names)]
    estimate = evaluate(joint, start, SolverSettings())
    estimate.components.nobs, estimate.n_dropped = fit.components.nobs, fit.n_dropped
    _describe(estimate, averages, settings, levels)
    if fit.first:
        estimate.details["facts"]["Weighted by"] = fit.details["facts"]["Weighted by"]
    estimate.details["grid"] = grid
    if codes is not None:
        counts = units_in_levels(joint)
        estimate.details["units in levels"] = dict(zip(assignments(levels.table), counts))
    estimate.details |= _routes(joint)
    if "two_step" in fit.details:
        estimate.details["two_step"] = _two_step(estimate, joint, *fit.details["two_step"])
    return Inference.of(
        joint, estimate, inference.choice, Reported(start[k:], names, np.eye(len(start))[k:])
    )


def _refuse_huge(nobs: int, count: int) -> None:
    if (needed := 8 * count * max(nobs, count)) > options.max_design_bytes:
        raise DataError(
            f"{count:,} margins on {nobs:,} rows would take {needed / 2**30:.3g} GiB. Ask for "
            "fewer at a time, or raise mest.options.max_design_bytes."
        )


def _check_own_rows(averages: Averages, params: Array) -> None:
    """A user's `predict` may read something of its own rows only when it is given no `exog`."""
    predict = averages.model.predictor()
    if (
        averages.is_as_fitted
        or not averages.uses_predict
        or is_built_in(type(averages.model.model))
    ):
        return
    given = averages.observed.predicted(predict, params.copy())
    with suppress(TypeError, ValueError, AttributeError):  # it cannot do without
        own = Covariates(None, {}).predicted(predict, params.copy())
        if not np.allclose(given, own, 1e-7, 1e-9 * np.abs(own).mean(), equal_nan=True):
            warn(
                f"{averages.model.name}.predict gives other values when its own rows are passed as "
                "exog, and margins use those. If it reads an array such as an offset, list that "
                "in extra_arrays and give predict an argument of the same name."
            )


def _not_finite(method: str | None, names: Array) -> str:
    if method is not None and method.startswith("ey"):
        return (
            f"method={method!r} gives effects that are not finite; 'ey' needs positive predictions."
        )
    return (
        f"Some rows' predictions are not finite, for {listing(names, 4)}. Keep at= nearer the data."
    )


def _layout(
    effects: list[str], settings: Settings, kind: str, outcomes: pd.DataFrame, levels: Levels
) -> tuple[list[str], dict[str, Raw]]:
    """The parameters' names, and a table of what each stands for."""
    is_effect = effects != [""]
    # With a single setting, effects keep the names of their variables.
    set_to = [""] if is_effect and len(settings.each) == 1 else assignments(settings.table)
    words = itertools.product(effects, set_to, assignments(outcomes), assignments(levels.table))
    names = [name_of(e, ", ".join(filter(None, (s, o))), level) for e, s, o, level in words]
    variables = pd.DataFrame({"effect": effects} if is_effect else {}, range(len(effects)))
    tables = variables, settings.table, outcomes, levels.table
    picks = np.indices([len(table) for table in tables]).reshape(len(tables), -1)
    columns: dict[Raw, Raw] = {}
    roles = {}
    for role, table, rows in zip(("effect", "at", kind, "by"), tables, picks):
        for name, column in table.items():
            label = f"{name} ({role})" if name in columns else name
            columns[label] = column.iloc[rows].set_axis(names)
            roles[label] = "continuous" if role == "at" and name in settings.continuous else role
    return names, {"table": pd.DataFrame(columns, names), "roles": roles}


def _describe(estimate: Estimate, averages: Averages, settings: Settings, levels: Levels) -> None:
    details, method, statistic = estimate.details, averages.method, averages.statistic
    if method is None:
        details["title"] = "Average Predictions"
    elif statistic is None:
        details["title"] = f"Average Marginal Effects ({method})"
    else:
        details["title"] = f"Marginal Effects at the {statistic.title()} ({method})"
    details["method"] = method
    if method is not None and len(settings.each) == 1 and settings is not UNSET:
        details["facts"]["At"] = assignments(settings.table)[0]
    estimate.notes += settings.notes + levels.notes
    if statistic is not None and (design := averages.observed.design) is not None:
        estimate.notes.append(
            f"Numeric variables are at their {statistic}s before any transform"
            + ", and categorical ones at their shares" * bool(design.levels)
            + "."
        )


def _routes(joint: Margins) -> dict[str, Array]:
    """The contrasts of the model's parameters by which each margin's error is judged.

    A margin has no error if its part that comes through the model has none. A cluster's own level
    changes only its own rows' values, and the sandwich sees those vary. So a margin leans on one
    cluster only if its change of the design does, and a prediction counts from the fitted ones.
    """
    averages, k, span = joint.averages, len(joint.centre), joint.placement().span
    assert averages is not None
    terms = joint.point(joint.centre).terms
    gradient = terms.gradient
    if averages.is_as_fitted:
        gradient = np.zeros_like(gradient)
    elif averages.method is None:
        as_fitted = replace(averages, settings=UNSET.each)
        fitted = Margins(joint.inner, joint.centre, as_fitted, joint.levels, joint.n_levels)
        gradient = gradient - np.resize(fitted.point(joint.centre).terms.gradient, gradient.shape)
    changes = terms.changes if terms.changes.shape == gradient.shape else gradient
    routes = {}
    for name, part in (("through_model", gradient), ("through_design", changes)):
        routes[name] = np.diag(1.0 * (np.arange(k + part[..., 0].size) < k))
        routes[name][k:, span] = part.reshape(-1, part.shape[2])
    return routes


def _two_step(
    estimate: Estimate, joint: Margins, corrected: Array | None, is_independent: bool
) -> tuple[Array | None, bool]:
    """The model's part in each margin is stretched to Windmeijer's covariance.

    The covariates' part has no first step to allow for.
    """
    if corrected is None:
        return None, is_independent
    plain, k = estimate.components.sandwich(), len(corrected)
    if joint.sample.survey is not None and is_independent:
        plain = survey(estimate.components, joint.sample).matrix
    through = np.vstack([np.eye(k), joint.linearised(estimate.params).gradient])
    stretch = np.eye(len(plain))
    stretch[:, :k] += through @ (stretch_between(plain[:k, :k], corrected) - np.eye(k))
    return stretch @ plain @ stretch.T, is_independent
