"""Covariances for autocorrelated units: one series, panels, and Driscoll–Kraay."""

from collections.abc import Sequence

import numpy as np

from mest._typing import Array, Raw
from mest.covariance.cluster import counted_scores, sum_by
from mest.covariance.components import Sandwich, lagged_sum
from mest.covariance.kernels import KERNELS, andrews_bandwidth, lag_weights, newey_west_bandwidth
from mest.covariance.result import Covariance, Way
from mest.covariance.stages import cluster_factors, count_clusters, inflated, unit_factors
from mest.exceptions import DataError, check_option, listing


def _fixed_weights(kernel: str, maxlags: Raw, length: int) -> Array:
    check_option("kernel", kernel, KERNELS)
    if not isinstance(maxlags, int | float | np.integer) or maxlags < 0 or maxlags % 1:
        raise DataError(f"maxlags must be a whole number, 0 or more, not {maxlags!r}.")
    return lag_weights(KERNELS[kernel], maxlags + (0.5 if kernel == "uniform" else 1), length)


def _refuse_repeats(components: Sandwich, keys: Array, order: Array, where: str) -> None:
    repeated = np.flatnonzero(keys[order][1:] == keys[order][:-1])
    if len(repeated):
        labels = components.counted(components.units.labels)[order[repeated[0] + np.arange(2)]]
        raise DataError(f"time is repeated {where}: see {listing(labels)}.")


def _prewhiten(scores: Array) -> tuple[Array, Array]:
    """The residuals of a VAR(1) fit, and the matrix that restores its dynamics."""
    scales = np.linalg.norm(scores, axis=0)
    scales = np.where(scales > 0, scales, 1.0)
    scaled = scores / scales
    slopes = np.linalg.lstsq(scaled[:-1], scaled[1:], rcond=1e-9)[0]
    if np.abs(1 - np.linalg.eigvals(slopes)).min() < 1e-6:
        raise DataError("Prewhitening found a unit root in psi. Use prewhite=False.")
    recolour = np.linalg.inv(np.eye(len(scales)) - slopes.T)
    return (scaled[1:] - scaled[:-1] @ slopes) * scales, recolour * scales[:, None] / scales


def _sandwich(
    components: Sandwich, meat: Array, use_correction: bool | str, n_clusters: Array
) -> Array:
    stages = components.stages
    if isinstance(use_correction, str):
        check_option("use_correction", use_correction, ("hac", "cluster"))
    if use_correction == "cluster":
        meat = inflated(meat, stages, cluster_factors(stages, n_clusters))
    elif use_correction:
        factors = unit_factors(stages, "use_correction", "Pass use_correction=False.")
        meat = inflated(meat, stages, factors)
    return components.sandwich(meat)


def hac(
    components: Sandwich,
    intercepts: Array,
    maxlags: int | None = None,
    bandwidth: float | str | None = None,
    kernel: str = "bartlett",
    prewhite: bool = False,
    time: Array | None = None,
    use_correction: bool = False,
) -> Covariance:
    """Newey and West (1987), Andrews (1991), and Andrews and Monahan's (1992) prewhitening."""
    check_option("kernel", kernel, KERNELS)
    if (maxlags is None) == (bandwidth is None):
        raise DataError(
            "HAC needs either maxlags or bandwidth (a number, 'andrews' or 'newey-west')."
        )
    if prewhite not in (False, True):
        raise DataError(f"prewhite must be True or False, not {prewhite!r}.")
    scores = components.counted(components.scores)
    if time is not None:
        time = components.counted(time)
        order = np.argsort(time, kind="stable")
        _refuse_repeats(components, time, order, "(for panels use 'hac-panel' or 'hac-groupsum')")
        scores = scores[order]
    random = np.ptp(scores, axis=0) > 0
    recolour = np.eye(len(random))
    if prewhite:
        whitened = np.empty((len(scores) - 1, len(random)))
        for own in (stage.span for stage in components.stages):
            whitened[:, own], recolour[own, own] = _prewhiten((scores * random)[:, own])
        scores = whitened
    if bandwidth is None:
        weights, width = _fixed_weights(kernel, maxlags, len(scores)), f"{maxlags} lags"
    else:
        if isinstance(bandwidth, str):
            # As in R, the intercept has no say in the bandwidth.
            informative = random & ~intercepts if (random & ~intercepts).any() else random
            bandwidth = _automatic(scores[:, informative], bandwidth, kernel, prewhite)
        elif not 0 < bandwidth < np.inf:
            raise DataError(f"bandwidth must be positive, not {bandwidth!r}.")
        weights = lag_weights(KERNELS[kernel], bandwidth, len(scores))
        width = f"bandwidth {bandwidth:.4g}"
    meat = recolour @ lagged_sum(scores, weights) @ recolour.T
    matrix = _sandwich(components, meat, bool(use_correction), np.zeros(0))
    return Covariance(matrix, f"HAC ({kernel}, {width}{', prewhitened' if prewhite else ''})")


