"""Logistic regression with a normal random intercept."""

from __future__ import annotations

from typing import Self

import numpy as np
from scipy import special

from mest._typing import Array, Raw
from mest.binding.parts import cached
from mest.binding.problem import ModelProblem
from mest.derivatives.traced import Traced, value_of
from mest.exceptions import DataError, IdentificationError, check_option, listing, warn
from mest.fitting.contract import Estimate, Totals, Traits
from mest.fitting.estimate import find_root
from mest.fitting.settings import Settings
from mest.models.glm import GLM
from mest.models.regression import Regression, RegressionResults
from mest.results.results import inference_of
from mest.solvers.linear import invert, square_root


def _hermite(n_points: int) -> tuple[Array, Array]:
    """Nodes, and weights that sum to one, for a standard normal."""
    nodes, weights = special.roots_hermitenorm(n_points)
    return nodes, weights / weights.sum()


class RandomInterceptProblem(ModelProblem):
    @cached("weights")
    def group_weights(self) -> Array:
        units, weights = self.sample.units, self.sample.weights
        if weights is None:
            return np.ones(len(units))
        return units.collapse(weights, "weights", " They weight whole groups here.")

    def reweighted(self, weights: Array | None, counts: Array | None) -> Self:
        if counts is not self.sample.freq_weights:
            raise DataError("freq_weights change its equations. Fit it with them.")
        other, advice = super().reweighted(weights, counts), " This model weights whole units."
        if weights is not None:
            units = self.sample.units
            other.group_weights = units.collapse(value_of(weights), "weights", advice, rtol=1e-9)
        return other

    def why_fixed(self, role: str) -> str | None:
        return "its equations have no derivative in the outcome" if role == "endog" else None

    def known_traits(self) -> Traits:
        return Traits(analytic=True, continuous=True)

    def default_names(self) -> list[str]:
        return [*(self.exog_names or []), "sd"]

    def group_sums(self, rows: Array) -> Array:
        counts = self.sample.freq_weights
        return self.sample.units.sum(rows if counts is None else (rows.T * counts).T)

    def posterior_shape(self, eta: Array, sd: float) -> tuple[Array, Array]:
        """The mode of each group's u and the spread there, by Newton's method inside a bracket."""
        codes, mode = self.sample.units.codes, np.zeros(len(self.sample.units))
        low, high = -sd * self.group_sums(1 - self.endog), sd * self.group_sums(self.endog)
        for _ in range(100):
            mean = special.expit(eta + sd * mode[codes])
            slope = sd * self.group_sums(self.endog - mean) - mode
            curvature = 1 + sd**2 * self.group_sums(mean * (1 - mean))
            low, high = np.where(slope > 0, mode, low), np.where(slope < 0, mode, high)
            step = slope / curvature
            if not np.abs(step).max() > 1e-10:
                break
            is_safe = (np.abs(step) < 0.5 * (high - low)) | (np.abs(step) < 1e-6)
            mode = np.where(is_safe, mode + step, (low + high) / 2)
        return mode, curvature**-0.5

    def quadrature(self, params: Array, n_points: int) -> tuple[Array, Array, Array, float]:
        """At each node u, its posterior weight and the rows' residuals; and the log-likelihood."""
        sd, eta = params[-1], self.model.predict(params, which="linear")
        mode, spread = self.posterior_shape(eta, sd)
        nodes, weights = _hermite(n_points)
        u = mode[:, None] + spread[:, None] * nodes
        sign = (2 * self.endog - 1)[:, None]
        row_terms = special.log_expit(sign * (eta[:, None] + sd * u[self.sample.units.codes]))
        joint = self.group_sums(row_terms) + (nodes**2 - u**2) / 2
        joint += np.log(weights * spread[:, None])
        likelihood = special.logsumexp(joint, axis=1)
        posterior = np.exp(joint - likelihood[:, None])
        return u, posterior, -sign * np.expm1(row_terms), float(self.group_weights @ likelihood)

    def slopes(self, u: Array, posterior: Array, residuals: Array) -> Array:
        """The gradients of each row's posterior means of y − μ and u (y − μ), (2, nobs, k)."""
        codes = self.sample.units.codes
        slopes = np.zeros((2, self.sample.nobs, self.exog.shape[1] + 1))
        mean_score, means = 0.0, np.zeros((2, self.sample.nobs, 1))
        for node, weight, residual in zip(u.T, posterior.T, residuals.T):
            design = np.column_stack([self.exog, node[codes]])
            score = self.group_sums(design * residual[:, None])
            variance = np.abs(residual) * (1 - np.abs(residual))
            factors = np.stack([weight[codes], (weight * node)[codes]])[:, :, None]
            slopes += factors * (residual[:, None] * score[codes] - variance[:, None] * design)
            means += factors * residual[:, None]
            mean_score = mean_score + weight[:, None] * score
        return slopes - means * mean_score[codes]  # type: ignore[index]

    def root(self, given: Array | None, settings: Settings) -> Array | None:
        # An sd of zero is always a root, so only its own start tells whether a replicate's is that.
        if self.is_replicate:
            return self.changed(is_replicate=False).root(None, settings)
        direct = self.direct_root(given)
        if direct is not None or given is not None or not self.known_traits().analytic:
            return direct
        start = self.start()
        return start if start[-1] == 0 else find_root(self, start, settings)[1].params

    def naive_covariance(self, params: Array) -> Array:
        if self.sample.weights is not None:
            raise DataError("With weights there is no model-based covariance. Use a sandwich.")
        return invert(-self.jacobian(params)).matrix

    def describe(self, estimate: Estimate, totals: Totals) -> None:
        super().describe(estimate, totals)
        params, details, n_points = estimate.params, estimate.details, self.model.n_points
        details["llf"] = llf = self.quadrature(params, n_points)[3]
        details["facts"] |= {"Log-likelihood": f"{llf:.3f}", "Quadrature points": str(n_points)}
        if params[-1] < 1e-6:
            details["on_boundary"] = [len(params) - 1]
            note = (
                "'sd' is estimated at zero, on the boundary, so it has no standard error. The "
                "other estimates are those of a logistic regression with clustered errors."
            )
        else:
            finer, components = self.with_attributes(n_points=2 * n_points + 1), estimate.components
            step = components.inverse @ (self.sample.row_weights @ finer.psi(params))
            shift = np.abs(step) / np.sqrt(np.diagonal(components.sandwich()))
            if shift.max() < 0.05:
                return
            note = (
                f"More quadrature points would move the estimates by {shift.max():.2g} standard "
                "errors. Raise n_points."
            )
        estimate.notes.append(note)
        warn(note)


