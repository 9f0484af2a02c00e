"""The survey design of fits that are put together: in a stack, or as a model's weights."""

from collections.abc import Iterable, Sequence

import numpy as np

from mest._typing import Array
from mest.data.sample import Sample
from mest.data.survey import Placement, SurveyDesign
from mest.exceptions import DataError
from mest.fitting.contract import Problem
from mest.stacking.member import Member
from mest.stacking.weight_fits import WeightFit, factors_of
from mest.surveys.attaching import OTHER_WEIGHTS, check_fit, is_multiple


def inherited_design(problems: Iterable[Problem]) -> SurveyDesign | None:
    """That of the first which has any. The others are checked once they have been placed."""
    placements = (problem.sample.survey for problem in problems)
    return next((placement.design for placement in placements if placement is not None), None)


def has_design_weights(member: Member, stack: Sample) -> bool:
    """Whether its design shows that a member was fitted under the stack's weights."""
    if stack.survey is None:
        return False
    own = member.sample.survey
    rows = slice(None) if member.positions is None else member.positions
    check_fit(f"Model {member.name!r}", own, stack.survey.take(rows))
    if stack.estimated is None:
        return own is not None
    has_estimated = stack.estimated.factors[0].is_among(factors_of(member.problem))
    if has_estimated != (own is not None):
        raise DataError(
            f"The stack has a survey design and estimated weights, and model {member.name!r} was "
            "fitted under one of them. Fit it under both, or neither."
        )
    return has_estimated


def design_factor(known: Sequence[Array], placement: Placement) -> Array | float:
    """What is left of the design's weights to multiply a product that has these known factors."""
    if not known:
        return placement.weights
    product = np.prod(known, axis=0)
    if is_multiple(product, placement.weights):
        return 1.0
    if np.ptp(product) == 0:
        return placement.weights
    raise DataError(OTHER_WEIGHTS)


def check_weight_models(
    fits: Sequence[WeightFit], places: Sequence[Array], joint: Placement
) -> None:
    design = joint.design
    # Then the variance rests on how each equation follows the design's weights.
    must_follow = design.calibrations or (design.replicates is not None and not joint.weights.all())
    for fit, rows in zip(fits, places):
        own = fit.problem.sample.survey
        check_fit(f"The weight model {fit.name!r}", own, joint.take(rows))
        if own is None and must_follow:
            raise DataError(
                f"The weight model {fit.name!r} lacks the survey design, whose calibration or "
                "replicates it would have to follow. Fit it with survey= too."
            )
