"""Standard errors that are withheld or in doubt, and the words for why."""

from typing import Protocol

import numpy as np

from mest._typing import Array
from mest.covariance.estimability import Solitary
from mest.covariance.result import Covariance
from mest.covariance.stages import RECOMMENDED
from mest.exceptions import MestError, listing, warn
from mest.fitting.choice import CovarianceChoice
from mest.fitting.contract import Estimate
from mest.inference import dropped
from mest.solvers.linear import rank, standardised

# The ratio of two small-sample corrections' errors beyond which one of them has gone wrong.
_FAR = 1.5
_WORTH_CORRECTING = 1.1


class Fit(Protocol):
    """What is read here of an `Inference`, which this module helps to make."""

    estimate: Estimate
    choice: CovarianceChoice
    covariance: Covariance
    names: list[str]
    gradient: Array | None
    use_t: bool
    cov: Array
    bse: Array

    def fitted_contrasts(self, contrasts: Array) -> Array: ...


def _variances(contrasts: Array, matrix: Array) -> Array:
    return (contrasts.dot(matrix) * contrasts).sum(axis=1)


def errors_of(fit: Fit, contrasts: Array) -> tuple[Array, Array]:
    """The errors of contrasts of the fitted parameters, and which the data cannot estimate."""
    covariance, details = fit.covariance, fit.estimate.details
    matrix, judge = covariance.matrix, covariance.estimability
    variances, lost = _variances(contrasts, matrix), np.zeros(len(contrasts), dtype=bool)
    if judge is not None:
        plain = None if covariance.design is None else covariance.design.plain
        matrix = matrix if plain is None else plain
        lost = judge.is_lost(contrasts, _variances(contrasts, matrix))
        if plain is not None:  # strata or calibration can fix what varies between PSUs
            variances[variances <= np.square(contrasts @ judge.noise).sum(axis=1)] = 0.0
        if "through_model" in details:
            # Without the share of the variance that comes from sampling the covariates.
            inner = contrasts @ details["through_model"]
            lost |= judge.is_lost(inner, _variances(inner, matrix))
        if judge.constant is not None:
            variances[judge.is_fixed(contrasts)] = 0.0
        variances[lost] = np.nan
    if undefined := details.get("on_boundary"):
        on_boundary = (contrasts[:, undefined] != 0).any(axis=1)
        variances[on_boundary], lost[on_boundary] = np.nan, False
    if not (variances < 0).any():
        return np.sqrt(variances), lost
    # Unless the matrix is known to be indefinite, only rounding error makes a variance negative.
    if not any("not repaired" in note for note in covariance.notes):
        lost |= variances < 0
    return np.sqrt(np.where(variances < 0, np.nan, variances)), lost


def covariance_of(fit: Fit, contrasts: Array) -> Array:
    """NaN for rows with no error, but for a negative variance, which the user asked to see."""
    errors, lost = errors_of(fit, fit.fitted_contrasts(contrasts))
    covariance = contrasts @ fit.cov @ contrasts.T
    is_shown = (covariance.diagonal() < 0) & ~lost
    factors = np.where(np.isnan(errors) & ~is_shown, np.nan, errors != 0)
    return covariance * np.outer(factors, factors)


def testable_rank(fit: Fit, matrix: Array, covariance: Array) -> int:
    """How many independent combinations of the rows have a variance that the data estimate."""
    # A variance that is only rounding error would otherwise be scaled up to one.
    random = covariance.diagonal() > 1e-14 * (np.abs(matrix) @ np.nan_to_num(fit.bse)) ** 2
    covariance = covariance * np.outer(random, random)
    available = rank(covariance)
    if not fit.covariance.description.startswith("nonrobust"):
        # The units' psi sum to zero, so one of them is redundant.
        available = min(available, fit.estimate.components.n_units - 1)
    if available < len(matrix) or len(matrix) == 1:
        return available
    correlation, scales = standardised(covariance)
    combinations = np.linalg.eigh(correlation)[1].T / scales
    errors = errors_of(fit, fit.fitted_contrasts(combinations @ matrix))[0]
    return int((errors > 0).sum())


def _has_model_based_errors(fit: Fit, contrasts: Array) -> bool:
    judge = fit.covariance.estimability
    try:
        with np.errstate(all="ignore"):
            variances = _variances(contrasts, fit.estimate.components.terms.naive_covariance())
    except MestError:
        return False
    return judge is not None and bool((variances > np.square(contrasts @ judge.noise).sum(1)).all())


def _leaning(fit: Fit, contrasts: Array) -> list[tuple[Solitary, Array]]:
    """For each way of clustering, the rows that leave out some cluster's own noise."""
    judge = fit.covariance.estimability
    if judge is None or not judge.solitary:
        return []
    through = fit.estimate.details.get("through_design")
    contrasts = contrasts if through is None else contrasts @ through
    return [(way, way.is_leant_on(contrasts)) for way in judge.solitary]


def is_understated(fit: Fit, contrasts: Array) -> bool:
    return any(rows.any() for _, rows in _leaning(fit, contrasts))


def _cause(fit: Fit, contrasts: Array) -> str:
    leaning = [(way.noun, rows) for way, rows in _leaning(fit, contrasts) if rows.any()]
    exact = (
        "the rows concerned exactly, or their sums cancel in every unit, which leaves only "
        "rounding error. Check that the outcome varies there, or drop some terms."
    )
    if not leaning:
        cause = f"The model fits {exact}"
    else:
        noun, is_all = leaning[0][0], np.any([rows for _, rows in leaning], axis=0).all()
        example = "in a saturated table" if noun == "row" else f"with a dummy for a {noun}"
        cause = (
            f"{'They' if is_all else 'Some'} rest on single {noun}s that the model fits exactly, "
            f"as {example}, so no variation between {noun}s is left to measure. Drop or pool the "
            "terms that single them out."
        )
        cause += "" if is_all else f" For the others, the model fits {exact}"
    if _has_model_based_errors(fit, contrasts):
        cause += (
            " If the rows are independent and vary as the model says, use cov_type='nonrobust'."
        )
    return cause


