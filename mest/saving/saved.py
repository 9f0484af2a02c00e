"""Results as they are saved: a version number, and pickles of class, table, inference and model.

They are apart so that the inference loads even where the model's code cannot be imported.
"""

import copy
import os
import pickle
from contextlib import nullcontext, suppress
from dataclasses import replace
from typing import Any

from mest.covariance.components import NoTerms
from mest.covariance.result import DesignDegrees
from mest.data.sample import Sample
from mest.exceptions import DataError, MestError
from mest.fitting.choice import CovarianceChoice
from mest.inference.inference import Inference
from mest.inference.lost import LostDegrees, LostModel, LostProblem, SavedDegrees, plain_options
from mest.results.results import EstimatingEquationResults as Results
from mest.results.results import inference_of
from mest.results.storing import File, Reduced
from mest.saving import records
from mest.saving.files import write_whole

FORMAT = 2


def _live_parts(inference: Inference) -> dict[str, Any]:
    """All that holds code, or may."""
    problem, estimate, degrees = inference.problem, inference.estimate, inference.covariance.degrees
    terms, solved = estimate.components.terms, estimate.solved
    if problem.partitions is not None:
        problem = problem.changed(partitions=None)  # type: ignore[attr-defined]
        terms, solved = NoTerms("they stayed on the Dask workers."), None
    has_own_df = degrees is not None and not isinstance(degrees, LostDegrees | DesignDegrees)
    return {"problem": problem, "terms": terms, "solved": solved, "has_own_df": has_own_df}


def _without_code(inference: Inference, endog_names: Any, why_not: str) -> Inference:
    problem, components = inference.problem, copy.copy(inference.estimate.components)
    components.terms = NoTerms("")
    # Under estimated weights, the covariances go by the rows of the weight models too.
    fitted = (inference.estimate.solved or problem) if inference.estimate.first else problem
    sample = Sample(fitted.sample.rows, fitted.sample.units, survey=fitted.sample.survey)
    choice = inference.choice
    options = plain_options(choice.cov_kwds, with_rows=True)
    return replace(
        inference,
        problem=LostProblem(LostModel(why_not, endog_names, inference.names), sample),
        estimate=replace(inference.estimate, components=components, solved=None),
        choice=CovarianceChoice(inference.cov_type_name, options, choice.use_t),
        covariance=replace(inference.covariance, degrees=inference.lost_degrees()),
        steps=None,
    )


def reduce(results: Results) -> Reduced:
    inference = inference_of(results)
    problem, frame = inference.problem, inference.problem.sample.rows.frame
    why_not = problem.model.reason if isinstance(problem, LostProblem) else ""
    table = model = None
    try:
        table = None if frame is None else records.dumps(frame)
        model = None if why_not else records.dumps(_live_parts(inference), frame)
    except Exception as error:  # a lambda or a local class, usually
        why_not = why_not or f"its code could not be saved ({error})"
    if model is None:
        with suppress(MestError):
            inference.estimate.components.scores  # noqa: B018  (so that other covariances survive)
    classes = []  # a user's own, then the one of mest's that stands in if that cannot be loaded
    for cls in type(results).__mro__:
        with suppress(pickle.PicklingError, AttributeError):
            classes.append(records.dumps(cls))
        if cls.__module__.startswith("mest."):
            break
    plain = records.dumps(_without_code(inference, results.model.endog_names, why_not), frame)
    state = {"classes": classes, "table": table, "inference": plain, "model": model}
    return load, ({"format": FORMAT, **state},)


def joined(cls: type, inference: Inference, live: dict[str, Any] | Exception | None) -> Results:
    """From an inference without code, and its live parts or the reason why they did not load."""
    components, choice = inference.estimate.components, inference.choice
    if isinstance(live, dict):
        inference.problem, components.terms = live["problem"], live["terms"]
        inference.estimate.solved = live["solved"]
        if live["has_own_df"]:
            degrees = SavedDegrees(components, choice.cov_type, choice.cov_kwds)
            inference.covariance.degrees = degrees
    else:
        lost = inference.problem.model
        lost.reason = lost.reason if live is None else f"its code could not be loaded ({live})"
        components.terms = NoTerms(f"the model is missing because {lost.reason}.")
    results: Results = object.__new__(cls)
    Results.__init__(results, inference)
    return results


def _attempt(content: bytes | None, table: Any = None) -> Any:
    try:
        return None if content is None else records.loads(content, table)
    except Exception as error:  # a class that is not defined in this program, usually
        return error


def check_format(version: int) -> None:
    if version > FORMAT:
        raise MestError(
            f"These results were saved in format {version}, but this mest reads up to "
            f"format {FORMAT}. Upgrade mest."
        )


def _restore(state: dict[str, Any]) -> Results:
    check_format(state["format"])
    table = _attempt(state["table"])
    plain = records.loads(state["inference"], None if isinstance(table, Exception) else table)
    cls = next(c for c in map(_attempt, state["classes"]) if isinstance(c, type))
    return joined(cls, plain, _attempt(state["model"], table))


def save(results: Results, fname: File) -> None:
    content = pickle.dumps(results, protocol=4)
    if isinstance(fname, str | os.PathLike):
        write_whole(fname, content)
    else:
        fname.write(content)


def load(fname: File) -> Results:
    """Read results that `save` wrote. The file is a pickle, so load only files that you trust."""
    if isinstance(fname, dict) and "format" in fname:  # that pickle is one call of this function
        return _restore(fname)
    with open(fname, "rb") if isinstance(fname, str | os.PathLike) else nullcontext(fname) as file:
        try:
            results = pickle.load(file)
        except (pickle.UnpicklingError, EOFError, ImportError, LookupError, ValueError) as error:
            raise DataError(f"{fname!r} is damaged, or does not hold mest results.") from error
    if not isinstance(results, Results):
        raise DataError(f"{fname!r} holds a {type(results).__name__}, not mest results.")
    return results


load.__module__ = "mest"  # saved files name it, so it goes by its public path
