"""`stack`: check the fits against the data and against each other, and join them."""

import warnings
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pandas as pd

from mest._typing import Raw
from mest.binding.surveyed import match
from mest.data.columns import as_floats, as_frame
from mest.data.formula import caller_namespace
from mest.data.rows import Rows
from mest.data.tables import clean_frame
from mest.exceptions import DataError, check_option, did_you_mean
from mest.fitting.contract import ParamBounds
from mest.fitting.limits import checked_pairs
from mest.inference.dropped import Correction
from mest.models.base import EstimatingEquationModel
from mest.results.results import EstimatingEquationResults
from mest.stacking import alignment
from mest.stacking.depends import Dependent
from mest.stacking.dispersion import NoScale, with_estimated_scale
from mest.stacking.double_weighting import has_stack_weights
from mest.stacking.fitted import Fitted, from_mest
from mest.stacking.model import Target, TargetProblem
from mest.stacking.placing import place
from mest.stacking.products import weight_fits
from mest.stacking.recipes import Namespace
from mest.stacking.sampling import check_nested, inherited_counts, inherited_groups, reweight
from mest.stacking.stack import Stack, StackProblem
from mest.stacking.statsmodels_fits import from_statsmodels
from mest.stacking.surveyed import has_design_weights, inherited_design
from mest.stacking.unfolding import unfolded
from mest.stacking.views import Models
from mest.stacking.world import World


def stack(
    models: Mapping[str, Raw],
    data: Raw = None,
    psi: Callable[..., Raw] | None = None,
    param_names: Sequence[str] | None = None,
    *,
    groups: Raw = None,
    weights: Raw = None,
    freq_weights: Raw = None,
    survey: Raw = None,
    param_bounds: ParamBounds | None = None,
    missing: str = "raise",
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
            They may be estimated, as for any model.
        freq_weights: Counts of identical rows. By default, those that all the fits share.
        survey: A `Survey`, whose weights act as `weights` do. By default, that of any fit.
        param_bounds: Open bounds for the target's parameters, such as `{"shape": (0, None)}`.
        missing: Under "raise" it is an error if the target compares a missing value, which
            counts as False. "none" allows that.

    Raises:
        DataError: If a fit is unsupported, does not solve its equations, or does not match `data`.
    """
    _check_arguments(models, data, psi, param_names)
    check_option("missing", missing, ("raise", "none"))
    namespace = caller_namespace()
    inputs = {name: given for name, given in models.items() if isinstance(given, Dependent)}
    fits = {name: _describe(name, given, namespace) for name, given in models.items()}
    fits, inputs = unfolded(fits, inputs, weight_fits(weights))
    frame = alignment.data_from_fits(fits) if data is None else as_frame(data)
    rows, frame = Rows(frame.index, frame=frame), clean_frame(frame)
    given = {"groups": groups, "weights": weights, "freq_weights": freq_weights}
    survey = inherited_design(f.problem for f in fits.values()) if survey is None else survey
    given, matched = match(rows, given, "raise", survey)
    aligned = {name: rows.select(v, name) for name, v in given.items() if v is not None}
    shared = as_floats(aligned["weights"], "weights").ravel() if "weights" in aligned else None
    members, world = [], World(frame, list(fits), shared, Models)
    for name, fitted in fits.items():
        with np.errstate(all="ignore"):
            members.append(place(name, fitted, inputs.get(name), world, namespace))
        world = world.extended(members[-1], fitted.params)
    if groups is None:
        aligned["groups"] = inherited_groups(members, fits, len(frame))
    if freq_weights is None:
        aligned["freq_weights"] = inherited_counts(members, len(frame))
    problem = StackProblem(Stack(pd.Series(0.0, index=frame.index), **aligned))
    problem.place(rows)
    problem.follow(matched, None)
    names = [param_names] if isinstance(param_names, str) else list(param_names or ())
    problem.target = Target(names, psi, _checked_bounds(param_bounds, names), missing=missing)
    sample = problem.sample
    for member, state in zip(members, world.values()):
        check_nested(member, fits[member.name].clusters, sample.units)
        member.has_stack_weights = has_design_weights(member, sample) or has_stack_weights(
            state, sample.units.codes, sample.estimated
        )
    _add_scales(problem, world)
    notes = [reweight(member, sample.weights, sample.freq_weights) for member in members]
    problem.notes = tuple(filter(None, notes))
    problem.dependent = tuple((name, f.dependence) for name, f in fits.items() if f.dependence)
    problem.corrections = tuple(
        (name, *f.correction) for name, f in fits.items() if f.correction != Correction()
    )
    problem.assemble(frame, members, problem.target)
    return problem.model


def _checked_bounds(bounds: Raw, names: list[str]) -> ParamBounds:
    pairs = {} if bounds is None else checked_pairs(bounds)
    for name in pairs:
        if name not in names:
            raise DataError(
                f"param_bounds are for the target, which has no parameter {name!r}."
                f"{did_you_mean(name, names)} A model's own bounds come with its fit."
            )
    return pairs


def _add_scales(problem: StackProblem, world: World) -> None:
    """Give a parameter to each scale that a function reads; those of `depends` have run."""
    if problem.target.psi is not None:
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("ignore")
                TargetProblem(problem, world).trial()
        except NoScale:
            raise
        except Exception:  # what else is wrong with the target is reported when it is fitted
            pass
    for member in (state.member for state in world.values()):
        scale, member.find_scale = member.scale, None
        if scale is not None and scale.is_added:
            name = next(n for n in ("scale", "scale_", "scale__") if n not in member.names)
            assert member.start is not None
            member.names, member.start = [*member.names, name], np.append(member.start, scale.value)
            if scale.equation is None:
                member.problem = with_estimated_scale(member.problem)


def _describe(name: str, fit: Raw, namespace: Namespace) -> Fitted:
    fit = fit.fit if isinstance(fit, Dependent) else fit
    if isinstance(fit, EstimatingEquationResults):
        return from_mest(name, fit)
    return from_statsmodels(name, fit, namespace)


def _check_arguments(models: Raw, data: Raw, psi: Raw, param_names: Raw) -> None:
    names = list(models) if isinstance(models, Mapping) else []
    if not names or not all(isinstance(name, str) and name for name in names):
        raise DataError("models must be a dict from names to fits, such as {'e': propensity_fit}.")
    if psi is not None and not callable(psi):
        raise DataError("psi must be a function psi(params, models, data).")
    if (psi is None) != (param_names is None or not len(param_names)):
        raise DataError("Give the target's psi and its param_names together.")
