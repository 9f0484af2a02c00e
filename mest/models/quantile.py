"""Sample quantiles and quantile regression."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from mest._typing import Array
from mest.derivatives.rules import normal_density
from mest.derivatives.traced import value_of
from mest.exceptions import DataError, warn
from mest.fitting.bread import checked_bandwidth
from mest.fitting.estimate import Estimate
from mest.models.base import EstimatingEquationModel
from mest.models.regression import Regression
from mest.solvers.quantile import fit_quantile


def weighted_quantile(values: Array, q: Any, weights: Array | None) -> Any:
    """The inverse of the empirical distribution; the midpoint where that is an interval."""
    if weights is None:
        return np.quantile(values, q, method="averaged_inverted_cdf")
    order = np.argsort(values)
    order = order[weights[order] > 0]
    shares = np.cumsum(weights[order]) / weights.sum()
    ends = (
        np.minimum(np.searchsorted(shares, q + nudge), len(order) - 1) for nudge in (-1e-12, 1e-12)
    )
    return sum(values[order[end]] for end in ends) / 2


def _checked_levels(q: Any) -> Array:
    try:
        levels = np.atleast_1d(np.asarray(q, dtype=float))
    except (TypeError, ValueError):
        levels = np.zeros(1)
    if levels.ndim != 1 or not len(levels) or not ((levels > 0) & (levels < 1)).all():
        raise DataError(f"q must lie strictly between 0 and 1, as 0.5 for the median, not {q!r}.")
    return levels


def _nearest(residuals: Array, counts: Array, rank: float) -> Array:
    """For each column, the size of the counted residual that is `rank` from the smallest."""
    return np.array(
        [
            weighted_quantile(np.abs(column), min((rank - 0.5) / n.sum(), 1.0), n)
            if n.any()
            else 0.0
            for column, n in zip(residuals.T, counts)
        ]
    )


class _QuantileEquations(EstimatingEquationModel):
    """q − 1{r ≤ 0} for residuals r, with Powell's (1991) kernel estimate of the bread."""

    _levels: Array
    _is_analytic = True
    # For each level: the kernel's centre and half-width, and each row's share in the density
    # estimate.
    _kernels: tuple[Array, Array, Array] | None = None

    def _residuals(self, params: Any) -> Any:
        """One column for each level."""
        raise NotImplementedError

    def _times_design(self, scores: Any) -> Any:
        return scores

    @property
    def _rounding(self) -> Array:
        """Residuals below this are those of rows that the fit passes through."""
        return 1e-12 * (np.abs(self.endog) + np.quantile(np.abs(self.endog), 0.9))[:, None]

    def psi(self, params: Array) -> Array:
        return self._times_design(self._levels - (self._residuals(params) <= self._rounding))

    def smooth_psi(self, params: Array) -> Array:
        centres, widths, shares = self._kernels or self._choose_kernels(value_of(params), None)[0]
        u = np.clip((self._residuals(params) - centres) / widths, -1, 1)
        # The integral of Epanechnikov's kernel.
        return self._times_design(self._levels - 0.5 + shares * u * (3 - u * u) / 4)

    def _choose_kernels(
        self, params: Array, bandwidth: Any
    ) -> tuple[tuple[Array, Array, Array], list[str]]:
        """The kernels, and warnings."""
        residuals, q = self._residuals(params), self._levels
        counts = np.ones(self.nobs) if self.freq_weights is None else self.freq_weights
        squares = counts if self._square_multiplier is None else self._square_multiplier
        n = self.row_weights.sum() ** 2 / squares.sum()
        # Hall and Sheather's (1988) window, in probability, for a 95% interval.
        z = special.ndtri(q)
        window = (1.96**2 * 1.5 * normal_density(z) ** 2 / (2 * z**2 + 1) / n) ** (1 / 3)
        window = np.minimum(window, 0.999 * np.minimum(q, 1 - q))
        ends = [
            weighted_quantile(r, np.array([p - h, p + h]), self._multiplier)
            for r, p, h in zip(residuals.T, q, window)
        ]
        # √(5/3) gives Epanechnikov's kernel the variance of a uniform one over that window.
        widths = np.sqrt(5 / 3) * np.ptp(ends, axis=1) / 2
        # Leaning halfway towards the thinner side takes out most of the bias in a tail.
        centres = np.mean(ends, axis=1) / 2 * (bandwidth is None)
        on_fit = np.abs(residuals) <= self._rounding
        n_on_fit, interpolated = counts @ on_fit, len(params) / len(q)
        tied = (n_on_fit >= interpolated + 4) & (n_on_fit > 0.5 * window * counts.sum())
        if bandwidth is not None:
            widths = checked_bandwidth(bandwidth, len(q))
        elif (flat := tied & (widths <= np.median(self._rounding))).any():
            raise DataError(
                f"The data are so heavily tied at q={q[flat][0]:g} that they have no density "
                "there, and the quantile has no standard error. Estimate a proportion instead."
            )
        else:  # far in a tail, the window must still hold enough rows to span the parameters
            widths = np.maximum(
                widths, _nearest(residuals - centres, counts * ~on_fit.T, 2 * interpolated + 1)
            )
        notes = [
            f"The data are heavily tied at q={level:g}: {count:,.0f} rows lie on the fit. The "
            "estimate is then not nearly normal, so do not trust its standard error."
            for level, count in zip(q[tied], n_on_fit[tied])
        ] + [
            f"Too few rows lie beyond q={level:g} for its standard error to be reliable."
            for level in q[n * np.minimum(q, 1 - q) < 4 + interpolated]
        ]
        # The fit passes through some rows by construction, which says nothing about the density.
        share = np.maximum(1 - interpolated / np.maximum(n_on_fit, 1), 0)
        return (centres, widths, np.where(on_fit, share, 1.0)), notes

    def _smoothed(self, params: Array, bandwidth: Any) -> Any:
        kernels, notes = self._choose_kernels(params, bandwidth)
        for note in notes:
            warn(note)
        widths = ", ".join(f"{width:.3g}" for width in kernels[1])
        note = " ".join([*notes, f"The bread is a kernel estimate with bandwidth {widths}."])
        return self._variant(
            _uses_smooth_psi=True, _is_continuous=True, _kernels=kernels, _smoothing_note=note
        )

    def _direct_root(self, given: Array | None, settings: Any) -> Array | None:
        return self.start_params() if type(self).psi is _QuantileEquations.psi else None