def _too_small(what: str, way: Solitary) -> str:
    return (
        f"The standard errors of {what} are too small: they leave out the noise of a {way.noun} "
        f"that is fitted exactly, as by its own dummy or as the only treated {way.noun}. Do not "
        "rely on their tests or intervals."
    )


def warn_about_contrasts(fit: Fit, contrasts: Array, errors: Array, lost: Array) -> None:
    """Of the rows that have no error, and of those whose error is too small."""
    among = f"of the {len(lost):,} contrasts or predictions"
    if lost.any():
        warn(
            f"The data cannot estimate the variance of {lost.sum():,} {among}, so their errors are "
            f"NaN. {_cause(fit, contrasts[lost])}"
        )
    for way, rows in _leaning(fit, contrasts):
        if count := (rows & (errors > 0)).sum():
            warn(_too_small(f"{count:,} {among}", way))


def doubts_about_tests(fit: Fit, tested: dict[str, Array]) -> list[str]:
    """Words for the named hypotheses that hold a row whose error is too small."""
    found = {
        name: way
        for name, matrix in tested.items()
        for way, rows in _leaning(fit, fit.fitted_contrasts(matrix))
        if rows.any()
    }
    return [_too_small(listing(list(found), 4), next(iter(found.values())))] if found else []


def _understated(fit: Fit, way: Solitary, touched: Array) -> list[str]:
    """A note on the reported parameters whose errors leave out some cluster's own noise."""
    if not touched.any():
        return []
    note = _too_small(listing(np.array(fit.names)[touched], 4), way)
    # Fixed effects for all the clusters are a nuisance that nobody reads. A few such terms may be
    # the point of the analysis: under a leverage correction, or if a target builds on them.
    last, details = fit.estimate.components.stages[-1], fit.estimate.details
    is_read = fit.covariance.description.startswith(("HC2", "HC3")) or (
        fit.gradient is None and last.follows and touched[last.span].any()
    )
    if details.get("transformed") or (is_read and way.own.shape[1] % way.n_clusters):
        warn(note)
    return [note]


def _far_from_benchmark(fit: Fit, contrasts: Array) -> list[str]:
    benchmark = fit.covariance.benchmark
    if benchmark is None:
        return []
    with np.errstate(all="ignore"):
        ratios = fit.bse / np.sqrt(_variances(contrasts, benchmark))
        distances = np.where(fit.bse > 0, np.nan_to_num(np.abs(np.log(ratios))), 0.0)
    if distances.max() <= np.log(_FAR):
        return []
    far = np.array(fit.names)[distances > np.log(_FAR)]
    note = (
        f"Fay and Graubard's standard errors of {listing(far, 4)} are far from HC2's, by a factor "
        f"of as much as {ratios[distances.argmax()]:.3g}. Unlike HC2, their correction depends "
        f"on how the covariates are centred, and caps leverage. Use {RECOMMENDED}."
    )
    warn(note)
    return [note]


def _without_windmeijer(fit: Fit, contrasts: Array) -> list[str]:
    matrix, is_independent = fit.estimate.details.get("two_step", (None, True))
    if matrix is None:
        return []
    with np.errstate(all="ignore"):
        ratios = np.sqrt(_variances(contrasts, matrix)) / fit.bse
    if (largest := np.where(np.isfinite(ratios), ratios, 0.0).max()) < _WORTH_CORRECTING:
        return []
    remedy = "Use fewer moments, or for one way of clustering give the model groups= and use"
    return [
        f"Allowing for the estimated GMM weight matrix makes a standard error {largest:.2f} times "
        f"as large (Windmeijer 2005). {'Use' if is_independent else remedy} cov_type='windmeijer'."
    ]


def _dropped_corrections(fit: Fit) -> list[str]:
    if not (models := fit.estimate.details.get("corrections")):
        return []
    found = dropped.notes(models, fit.choice, fit.use_t)
    for note, is_grave in found:
        if is_grave and not fit.estimate.details.get("transformed"):  # its fit has warned
            warn(note)
    return [note for note, _ in found]


def review(fit: Fit) -> list[str]:
    """Notes on the errors of the reported parameters. The grave ones are warnings too."""
    covariance, has_gaps = fit.covariance, np.isnan(fit.bse).any()
    solitary = () if covariance.estimability is None else covariance.estimability.solitary
    has_rival = covariance.benchmark is not None or "two_step" in fit.estimate.details
    notes = _dropped_corrections(fit)
    if not (has_gaps or solitary or has_rival):
        return notes
    contrasts = fit.fitted_contrasts(np.eye(len(fit.names)))
    if has_gaps and (lost := errors_of(fit, contrasts)[1]).any():
        notes.append(
            f"The data cannot estimate the variance of {listing(np.array(fit.names)[lost], 4)}"
            f", so the standard errors are NaN. {_cause(fit, contrasts[lost])}"
        )
        warn(notes[-1])
    for way, rows in _leaning(fit, contrasts):
        notes += _understated(fit, way, rows & (fit.bse > 0))
    return notes + _far_from_benchmark(fit, contrasts) + _without_windmeijer(fit, contrasts)
