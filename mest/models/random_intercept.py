"""Logistic regression with a normal random intercept."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from mest._typing import Array
from mest.derivatives.traced import Traced, value_of
from mest.exceptions import DataError, IdentificationError, check_option, listing, warn
from mest.fitting.estimate import Estimate, find_root
from mest.models.glm import GLM
from mest.models.regression import Regression, RegressionResults
from mest.solvers.linear import invert, square_root


class RandomInterceptResults(RegressionResults):
    """Results of `RandomInterceptLogit`."""

    @property
    def llf(self) -> float:
        """The log-likelihood, with the random intercepts integrated out."""
        return self._estimate.details["llf"]

    @property
    def on_boundary(self) -> bool:
        """Whether `sd` was estimated at zero, where it has no standard error."""
        return bool(self._estimate.details.get("on_boundary"))


def _hermite(n_points: int) -> tuple[Array, Array]:
    """Nodes, and weights that sum to one, for a standard normal."""
    nodes, weights = special.roots_hermitenorm(n_points)
    return nodes, weights / weights.sum()


class RandomInterceptLogit(Regression):
    """logit P(y = 1) = xᵀβ + sd·u, with one standard normal u for each group.

    ψ is the score of each group's likelihood, integrated by adaptive Gauss–Hermite quadrature as
    in lme4's `glmer(nAGQ = n_points)`. `cov_type="nonrobust"` gives glmer's standard errors.

    Args:
        endog: Zeros and ones, or booleans.
        exog: The design.
        groups: The clusters, which are the independent units. `weights` must be constant in each.
        offset: Added to the linear predictor.
        n_points: The number of quadrature points, at least 5. A warning says if it is too few.
    """

    extra_arrays = ("offset",)
    offset: Any
    _results_class = RandomInterceptResults
    _follows_exog = False
    _is_analytic = _is_continuous = True

    def __init__(
        self,
        endog: Any,
        exog: Any,
        groups: Any = None,
        offset: Any = None,
        n_points: int = 25,
        **kwargs: Any,
    ) -> None:
        if groups is None:
            raise DataError("RandomInterceptLogit needs groups.")
        if not isinstance(n_points, int | np.integer) or not 5 <= n_points <= 150:
            raise DataError(f"n_points must be a whole number from 5 to 150, not {n_points!r}.")
        super().__init__(endog, exog, groups=groups, offset=offset, **kwargs)
        if (other := ~np.isin(self.endog, (0, 1))).any():
            raise DataError(
                "The outcome must be 0 or 1, but is not in rows "
                f"{listing(self._rows.index[other])}."
            )
        self.offset, self.n_points = self._numeric_column("offset"), n_points
        self._counts = np.ones(self.nobs) if self.freq_weights is None else self.freq_weights
        weights = np.ones(self.nobs) if self.weights is None else self.weights
        self._group_weights = self._units.collapse(
            weights, "weights", " They weight whole groups here."
        )

    def _default_names(self) -> list[str]:
        return [*(self.exog_names or []), "sd"]

    def _group_sums(self, rows: Array) -> Array:
        return self._units.sum((rows.T * self._counts).T)

    def _posterior_shape(self, eta: Array, sd: float) -> tuple[Array, Array]:
        """The mode of each group's u and the spread there, by Newton's method inside a bracket."""
        codes, mode = self._units.codes, np.zeros(len(self._units))
        low, high = -sd * self._group_sums(1 - self.endog), sd * self._group_sums(self.endog)
        for _ in range(100):
            mean = special.expit(eta + sd * mode[codes])
            slope = sd * self._group_sums(self.endog - mean) - mode
            curvature = 1 + sd**2 * self._group_sums(mean * (1 - mean))
            low, high = np.where(slope > 0, mode, low), np.where(slope < 0, mode, high)
            step = slope / curvature
            if not np.abs(step).max() > 1e-10:
                break
            is_safe = (np.abs(step) < 0.5 * (high - low)) | (np.abs(step) < 1e-6)
            mode = np.where(is_safe, mode + step, (low + high) / 2)
        return mode, curvature**-0.5

    def _quadrature(self, params: Array, n_points: int) -> tuple[Array, Array, Array, float]:
        """At each node u, its posterior weight and the rows' residuals; and the log-likelihood."""
        sd, eta = params[-1], self.predict(params, which="linear")
        mode, spread = self._posterior_shape(eta, sd)
        nodes, weights = _hermite(n_points)
        u = mode[:, None] + spread[:, None] * nodes
        sign = (2 * self.endog - 1)[:, None]
        row_terms = special.log_expit(sign * (eta[:, None] + sd * u[self._units.codes]))
        joint = (
            self._group_sums(row_terms) + (nodes**2 - u**2) / 2 + np.log(weights * spread[:, None])
        )
        likelihood = special.logsumexp(joint, axis=1)
        posterior = np.exp(joint - likelihood[:, None])
        return u, posterior, -sign * np.expm1(row_terms), float(self._group_weights @ likelihood)

    def psi(self, params: Array) -> Array:
        at, codes = value_of(params), self._units.codes
        if at[-1] < 0:
            return np.full((self.nobs, len(at)), np.nan)
        u, posterior, residuals, _ = self._quadrature(at, self.n_points)
        weighted = posterior[codes] * residuals
        for_beta, for_sd = weighted.sum(axis=1), (weighted * u[codes]).sum(axis=1)
        for_sd *= at[-1] > 0  # on the boundary it is zero but for rounding
        if isinstance(params, Traced):
            slopes = self._slopes(u, posterior, residuals)
            slopes[1, :, :-1] *= at[-1] > 0
            for_beta, for_sd = (
                for_beta + slopes[0] @ (params - at),
                for_sd + slopes[1] @ (params - at),
            )
        return np.column_stack([self.exog * for_beta[:, None], for_sd])

    def _slopes(self, u: Array, posterior: Array, residuals: Array) -> Array:
        """The gradients of each row's posterior means of y − μ and u (y − μ), (2, nobs, k)."""
        codes = self._units.codes
        slopes = np.zeros((2, self.nobs, self.exog.shape[1] + 1))
        mean_score, means = 0.0, np.zeros((2, self.nobs, 1))
        for node, weight, residual in zip(u.T, posterior.T, residuals.T):
            design = np.column_stack([self.exog, node[codes]])
            score = self._group_sums(design * residual[:, None])
            variance = np.abs(residual) * (1 - np.abs(residual))
            factors = np.stack([weight[codes], (weight * node)[codes]])[:, :, None]
            slopes += factors * (residual[:, None] * score[codes] - variance[:, None] * design)
            means += factors * residual[:, None]
            mean_score = mean_score + weight[:, None] * score
        return slopes - means * mean_score[codes]  # type: ignore[index]

    def predict(
        self, params: Array, exog: Array | None = None, offset: Any = None, which: str = "mean"
    ) -> Any:
        """The mean over the random intercept, the mean at u = 0 ("conditional"), or "linear"."""
        check_option("which", which, ("mean", "conditional", "linear"))
        offset = self.offset if exog is None and offset is None else offset
        eta = super().predict(params, exog) + (0.0 if offset is None else offset)
        if which != "mean":
            return eta if which == "linear" else special.expit(eta)
        nodes, weights = _hermite(max(self.n_points, 60))
        return special.expit(eta[:, None] + params[-1] * nodes) @ weights

    def start_params(self) -> Array:
        """sd = 0 always solves the equations, so climb the likelihood before looking for a root."""
        from scipy.optimize import minimize
        from statsmodels.genmod.families import Binomial

        if self._group_sums(np.ones(self.nobs)).max() < 2:
            raise IdentificationError("'sd' is not identified: every group has a single row.")
        arrays = {"offset": self.offset, "weights": self.weights, "freq_weights": self.freq_weights}
        model = GLM(self.endog, self.exog, Binomial(), **arrays)
        model.param_names = self.exog_names
        pooled = model.fit()
        beta, mean = pooled._params, pooled.predict().to_numpy()
        excess = self._group_sums(self.endog - mean) ** 2 - self._group_sums(mean * (1 - mean))
        root, unit = square_root(pooled._cov), self._group_weights.mean()
        sd_step = 1 / np.sqrt(len(self._units))

        def unpack(z: Array) -> Array:
            return np.append(beta + root @ z[:-1], abs(1 + sd_step * z[-1]))

        def loss(z: Array) -> tuple[float, Array]:
            params = unpack(z)
            score = self.row_weights @ self.psi(params)
            gradient = np.append(
                root.T @ score[:-1], score[-1] * sd_step * np.sign(1 + sd_step * z[-1])
            )
            return -self._quadrature(params, self.n_points)[3] / unit, -gradient / unit

        best = minimize(
            loss,
            np.zeros(len(beta) + 1),
            jac=True,
            method="BFGS",
            options={"gtol": 1e-3, "maxiter": 200},
        )
        boundary = np.append(beta, 0.0)
        gain = -best.fun - self._quadrature(boundary, self.n_points)[3] / unit
        if self._group_weights @ excess <= 0 and gain < 1e-6:
            return boundary
        if unpack(best.x)[-1] > 30:
            raise IdentificationError(
                "'sd' runs off to infinity: the outcome barely varies within groups."
            )
        return unpack(best.x)

    def _direct_root(self, given: Array | None, settings: Any) -> Array | None:
        if given is not None or type(self).psi is not RandomInterceptLogit.psi:
            return None
        start = self.start_params()
        return start if start[-1] == 0 else find_root(self, start, settings)[1].params

    def _naive_covariance(self, params: Array) -> Array:
        if self.weights is not None:
            raise DataError("With weights there is no model-based covariance. Use a sandwich.")
        return invert(-self.jacobian(params)).matrix

    def _describe(self, estimate: Estimate, provider: Any) -> None:
        super()._describe(estimate, provider)
        params, details = estimate.params, estimate.details
        details["llf"] = self._quadrature(params, self.n_points)[3]
        details["facts"] |= {
            "Log-likelihood": f"{details['llf']:.3f}",
            "Quadrature points": self.n_points,
        }
        if params[-1] < 1e-6:
            details["on_boundary"] = [len(params) - 1]
            note = (
                "'sd' is estimated at zero, on the boundary, so it has no standard error. The "
                "other estimates are those of a logistic regression with clustered errors."
            )
        else:
            finer = self.row_weights @ self._variant(n_points=2 * self.n_points + 1).psi(params)
            components = estimate.components
            shift = np.abs(components._inverse @ finer) / np.sqrt(
                np.diagonal(components.sandwich())
            )
            if shift.max() < 0.05:
                return
            note = (
                f"More quadrature points would move the estimates by {shift.max():.2g} standard "
                "errors. Raise n_points."
            )
        estimate.notes.append(note)
        warn(note)
