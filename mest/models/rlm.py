"""Robust linear regression."""

from __future__ import annotations

import copy
from typing import TYPE_CHECKING, Self

import numpy as np
from scipy import special

from mest._typing import Array, Raw
from mest.binding.parts import Setting, cached
from mest.binding.problem import ModelProblem
from mest.covariance.densities import weighted_quantile
from mest.derivatives.rules import normal_density
from mest.derivatives.traced import combine, note_steps, value_of
from mest.exceptions import DataError, IdentificationError, check_option
from mest.fitting.contract import Estimate, Totals, Traits
from mest.models.regression import Regression, RegressionResults
from mest.solvers.linear import least_squares

if TYPE_CHECKING:
    from statsmodels.robust.norms import RobustNorm

_NORMAL_MAD = float(special.ndtri(0.75))
_CONTINUOUS_NORMS = ("LeastSquares", "HuberT", "RamsayE", "AndrewWave", "Hampel", "TukeyBiweight")


class ZeroScale(DataError, IdentificationError):
    """So many residuals are zero that a robust scale is too."""


class RLMProblem(ModelProblem):
    kept_attributes = ("param_names", "M")
    # The rows that have weight in the whole sample, for the scale's degrees of freedom.
    n_counted = Setting(np.inf)

    def count(self) -> float:
        counts = self.sample.row_counts * (1.0 if self.copies is None else self.copies)
        return float((self.sample.row_weights > 0) @ counts)

    def settled(self) -> Self:
        return self if (n := self.count()) == self.n_counted else self.changed(n_counted=n)

    @cached("M")
    def monotone(self) -> RobustNorm:
        from statsmodels.robust.norms import HuberT, LeastSquares

        return self.model.M if isinstance(self.model.M, HuberT | LeastSquares) else HuberT()

    @cached("M")
    def clipping(self) -> tuple[float, float]:
        """Huber's cut, and E min(Z², cut²) for a normal Z."""
        cut = getattr(self.monotone, "t", 1.345)
        inside = 2 * special.ndtr(cut) - 1
        return cut, inside + cut**2 * (1 - inside) - 2 * cut * normal_density(cut)

    def proposal_2(self) -> tuple[float, float]:
        """The same, less the share of the degrees of freedom that β uses."""
        cut, expected = self.clipping
        return cut, expected * (1 - self.exog.shape[1] / self.n_counted)

    @property
    def has_continuous_norm(self) -> bool:
        return type(self.model.M).__name__ in _CONTINUOUS_NORMS

    @property
    def uses_mad(self) -> bool:
        return self.model.scale is None and self.model.scale_est == "mad"

    def known_traits(self) -> Traits:
        return Traits(continuous=self.has_continuous_norm and not self.uses_mad)

    def default_names(self) -> list[str]:
        return (self.exog_names or []) + ["scale"] * (self.model.scale is None)

    def next_scale(self, residuals: Array, scale: float | None) -> float:
        weights = self.sample.multiplier
        if scale is None or self.uses_mad:
            new = weighted_quantile(np.abs(residuals), 0.5, weights) / _NORMAL_MAD
        else:
            cut, target = self.proposal_2()
            clipped = np.minimum(residuals**2, (cut * scale) ** 2)
            new = np.sqrt(np.average(clipped, weights=weights) / target)
        if not new > 1e-11 * np.abs(self.endog).mean():
            raise ZeroScale(
                "The robust scale is zero, because the regression fits most rows exactly, as with "
                "a heavily tied outcome. Fix it with scale=, or use another model."
            )
        return float(new)

    def direct_root(self, start: Array | None) -> Array | None:
        # Where psi jumps, the reweighting has already found the root that others report.
        is_free = start is None or self.is_replicate
        return self.start() if is_free and not self.traits.continuous else None

    def facts(self, params: Array) -> dict[str, object]:
        how = "MAD" if self.uses_mad else "Huber's proposal 2"
        return {"Norm": type(self.model.M).__name__, "Scale": "fixed" if self.model.scale else how}

    def describe(self, estimate: Estimate, totals: Totals) -> None:
        super().describe(estimate, totals)
        estimate.details["scale"] = float(self.model.scale or estimate.params[-1])


class RLMResults(RegressionResults):
    """Results of `RLM`."""

    @property
    def scale(self) -> float:
        """The scale of the residuals, estimated or fixed."""
        return self._inference.estimate.details["scale"]


class RLM(Regression, hooks=RLMProblem, results=RLMResults):
    """Robust regression: ψ = x M′(r / σ), with r = y − xᵀβ and σ estimated jointly.

    Args:
        endog: The outcome.
        exog: The design.
        M: One of statsmodels' norms; the default is `HuberT()`. Others start from Huber's fit.
        scale: A number fixes σ, and then there is no `scale` parameter.
        scale_est: "huber" is Huber's proposal 2, as in `MASS::rlm(scale.est = "Huber")`, and
            keeps exact derivatives. "mad" is the median absolute residual, the default of
            statsmodels and MASS; its equation jumps, so its derivative is smoothed.
    """

    def __init__(
        self,
        endog: Raw,
        exog: Raw,
        M: Raw = None,
        scale: float | None = None,
        scale_est: str = "huber",
        **kwargs: Raw,
    ) -> None:
        from statsmodels.robust import norms

        super().__init__(endog, exog, **kwargs)
        check_option("scale_est", scale_est, ("huber", "mad"))
        if M is not None and not isinstance(M, norms.RobustNorm):
            raise DataError(
                f"M must be a norm such as sm.robust.norms.HuberT(), with brackets, not {M!r}."
            )
        if scale is not None and (isinstance(scale, str) or not 0 < scale < np.inf):
            raise DataError(
                f"scale must be a positive number or None, not {scale!r}. See also scale_est."
            )
        self.M = norms.HuberT() if M is None else copy.copy(M)
        self.scale, self.scale_est = scale, scale_est
        problem = RLMProblem(self)
        problem.n_counted = problem.count()

    def psi(self, params: Array) -> Array:
        problem = RLMProblem(self)
        scale = self.scale or np.where(value_of(params[-1]) > 0, params[-1], np.nan)
        scaled = (self.endog - self.predict(params)) / scale
        value = value_of(scaled)
        if not problem.has_continuous_norm:
            note_steps(scaled)
        bounded = combine(self.M.psi(value), (scaled, self.M.psi_deriv(value)))
        equations = self.exog * bounded[:, None]
        if self.scale is not None:
            return equations
        if problem.uses_mad:
            return np.column_stack([equations, 0.5 - (np.abs(scaled) <= _NORMAL_MAD) + 0 * value])
        cut, target = problem.proposal_2()
        return np.column_stack([equations, np.minimum(scaled**2, cut**2) - target])

    def start_params(self) -> Array:
        """Iteratively reweighted least squares, under the monotone norm and then the chosen one."""
        problem = RLMProblem(self)
        beta, scale = least_squares(self.exog, self.endog, problem.sample.multiplier), None
        for norm in dict.fromkeys((problem.monotone, self.M)):
            for _ in range(1000):
                residuals, before = self.endog - self.exog @ beta, scale or 0.0
                scale = self.scale or problem.next_scale(residuals, scale)
                weights = self.row_weights * norm.weights(residuals / scale)
                step = least_squares(self.exog, residuals, weights)
                beta = beta + step
                noise = 1e-14 * np.abs(self.endog).max()
                if np.abs(self.exog @ step).max() + abs(scale - before) < 1e-9 * scale + noise:
                    break
        return beta if self.scale is not None else np.append(beta, scale or 0.0)
