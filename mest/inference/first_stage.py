"""How strongly the excluded instruments predict each endogenous regressor.

`problem` has the array "instruments", and `projected` is its `exog` projected on them.
"""

import warnings
from dataclasses import replace

import numpy as np

from mest._typing import Array
from mest.covariance import basic
from mest.exceptions import MestError, MestWarning, listing
from mest.fitting.choice import CovarianceChoice
from mest.fitting.contract import Estimate, Problem, Traits
from mest.fitting.derived import Derived
from mest.fitting.estimate import evaluate
from mest.fitting.gathering import row_counts
from mest.fitting.providers import outer_sum
from mest.fitting.settings import Settings
from mest.inference import hypotheses, withholding
from mest.inference.inference import Inference
from mest.solvers.linear import least_squares

_WEAK = 10
_WEAK_NOTE = "The instruments are weak for"


class _FirstStage(Derived):
    """The least-squares equations of one regressor on all the instruments."""

    traits = Traits(analytic=True, continuous=True)

    def __init__(self, problem: Problem, j: int) -> None:
        super().__init__(problem)
        self.endog, self.exog = problem.exog[:, j], problem.array("instruments")
        self.param_names = [f"z{i}" for i in range(self.exog.shape[1])]

    def psi(self, params: Array) -> Array:
        return self.exog * (self.endog - self.exog @ params)[:, None]


def _split(problem: Problem, projected: Array) -> tuple[Array, Array, int]:
    """The endogenous columns, and an orthonormal basis of the instruments.

    Its columns from the given position on are what they add to the exogenous regressors.
    """
    weights = problem.sample.row_weights
    unexplained = weights @ (problem.exog - projected) ** 2
    exogenous = unexplained <= 1e-14 * (weights @ problem.exog**2)
    roots = np.sqrt(weights)[:, None]
    basis = np.linalg.qr(problem.array("instruments") * roots)[0]
    rotation = np.linalg.qr(basis.T @ (problem.exog[:, exogenous] * roots), mode="complete")[0]
    return np.flatnonzero(~exogenous), basis @ rotation * roots, int(exogenous.sum())


def strengths(problem: Problem, projected: Array) -> dict[str, tuple[float, float, float]]:
    """For each endogenous column: the partial R², the classical F, and F under HC0."""
    endogenous, basis, first = _split(problem, projected)
    excluded, sample = basis[:, first:], problem.sample
    df = row_counts(problem, problem.exog.shape[1])[:, 0].sum() - basis.shape[1]
    count, found = excluded.shape[1], {}
    for j in endogenous:
        slopes, residuals = problem.exog[:, j] @ excluded, problem.exog[:, j] - projected[:, j]
        scores = basis * residuals[:, None]
        if not sample.is_grouped and sample.freq_weights is not None:
            scores = scores / np.maximum(sample.freq_weights, 1)[:, None]
        meat = outer_sum(sample.units.sum(scores), sample.units.counts)
        if np.linalg.eigvalsh(meat)[0] > 1e-10 * np.vdot(scores, scores):
            robust = slopes @ np.linalg.solve(meat[first:, first:], slopes) / count
        else:  # some variance is only rounding error, which may or may not bear on the test
            robust = _robust_f(problem, j, excluded, CovarianceChoice())
        explained, unexplained = slopes @ slopes, sample.row_weights @ residuals**2
        found[(problem.exog_names or [])[j]] = (
            float(explained / (explained + unexplained)),
            float(explained / count / (unexplained / df)),
            float(robust),
        )
    return found


def _robust_f(problem: Problem, j: int, excluded: Array, choice: CovarianceChoice) -> float:
    """A first stage's F under a covariance, or NaN where that cannot give one."""
    constraints, stage = excluded.T @ problem.array("instruments"), _FirstStage(problem, j)
    options = {name: value for name, value in choice.cov_kwds.items() if name != "df"}
    plain = CovarianceChoice(choice.cov_type, options, False)
    slopes = least_squares(stage.exog, stage.endog, problem.sample.multiplier)
    try:
        with warnings.catch_warnings():
            # They would name parameters that the user never sees.
            warnings.simplefilter("ignore", MestWarning)
            inference = Inference.of(stage, evaluate(stage, slopes, Settings()), plain)
            if withholding.is_understated(inference, inference.fitted_contrasts(constraints)):
                return np.nan
            return hypotheses.wald_test(inference, constraints, None).statistic / len(constraints)
    except (MestError, ValueError, IndexError):  # a user's function may suit only k equations
        return np.nan


def under(
    problem: Problem, projected: Array, estimate: Estimate, choice: CovarianceChoice
) -> Estimate:
    """The estimate with its first stages, and the note on weak ones, under a covariance."""
    plain = estimate.details.get("plain_first_stage", estimate.details["first_stage"])
    robust, estimator = [f for _, _, f in plain.values()], choice.estimator(problem.sample)
    if estimator is basic.hc1 and not estimate.first:
        n = estimate.components.n_units
        left = n - problem.array("instruments").shape[1]
        robust = [f * left / n if left > 0 else np.nan for f in robust]
    elif estimate.first or estimator not in (basic.hc0, basic.nonrobust, basic.windmeijer):
        robust = [np.nan] * len(plain)
        if problem.sample.nobs:
            endogenous, basis, first = _split(problem, projected)
            robust = [_robust_f(problem, j, basis[:, first:], choice) for j in endogenous]
    found = {name: (r2, f, own) for (name, (r2, f, _)), own in zip(plain.items(), robust)}
    notes = [note for note in estimate.notes if not note.startswith(_WEAK_NOTE)]
    if weak := [name for name, (_, f, own) in found.items() if not (f >= _WEAK and own >= _WEAK)]:
        notes.append(
            f"{_WEAK_NOTE} {listing(weak)} (F below {_WEAK}, or not estimable), so the estimates "
            "may be biased and the intervals too short. conf_int(method='score') and score_test "
            "allow for weak instruments."
        )
    details = {**estimate.details, "first_stage": found, "plain_first_stage": plain}
    return replace(estimate, notes=notes, details=details)
