"""Robust linear regression."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
from scipy import special

from mest._typing import Array
from mest.derivatives.rules import normal_density
from mest.derivatives.traced import combine, note_steps, value_of
from mest.exceptions import DataError, IdentificationError, check_option
from mest.fitting.estimate import Estimate
from mest.models.densities import weighted_quantile
from mest.models.regression import Regression, RegressionResults, least_squares

_NORMAL_MAD = float(special.ndtri(0.75))
_CONTINUOUS_NORMS = ("LeastSquares", "HuberT", "RamsayE", "AndrewWave", "Hampel", "TukeyBiweight")


class ZeroScale(DataError, IdentificationError):
    """So many residuals are zero that a robust scale is too."""


class RLMResults(RegressionResults):
    """Results of `RLM`."""

    @property
    def scale(self) -> float:
        """The scale of the residuals, estimated or fixed."""
        return self._estimate.details["scale"]


class RLM(Regression):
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

    _results_class = RLMResults
    _settings_to_keep = (*Regression._settings_to_keep, "M")

    def __init__(
        self,
        endog: Any,
        exog: Any,
        M: Any = None,
        scale: float | None = None,
        scale_est: str = "huber",
        **kwargs: Any,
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
        self._monotone = (
            self.M if isinstance(self.M, norms.HuberT | norms.LeastSquares) else norms.HuberT()
        )
        self._has_continuous_norm = type(self.M).__name__ in _CONTINUOUS_NORMS
        self._is_continuous = (
            type(self).psi is RLM.psi and self._has_continuous_norm and not self._uses_mad
        )
        self._cut = cut = getattr(self._monotone, "t", 1.345)
        # E min(Z², cut²) for a normal Z, less the share of the degrees of freedom that β uses.
        inside = 2 * special.ndtr(cut) - 1
        n = ((self.row_weights > 0) * (1 if self.freq_weights is None else self.freq_weights)).sum()
        self._target = (inside + cut**2 * (1 - inside) - 2 * cut * normal_density(cut)) * (
            1 - self.exog.shape[1] / n
        )

    @property
    def _uses_mad(self) -> bool:
        return self.scale is None and self.scale_est == "mad"

    def _default_names(self) -> list[str]:
        return (self.exog_names or []) + ["scale"] * (self.scale is None)

    def psi(self, params: Array) -> Array:
        scale = (
            np.where(value_of(params[-1]) > 0, params[-1], np.nan)
            if self.scale is None
            else self.scale
        )
        scaled = (self.endog - self.predict(params)) / scale
        value = value_of(scaled)
        if not self._has_continuous_norm:
            note_steps(scaled)
        bounded = combine(self.M.psi(value), (scaled, self.M.psi_deriv(value)))
        equations = self.exog * bounded[:, None]
        if self.scale is not None:
            return equations
        if self._uses_mad:
            return np.column_stack([equations, 0.5 - (np.abs(scaled) <= _NORMAL_MAD) + 0 * value])
        return np.column_stack([equations, np.minimum(scaled**2, self._cut**2) - self._target])

    def _next_scale(self, residuals: Array, scale: float | None) -> float:
        if self.scale is not None:
            return self.scale
        if scale is None or self._uses_mad:
            new = weighted_quantile(np.abs(residuals), 0.5, self._multiplier) / _NORMAL_MAD
        else:
            clipped = np.minimum(residuals**2, (self._cut * scale) ** 2)
            new = np.sqrt(np.average(clipped, weights=self._multiplier) / self._target)
        if not new > 1e-11 * np.abs(self.endog).mean():
            raise ZeroScale(
                "The robust scale is zero, because the regression fits most rows exactly, as with "
                "a heavily tied outcome. Fix it with scale=, or use another model."
            )
        return float(new)

    def start_params(self) -> Array:
        """Iteratively reweighted least squares, under the monotone norm and then the chosen one."""
        beta, scale = least_squares(self.exog, self.endog, self._multiplier), None
        for norm in dict.fromkeys((self._monotone, self.M)):
            for _ in range(1000):
                residuals, before = self.endog - self.exog @ beta, scale or 0.0
                scale = self._next_scale(residuals, scale)
                step = least_squares(
                    self.exog, residuals, self.row_weights * norm.weights(residuals / scale)
                )
                beta = beta + step
                noise = 1e-14 * np.abs(self.endog).max()
                if np.abs(self.exog @ step).max() + abs(scale - before) < 1e-9 * scale + noise:
                    break
        return beta if self.scale is not None else np.append(beta, scale or 0.0)

    def _direct_root(self, given: Array | None, settings: Any) -> Array | None:
        # Where psi jumps, the reweighting has already found the root that others report.
        return (
            self.start_params()
            if type(self).psi is RLM.psi and not self._is_continuous and given is None
            else None
        )

    def _describe(self, estimate: Estimate, provider: Any) -> None:
        super()._describe(estimate, provider)
        how = (
            "fixed" if self.scale is not None else "MAD" if self._uses_mad else "Huber's proposal 2"
        )
        estimate.details["facts"] |= {"Norm": type(self.M).__name__, "Scale": how}
        estimate.details["scale"] = float(self.scale or estimate.params[-1])
