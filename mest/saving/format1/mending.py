"""Work out from a loaded model what the releases that saved it did not record."""

from typing import Any

import numpy as np

from mest.binding.problem import problem_of
from mest.correlation import supplied
from mest.correlation.distances import Decaying
from mest.models.base import EstimatingEquationModel
from mest.models.gee.problem import GEEProblem
from mest.saving.format1.models import Translator
from mest.stacking.holding import is_residual
from mest.stacking.model import JointProblem


def mend(models: list[EstimatingEquationModel], translator: Translator) -> None:
    for problem in map(problem_of, translator.per_unit_of_time):
        assert isinstance(problem, GEEProblem)
        if problem.held is not None and isinstance(problem.structure, Decaying):
            problem.held = problem.structure.hold(problem.held, None)  # type: ignore[arg-type]
    unexamined = {id(m) for m in translator.unexamined if m.generated}
    for problem in map(problem_of, models if unexamined else ()):
        if isinstance(problem, JointProblem):
            _find_residuals(problem, unexamined)


def _find_residuals(problem: JointProblem, unexamined: set[int]) -> None:
    world = problem.empty_world()
    for member in problem.members:
        if member.start is None:
            return
        earlier, world = world, world.extended(member, member.start)
        if id(member) in unexamined:
            with np.errstate(all="ignore"):
                inputs = {name: world[member.name].input(repr(name)) for name in member.generated}
                member.residuals = tuple(
                    name
                    for name, values in inputs.items()
                    if any(is_residual(values, first) for first in earlier.values())
                )


def describe_nests(solved: object, problem: object, plain: dict[str, Any]) -> None:
    """What the summary of statsmodels' `Nested` reads."""
    if not (isinstance(problem, GEEProblem) and supplied.is_a(problem.model.cov_struct, "Nested")):
        return
    details, names = plain["details"], problem.source.names.get("dep_data") or []
    details["nests"] = names
    if isinstance(solved, GEEProblem):
        structure: Any = solved.structure
        details["nests"] = structure.nest_names(names)
        if "learnt" not in details:
            state = solved.state_at(plain["params"])[0]
            details["learnt"] = structure.learnt(details["dep_params"], state)