class RandomInterceptResults(RegressionResults):
    """Results of `RandomInterceptLogit`."""

    @property
    def llf(self) -> float:
        """The log-likelihood, with the random intercepts integrated out."""
        return self._inference.estimate.details["llf"]

    @property
    def on_boundary(self) -> bool:
        """Whether `sd` was estimated at zero, where it has no standard error."""
        return bool(self._inference.estimate.details.get("on_boundary"))


class RandomInterceptLogit(
    Regression, hooks=RandomInterceptProblem, results=RandomInterceptResults
):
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
    offset: Array | None

    def __init__(
        self,
        endog: Raw,
        exog: Raw,
        groups: Raw = None,
        offset: Raw = None,
        n_points: int = 25,
        **kwargs: Raw,
    ) -> None:
        if groups is None:
            raise DataError("RandomInterceptLogit needs groups.")
        if not isinstance(n_points, int | np.integer) or not 5 <= n_points <= 150:
            raise DataError(f"n_points must be a whole number from 5 to 150, not {n_points!r}.")
        super().__init__(endog, exog, groups=groups, offset=offset, **kwargs)
        problem = RandomInterceptProblem(self)
        if (other := ~np.isin(self.endog, (0, 1))).any():
            rows = listing(problem.sample.rows.index[other])
            raise DataError(f"The outcome must be 0 or 1, but is not in rows {rows}.")
        self.offset, self.n_points = problem.numeric_column("offset"), n_points
        problem.prepare()

    def psi(self, params: Array) -> Array:
        problem = RandomInterceptProblem(self)
        at, codes = value_of(params), problem.sample.units.codes
        if at[-1] < 0:
            return np.full((self.nobs, len(at)), np.nan)
        u, posterior, residuals, _ = problem.quadrature(at, self.n_points)
        weighted = posterior[codes] * residuals
        for_beta, for_sd = weighted.sum(axis=1), (weighted * u[codes]).sum(axis=1)
        for_sd *= at[-1] > 0  # on the boundary it is zero but for rounding
        if isinstance(params, Traced):
            slopes = problem.slopes(u, posterior, residuals)
            slopes[1, :, :-1] *= at[-1] > 0
            for_beta = for_beta + slopes[0] @ (params - at)
            for_sd = for_sd + slopes[1] @ (params - at)
        return np.column_stack([self.exog * for_beta[:, None], for_sd])

    def predict(
        self, params: Array, exog: Array | None = None, offset: Raw = None, which: str = "mean"
    ) -> Array:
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

        problem = RandomInterceptProblem(self)
        if problem.group_sums(np.ones(self.nobs)).max() < 2:
            raise IdentificationError("'sd' is not identified: every group has a single row.")
        arrays = {"offset": self.offset, "weights": self.weights, "freq_weights": self.freq_weights}
        model = GLM(self.endog, self.exog, Binomial(), **arrays)
        model.param_names = self.exog_names
        pooled = inference_of(model.fit())
        beta, mean = pooled.params, model.predict(pooled.params)
        excess = problem.group_sums(self.endog - mean) ** 2 - problem.group_sums(mean * (1 - mean))
        root, unit = square_root(pooled.cov), problem.group_weights.mean()
        sd_step = 1 / np.sqrt(len(problem.sample.units))

        def unpack(z: Array) -> Array:
            return np.append(beta + root @ z[:-1], abs(1 + sd_step * z[-1]))

        def loss(z: Array) -> tuple[float, Array]:
            params = unpack(z)
            score = self.row_weights @ self.psi(params)
            for_sd = score[-1] * sd_step * np.sign(1 + sd_step * z[-1])
            gradient = np.append(root.T @ score[:-1], for_sd)
            return -problem.quadrature(params, self.n_points)[3] / unit, -gradient / unit

        options = {"gtol": 1e-3, "maxiter": 200}
        best = minimize(loss, np.zeros(len(beta) + 1), jac=True, method="BFGS", options=options)
        boundary = np.append(beta, 0.0)
        gain = -best.fun - problem.quadrature(boundary, self.n_points)[3] / unit
        if problem.group_weights @ excess <= 0 and gain < 1e-6:
            return boundary
        if unpack(best.x)[-1] > 30:
            raise IdentificationError(
                "'sd' runs off to infinity: the outcome barely varies within groups."
            )
        return unpack(best.x)
