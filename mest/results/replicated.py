"""The replicates of results, and the intervals that come from them."""

import numpy as np
import pandas as pd

from mest._typing import Array
from mest.covariance.refits import Refits
from mest.exceptions import DataError, MissingMember
from mest.inference import intervals, replicates
from mest.inference.inference import Inference
from mest.solvers.linear import standard_deviations


def _held(inference: Inference) -> tuple[Refits, replicates.Replicates]:
    if (refits := inference.covariance.refits) is None:
        raise MissingMember(
            "These results have no replicates. Fit with cov_type='bootstrap' or 'jackknife', or "
            "pass one of those to get_robustcov_results."
        )
    if inference.replicates is None:
        raise MissingMember(
            "The function that was passed to transform is lost or has changed, so it cannot be "
            "applied to the replicates. Choose the covariance first, and then transform."
        )
    return refits, inference.replicates


def table(inference: Inference) -> pd.DataFrame:
    refits, shown = _held(inference)
    frame = pd.DataFrame(shown.values, refits.labels, inference.names, copy=True)
    if refits.counts is None:
        return frame
    return frame.iloc[np.repeat(np.arange(len(frame)), refits.counts)]


def bootstrap_bounds(inference: Inference, alpha: float, method: str, chosen: list[int]) -> Array:
    intervals.check_alpha(alpha)
    if inference.covariance.refits is None or not inference.covariance.refits.is_bootstrap:
        raise DataError(
            f"method={method!r} needs a bootstrap. Fit with cov_type='bootstrap', or pass that to "
            "get_robustcov_results."
        )
    (refits, shown), estimate = _held(inference), inference.estimate
    if method == "percentile":
        bounds = replicates.tails(shown.values[:, chosen], alpha)
    else:
        errors = shown.own_errors(refits, estimate, inference.problem)[:, chosen]
        contrasts = inference.fitted_contrasts(np.eye(len(inference.names))[chosen])
        own = standard_deviations(contrasts @ estimate.components.sandwich() @ contrasts.T)
        own = np.where(inference.bse[chosen] > 0, own, 0.0)
        values, params = shown.values[:, chosen], inference.params[chosen]
        bounds = replicates.studentized(values, errors, params, own, alpha)
    return np.where(np.isnan(inference.bse[chosen])[:, None], np.nan, bounds)
