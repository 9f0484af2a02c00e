"""How strongly the excluded instruments predict each endogenous regressor."""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from mest._typing import Array
from mest.covariance import basic
from mest.covariance.components import Components
from mest.exceptions import MestError, MestWarning, listing
from mest.fitting import estimate as estimating
from mest.fitting.estimate import Estimate, Settings
from mest.fitting.gathering import row_counts
from mest.fitting.providers import outer_sum
from mest.models.derived import Derived
from mest.models.regression import least_squares
from mest.results import withholding
from mest.results.covariances import CovarianceChoice
from mest.results.results import EstimatingEquationResults

if TYPE_CHECKING:
    from mest.models.iv import IV

_WEAK = 10
_WEAK_NOTE = "The instruments are weak for"


class _FirstStage(Derived):
    """The least-squares equations of one regressor on all the instruments."""

    _is_analytic = _is_continuous = True

    def __init__(self, model: IV, j: int) -> None:
        super().__init__(model)
        self.endog, self.exog = model.exog[:, j], model.instruments
        self.param_names = [f"z{i}" for i in range(self.exog.shape[1])]

    def psi(self, params: Array) -> Array:
        return self.exog * (self.endog - self.exog @ params)[:, None]

    def _describe(self, estimate: Estimate, provider: object) -> None:
        pass


def _split(model: IV) -> tuple[Array, Array, int]:
    """The endogenous columns, and an orthonormal basis of the instruments.

    Its columns from the given position on are what they add to the exogenous regressors.
    """
    weights = model.row_weights
    unexplained = weights @ (model.exog - model._projected) ** 2
    exogenous = unexplained <= 1e-14 * (weights @ model.exog**2)
    roots = np.sqrt(weights)[:, None]
    basis = np.linalg.qr(model.instruments * roots)[0]
    rotation = np.linalg.qr(basis.T @ (model.exog[:, exogenous] * roots), mode="complete")[0]
    return np.flatnonzero(~exogenous), basis @ rotation * roots, int(exogenous.sum())


def strengths(model: IV) -> dict[str, tuple[float, float, float]]:
    """For each endogenous column: the partial R², the classical F, and F under HC0."""
    endogenous, basis, first = _split(model)
    excluded = basis[:, first:]
    df = row_counts(model, model.exog.shape[1])[:, 0].sum() - model.instruments.shape[1]
    count, found = excluded.shape[1], {}
    for j in endogenous:
        slopes, residuals = model.exog[:, j] @ excluded, model.exog[:, j] - model._projected[:, j]
        scores = basis * residuals[:, None]
        if model._units.codes is None and model.freq_weights is not None:
            scores = scores / np.maximum(model.freq_weights, 1)[:, None]
        meat = outer_sum(model._units.sum(scores), model._units.counts)
        if np.linalg.eigvalsh(meat)[0] > 1e-10 * np.vdot(scores, scores):
            robust = slopes @ np.linalg.solve(meat[first:, first:], slopes) / count
        else:  # some variance is only rounding error, which may or may not bear on the test
            robust = _robust_f(model, j, excluded, CovarianceChoice())
        explained, unexplained = slopes @ slopes, model.row_weights @ residuals**2
        found[(model.exog_names or [])[j]] = (
            float(explained / (explained + unexplained)),
            float(explained / count / (unexplained / df)),
            float(robust),
        )
    return found


def _robust_f(model: IV, j: int, excluded: Array, choice: CovarianceChoice) -> float:
    """A first stage's F under a covariance, or NaN where that cannot give one."""
    constraints, stage = excluded.T @ model.instruments, _FirstStage(model, j)
    options = {name: value for name, value in choice.cov_kwds.items() if name != "df"}
    plain = CovarianceChoice(choice.cov_type, options, False)
    slopes = least_squares(stage.exog, stage.endog, model._multiplier)
    try:
        with warnings.catch_warnings():
            # They would name parameters that the user never sees.
            warnings.simplefilter("ignore", MestWarning)
            estimate = estimating.evaluate(stage, slopes, Settings())
            results = EstimatingEquationResults(stage, estimate, plain)
            if withholding.is_understated(results, constraints):
                return np.nan
            return results.wald_test(constraints).statistic / len(constraints)
    except (MestError, ValueError, IndexError):  # a user's function may suit only k equations
        return np.nan


def _scaled_as_hc1(plain: list[float], components: Components, n_instruments: int) -> list[float]:
    left = components.n_units - n_instruments
    return [f * left / components.n_units if left > 0 else np.nan for f in plain]


def under(model: IV, estimate: Estimate, choice: CovarianceChoice) -> Estimate:
    """The estimate with its first stages, and the note on weak ones, under a covariance."""
    plain = estimate.details.get("plain_first_stage", estimate.details["first_stage"])
    robust, estimator = [f for _, _, f in plain.values()], choice.estimator(model)
    if estimator is basic.hc1:
        robust = _scaled_as_hc1(robust, estimate.components, model.instruments.shape[1])
    elif estimator not in (basic.hc0, basic.nonrobust, basic.windmeijer):
        robust = [np.nan] * len(plain)
        if model.nobs:
            endogenous, basis, first = _split(model)
            robust = [_robust_f(model, j, basis[:, first:], choice) for j in endogenous]
    found = {name: (r2, f, own) for (name, (r2, f, _)), own in zip(plain.items(), robust)}
    notes = [note for note in estimate.notes if not note.startswith(_WEAK_NOTE)]
    if weak := [name for name, (_, f, own) in found.items() if not (f >= _WEAK and own >= _WEAK)]:
        notes.append(
            f"{_WEAK_NOTE} {listing(weak)} (F below {_WEAK}, or not estimable), so the estimates "
            "may be biased and the intervals too short."
        )
    details = {**estimate.details, "first_stage": found, "plain_first_stage": plain}
    return replace(estimate, notes=notes, details=details)
