"""Inference under estimated weights, which is that of the weight models and the model together."""

from typing import cast

import numpy as np

from mest.binding.estimated import Joining
from mest.covariance import basic
from mest.covariance.result import Covariance
from mest.exceptions import DataError
from mest.fitting.choice import CovarianceChoice
from mest.fitting.contract import Estimate, Problem, Reported
from mest.fitting.settings import Settings


def joined(
    estimate: Estimate, choice: CovarianceChoice, reported: Reported | None, settings: Settings
) -> tuple[Estimate, Reported | None]:
    """The estimate with any weight models before it, and the same values to report from it."""
    if estimate.solved is not None and estimate.solved.sample.estimated is not None:
        estimate = cast(Joining, estimate.solved.sample.estimated).join(estimate, settings, choice)
        if reported is not None:
            padded = np.pad(reported.gradient, ((0, 0), (estimate.first, 0)))
            reported = reported._replace(gradient=padded)
    if reported is None and estimate.first:
        own, picks = slice(estimate.first, None), np.eye(len(estimate.params))
        reported = Reported(estimate.params[own], estimate.names[own], picks[own])
    return estimate, reported


def covariance(estimate: Estimate, choice: CovarianceChoice, own: Problem) -> Covariance:
    """Of a joined estimate. Without its equations, `own` has the sample if anything does."""
    problem = estimate.solved or own
    if choice.estimator(problem.sample) in (basic.nonrobust, basic.windmeijer):
        raise DataError(
            f"cov_type={choice.cov_type!r} is not available under estimated weights, because it "
            "cannot allow for their estimation. Use a sandwich such as 'HC0'."
        )
    try:
        return choice.apply(estimate.components, problem, estimate.names)
    except DataError as error:
        if "in cov_kwds" in str(error) and problem.sample.nobs > own.sample.nobs:
            error.args = (
                f"{error} Under estimated weights it must cover the weight models' rows.",
            )
        raise