class Quantile(_QuantileEquations):
    """Sample quantiles with their joint covariance: ψ = q − 1{y ≤ θ}.

    `fit(bandwidth=h)` sets the half-width of the density estimate, in the units of y.

    Args:
        endog: One column. The formula is `"y ~ 1"`.
        q: One or more levels strictly between 0 and 1.
    """

    _settings_to_keep = (*EstimatingEquationModel._settings_to_keep, "_levels")

    def __init__(self, endog: Any, q: Any = 0.5, **kwargs: Any) -> None:
        super().__init__(endog, **kwargs)
        if self.endog.ndim != 1:
            raise DataError(f"Quantile takes one column, not shape {self.endog.shape}.")
        self._levels = _checked_levels(q)
        self.q = self._levels.tolist()
        self.param_names = [f"q{level:.10g}" for level in self._levels]

    def _residuals(self, params: Any) -> Any:
        return self.endog[:, None] - params

    def start_params(self) -> Array:
        return weighted_quantile(self.endog, self._levels, self._multiplier)

    @classmethod
    def _formula_sides(cls, outcome: Any, design: Any, kwargs: dict[str, Any]) -> Any:
        if any(design):
            raise DataError("The formula of Quantile is 'y ~ 1'. For covariates use QuantReg.")
        return {"endog": outcome}, {}

    @classmethod
    def _from_tables(cls, tables: Any, kwargs: dict[str, Any]) -> Any:
        return cls(tables["endog"], **kwargs)


class QuantReg(_QuantileEquations, Regression):
    """Quantile regression: ψ = x (q − 1{y ≤ xᵀβ}), solved exactly as a linear programme.

    The standard errors allow for heteroscedasticity. `fit(bandwidth=h)` sets the half-width of
    the density estimate, in the units of y.

    Args:
        endog: The outcome.
        exog: The design.
        q: One level strictly between 0 and 1; `fit(q=...)` works too, as in statsmodels. For
            several, `stack` their fits.
    """

    def __init__(self, endog: Any, exog: Any, q: float = 0.5, **kwargs: Any) -> None:
        super().__init__(endog, exog, **kwargs)
        self._set_level(q)

    def _set_level(self, q: Any) -> None:
        self._levels = _checked_levels(q)
        if len(self._levels) > 1:
            raise DataError("QuantReg takes one q. For several, fit each and stack the fits.")
        self.q = float(self._levels[0])

    def _configured(self, options: dict[str, Any]) -> Any:
        model = (
            super()
            ._configured({name: value for name, value in options.items() if name != "q"})
            ._variant()
        )
        model._set_level(options.get("q", self.q))
        return model

    def _residuals(self, params: Any) -> Any:
        return (self.endog - self.exog @ params)[:, None]

    def _times_design(self, scores: Any) -> Any:
        return self.exog * scores

    def start_params(self) -> Array:
        self._explain_singularity()
        return fit_quantile(self.exog, self.endog, self.row_weights, self.q)

    def _describe(self, estimate: Estimate, provider: Any) -> None:
        super()._describe(estimate, provider)
        estimate.details["facts"]["Quantile"] = f"{self.q:g}"
