"""From a call of `fit` or `results` to an estimate."""

from typing import NamedTuple

from mest._typing import Raw
from mest.fitting import estimate as estimating
from mest.fitting.choice import CovarianceChoice
from mest.fitting.contract import Estimate, Problem
from mest.fitting.gmm import estimate_by_gmm
from mest.fitting.settings import Settings


class Request(NamedTuple):
    """The arguments of the call.

    Attributes:
        params: The start as the user gave it, or unless `solve` the point to evaluate at.
        options: The keywords that only some kinds of model take.
    """

    params: Raw
    settings: Settings
    choice: CovarianceChoice
    options: dict[str, Raw]
    solve: bool


def estimate(problem: Problem, request: Request) -> Estimate:
    params, settings, choice, options, solve = request
    if problem.traits.overidentified:
        weight = options.get("first_step_weight")
        return estimate_by_gmm(problem, params, settings, choice, weight, solve)
    return (estimating.fit if solve else estimating.evaluate)(problem, params, settings)
