"""How much a survey's design adds to a variance (Kish 1965)."""

import numpy as np

from mest._typing import Array
from mest.exceptions import DataError, MestError
from mest.inference.inference import Inference


def design_effects(inference: Inference, replace: bool) -> Array:
    if (report := inference.covariance.design) is None:
        raise MestError(
            "Design effects need the results of one fit with survey=, under its own covariance."
        )
    if "units in levels" in inference.estimate.details:
        raise MestError(
            "Design effects are not available for margins with by=, since each level needs a "
            "random sample of its own size. Fit the model to the rows of each level, as a domain."
        )
    if report.with_replacement is None:
        raise MestError("Design effects are not available for a model with groups on Dask.")
    matrix = report.with_replacement if replace else report.without_replacement
    if matrix is None:
        raise DataError(
            "The weights add up to no more than the sample size, so they do not give a population "
            "to sample from. Pass replace=True, for which their scale does not matter."
        )
    contrasts = inference.fitted_contrasts(np.eye(len(inference.names)))
    with np.errstate(divide="ignore", invalid="ignore"):
        return inference.bse**2 / (contrasts @ matrix * contrasts).sum(axis=1)
