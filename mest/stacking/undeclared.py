"""Find estimates that reach a function or a fit by another way than `models`, and so as known."""

import dis
import inspect
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from types import CodeType, FunctionType

import numpy as np
import pandas as pd

from mest._typing import Array, Raw
from mest.results.results import EstimatingEquationResults
from mest.stacking.member import Member
from mest.stacking.origins import Origins
from mest.stacking.probing import Recording
from mest.stacking.recipes import ColumnDesign
from mest.stacking.sampling import fit_weights

_PREDICTIONS = (
    *("predict", "get_prediction", "fittedvalues", "resid", "resid_response", "mu", "weights"),
)
_LIBRARIES = ("mest", "numpy", "pandas", "scipy", "statsmodels", "patsy")


def in_fit(member: Member, origins: Origins) -> Iterator[str]:
    """Warnings about a fit's inputs that `depends` was not told of."""
    for what, values, remedy in _known_inputs(member, origins):
        is_weight = what == "its weights"
        parts = [values]
        if is_weight:  # they may be a product, of survey and treatment weights say
            parts += [values / c for c in origins.columns.values() if not (c <= 0).any()]
        found = (origins.find(part, [member.name], is_weight) for part in parts)
        if origin := next(filter(None, found), None):
            yield (
                f"Model {member.name!r} takes {what} as known, though the values were {origin}. "
                f"Give their function to depends({remedy}=)."
            )


def _known_inputs(member: Member, origins: Origins) -> Iterator[tuple[str, Array, str]]:
    problem, generated = member.problem, member.generated
    for name in origins.stored:
        if name not in generated and (name in member.outcomes or member.has_regressor(name)):
            yield repr(name), origins.columns[name], "columns"
    for role, shift in member.shifts.items():
        if role not in member.functions and not any(map(shift.reads, generated)):
            remedy = "offset" if role == "offset" else "columns"
            yield f"its {role}", shift.values[origins.rows], remedy
    if "weights" not in member.functions and np.ptp(weights := fit_weights(problem)) > 0:
        yield "its weights", origins.of_member(member, weights), "weights"
    is_followed = "endog" in dict(member.arrays)
    if not (member.outcomes or is_followed) and np.shape(problem.endog) == (problem.sample.nobs,):
        yield "its outcome", origins.of_member(member, problem.endog), "columns"
    if member.designs is not None and isinstance(recipe := member.designs.recipe, ColumnDesign):
        for j, source in enumerate(recipe.sources):
            if not source and j not in recipe.rules:
                yield f"regressor {j + 1}", origins.of_member(member, problem.exog[:, j]), "columns"


def in_function(
    who: str, func: Callable[..., Raw], recording: Recording, origins: Origins
) -> Iterator[str]:
    """Warnings about the stored estimates, and the fits themselves, that a function reads."""
    data, advice = recording.data, "Work it out from models[...] instead."
    # Too small to cross a threshold, and uneven so that rescaling does not undo it.
    nudge = 1 - 1e-9 * (1 + np.arange(len(data)) % 7) if origins.stored else 1.0
    for name, origin in origins.stored.items():
        if recording.is_changed_by({name: data[name] * nudge}):
            yield (
                f"{who} reads {name!r} from data, where it counts as known, though it was "
                f"{origin}. {advice}"
            )
    for name, value, attribute in _outer_values(func):
        if isinstance(value, pd.DataFrame) and attribute in value.columns:
            name, value = f"{name}.{attribute}", value[attribute]
        if isinstance(value, np.ndarray | pd.Series):
            is_column = value.shape == (len(data),) and value.dtype == float
            # It may write to an array what it gets from the models that it does read.
            but = [n for n in origins.fits if n in recording.reads or n not in recording.world]
            if is_column and (found := origins.find(np.asarray(value)[origins.rows], but, True)):
                yield f"{who} uses {name}, which counts as known, though it was {found}. {advice}"
        for model in _models_bypassed(value, attribute, recording):
            yield (
                f"{who} uses the fit of model {model!r} itself, through {name}, so its estimates "
                f"count as known. Use models[{model!r}] instead."
            )


def _models_bypassed(value: Raw, attribute: str | None, recording: Recording) -> Iterator[str]:
    """A fit may also be named for its design or its names, so not every use counts."""
    is_many = isinstance(value, dict) and len(value) < 100
    for fit in value.values() if is_many else [value]:
        is_results = "Results" in type(fit).__name__ and hasattr(fit, "params")
        if not (is_results or isinstance(fit, EstimatingEquationResults)):
            continue
        params = np.ravel(fit.params)
        starts = {name: state.as_fitted().all_params for name, state in recording.world.items()}
        names = [name for name, start in starts.items() if np.isin(params, start).mean() > 0.5]
        is_unread = attribute in (None, "params") and not recording.reads.intersection(names)
        if is_unread or attribute in _PREDICTIONS:
            yield from names[:1]


def _outer_values(func: Callable[..., Raw]) -> Iterator[tuple[str, object, str | None]]:
    """What a function, and those that it calls, take from outside, with the attribute read."""
    queue = [func]
    for current in queue:
        scope: dict[str, object] = {}
        if isinstance(current, partial):
            scope, current = dict(current.keywords), current.func
        if not isinstance(current, FunctionType):
            continue
        if str(current.__module__).partition(".")[0] in _LIBRARIES:
            continue
        code = current.__code__
        arguments = code.co_varnames[: code.co_argcount]
        defaults = zip(arguments[::-1], (current.__defaults__ or ())[::-1])
        try:
            scope = dict(defaults) | dict(inspect.getclosurevars(current).nonlocals) | scope
        except ValueError:  # a variable that it closes over has no value yet
            continue
        for found in _loads(code, scope, current.__globals__):
            if isinstance(found[1], FunctionType | partial) and found[1] not in queue:
                queue.append(found[1])
            yield found


def _loads(
    code: CodeType, scope: Mapping[str, object], module: Mapping[str, object]
) -> Iterator[tuple[str, object, str | None]]:
    steps = list(dis.get_instructions(code))
    for j, step in enumerate(steps):
        source = module if step.opname == "LOAD_GLOBAL" else scope
        is_load = step.opname.startswith(("LOAD_GLOBAL", "LOAD_DEREF", "LOAD_FAST"))
        if is_load and step.argval in source:
            name, value, after = step.argval, source[step.argval], steps[j + 1]
            is_item = after.opname == "LOAD_CONST" and steps[j + 2].opname.startswith("BINARY_")
            if is_item and isinstance(value, dict | pd.DataFrame) and isinstance(after.argval, str):
                name, value = f"{name}[{after.argval!r}]", value.get(after.argval)
                after = steps[j + 3]
            is_attribute = after.opname in ("LOAD_ATTR", "LOAD_METHOD")
            yield name, value, after.argval if is_attribute else None
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _loads(inner, {n: scope[n] for n in inner.co_freevars if n in scope}, module)