def _automatic(scores: Array, rule: str, kernel: str, prewhite: bool) -> float:
    check_option("bandwidth", rule, ("andrews", "newey-west"))
    with np.errstate(all="ignore"):
        if rule == "andrews":
            bandwidth = andrews_bandwidth(scores, KERNELS[kernel])
        else:
            bandwidth = newey_west_bandwidth(scores, KERNELS[kernel], prewhite)
    if not np.isfinite(bandwidth):
        raise DataError(f"bandwidth={rule!r} cannot be worked out from these data. Pass maxlags.")
    # Newey and West's own estimator takes a whole number of lags.
    return np.floor(bandwidth) + 1 if (rule, kernel) == ("newey-west", "bartlett") else bandwidth


def _one_way(groups: Sequence[Array]) -> Array:
    if len(groups) != 1:
        raise DataError("groups must be one column, which names the panels.")
    return groups[0]


def _panel_order(
    components: Sandwich, panels: Array, time: Array, span: int
) -> tuple[Array, Array]:
    keys = panels.astype(np.int64) * span + time
    order = np.argsort(keys, kind="stable")
    _refuse_repeats(components, keys, order, "within a panel")
    return keys[order], order


def hac_panel(
    components: Sandwich,
    groups: Sequence[Array],
    maxlags: int,
    time: Array | None = None,
    kernel: str = "bartlett",
    use_correction: bool | str = "hac",
) -> Covariance:
    """Newey–West within panels. Lags count the periods that occur anywhere in the data."""
    scores, panels = components.counted(components.scores), components.counted(_one_way(groups))
    if time is None:
        periods = np.argsort(np.argsort(panels, kind="stable"))
        periods -= np.concatenate([[0], np.cumsum(np.bincount(panels))])[panels]
    else:
        periods = np.unique(components.counted(time), return_inverse=True)[1]
    weights = _fixed_weights(kernel, maxlags, periods.max() + 1)
    keys, order = _panel_order(components, panels, periods, periods.max() + len(weights))
    scores = scores[order]
    half = scores.T @ scores / 2
    for lag in range(1, len(weights)):
        later = np.minimum(np.searchsorted(keys, keys + lag), len(keys) - 1)
        paired = keys[later] == keys + lag
        half += weights[lag] * (scores[later[paired]].T @ scores[paired])
    n_panels = len(np.unique(panels))
    kept = components.counted(np.arange(len(components.scores)))
    counts = count_clusters(components.stages, panels, kept)
    matrix = _sandwich(components, half + half.T, use_correction, counts)
    description = f"panel HAC ({kernel}, {maxlags} lags, {n_panels:,} panels)"
    return Covariance(matrix, description, counts - 1.0 if counts.min() > 1 else None)


def hac_groupsum(
    components: Sandwich,
    time: Array,
    maxlags: int,
    groups: Sequence[Array] | None = None,
    kernel: str = "bartlett",
    use_correction: bool | str = "cluster",
) -> Covariance:
    """Driscoll and Kraay (1998): Newey–West on the sums over each period."""
    if groups is not None:
        expand = components.counted
        _panel_order(components, expand(_one_way(groups)), expand(time), time.max() + 1)
    scores, present = counted_scores(components)
    periods = np.unique(time[present], return_inverse=True)[1]
    sums, counts = sum_by(scores, periods), count_clusters(components.stages, periods, present)
    if len(sums) < 2:
        raise DataError("time has a single period, but Driscoll-Kraay needs many.")
    meat = lagged_sum(sums, _fixed_weights(kernel, maxlags, len(sums)))
    matrix = _sandwich(components, meat, use_correction, counts)
    description = f"Driscoll-Kraay ({kernel}, {maxlags} lags, {len(sums):,} periods)"
    ways = [Way(sums.T @ sums, len(sums), "period", time)]
    return Covariance(matrix, description, counts - 1.0, ways=ways)
