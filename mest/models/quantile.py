"""Sample quantiles and quantile regression."""

from typing import Self

import numpy as np
import pandas as pd

from mest._products import weighted_cross
from mest._typing import Array, Raw
from mest.binding.parts import PerRow, cached
from mest.binding.problem import Model, ModelProblem, Sides
from mest.covariance import densities
from mest.covariance.densities import weighted_quantile
from mest.data.formula import Terms
from mest.derivatives.traced import value_of
from mest.exceptions import DataError, warn
from mest.fitting.bread import checked_bandwidth
from mest.fitting.contract import Estimate, Traits
from mest.fitting.running import Request
from mest.models.base import EstimatingEquationModel
from mest.models.regression import Regression
from mest.results.results import EstimatingEquationResults
from mest.solvers.linear import invert, least_squares
from mest.solvers.quantile import fit_quantile, subgradient


class _NoDensity(DataError):
    """The data are too heavily tied for a standard error."""


def _checked_levels(q: Raw) -> Array:
    try:
        levels = np.atleast_1d(np.asarray(q, dtype=float))
    except (TypeError, ValueError):
        levels = np.zeros(1)
    if levels.ndim != 1 or not len(levels) or not ((levels > 0) & (levels < 1)).all():
        raise DataError(f"q must lie strictly between 0 and 1, as 0.5 for the median, not {q!r}.")
    return levels


def _nearest(residuals: Array, counts: Array, rank: float) -> float:
    """The size of the counted residual that is `rank` from the smallest."""
    if not counts.any():
        return 0.0
    return float(weighted_quantile(np.abs(residuals), min((rank - 0.5) / counts.sum(), 1), counts))


def _kernel_note(widths: Array) -> str:
    return f"The bread is a kernel estimate with bandwidth {', '.join(f'{h:.3g}' for h in widths)}."


class KernelProblem(ModelProblem):
    """q − 1{r ≤ 0} for residuals r, with Powell's (1991) kernel estimate of the bread."""

    kept_attributes = ("param_names", "q")
    # Each (nobs, levels): the kernel's "centre" and half "width", the row's "share" in the density
    # estimate, and perhaps the "intercept" and "slope" of a line in the residual that is added.
    kernels = PerRow[dict[str, Array] | None](None)

    @cached("q")
    def levels(self) -> Array:
        return _checked_levels(self.model.q)

    def known_traits(self) -> Traits:
        return Traits(analytic=True)

    def find_traits(self) -> Traits:
        if not self.is_smoothed:
            return super().find_traits()
        return (
            super().find_traits()._replace(analytic=self.known_traits().analytic, continuous=True)
        )

    def direct_root(self, start: Array | None) -> Array | None:
        return self.start()

    def residuals(self, params: Array) -> Array:
        """One column for each level."""
        return self.endog[:, None] - params

    def rounding(self, params: Array) -> Array:
        """Residuals below this are those of rows that the fit passes through."""
        sizes = np.abs(self.endog)
        return 1e-12 * (sizes + weighted_quantile(sizes, 0.9, self.sample.multiplier))[:, None]

    def smooth_scores(self, params: Array) -> Array:
        kernels = self.kernels or self.with_kernels(value_of(params), None)[0].kernels
        assert kernels is not None
        residuals = self.residuals(params)
        u = np.clip((residuals - kernels["centre"]) / kernels["width"], -1, 1)
        # The integral of Epanechnikov's kernel.
        scores = self.levels - 0.5 + kernels["share"] * u * (3 - u * u) / 4
        if "slope" in kernels:
            scores = scores + (kernels["intercept"] + kernels["slope"] * residuals)
        return scores

    def holding(self, note: str, **kernels: Array | float) -> Self:
        shape = self.sample.nobs, len(self.levels)
        held = {name: np.broadcast_to(values, shape) for name, values in kernels.items()}
        return self.changed(kernels=held, smoothing_note=note)

    @property
    def effective_size(self) -> float:
        weights, squares = self.sample.row_weights, self.sample.square_multiplier
        return float(weights.sum() ** 2 / (len(weights) if squares is None else squares.sum()))

    @property
    def windows(self) -> Array:
        """Half-widths in probability."""
        q = self.levels
        window = densities.hall_sheather(q, self.effective_size)
        return np.minimum(window, 0.999 * np.minimum(q, 1 - q))

    def reach(self, residuals: Array) -> Array:
        """For each level, the residuals at the two ends of its window."""
        ends, weights = zip(residuals.T, self.levels, self.windows), self.sample.multiplier
        return np.array(
            [weighted_quantile(r, np.array([p - h, p + h]), weights) for r, p, h in ends]
        )

    def kernel_shapes(self, residuals: Array, counts: Array, k: float) -> tuple[Array, Array]:
        """The centres and half-widths, given how often each row counts that is off the fit."""
        ends = self.reach(residuals)
        # Leaning halfway towards the thinner side takes out most of the bias in a tail.
        centres = np.mean(ends, axis=1) / 2
        # √(5/3) gives Epanechnikov's kernel the variance of a uniform one over that window. Far
        # in a tail, it must still hold enough rows to span the parameters.
        widths = np.sqrt(5 / 3) * np.ptp(ends, axis=1) / 2
        least = [_nearest(r, n, 2 * k + 1) for r, n in zip((residuals - centres).T, counts.T)]
        return centres, np.maximum(widths, least)

    def automatic_kernels(self, residuals: Array, counts: Array, shares: Array, k: float) -> Self:
        """With kernels that suit the residuals, and the words for them."""
        centres, widths = self.kernel_shapes(residuals, counts, k)
        return self.holding(_kernel_note(widths), centre=centres, width=widths, share=shares)

    def with_kernels(self, params: Array, bandwidth: Raw) -> tuple[Self, list[str]]:
        """With its density estimate held as at `params`, and warnings."""
        residuals, rounding = value_of(self.residuals(params)), self.rounding(params)
        q, counts = self.levels, (self.sample.row_weights > 0) * self.sample.row_counts
        on_fit = np.abs(residuals) <= rounding
        residuals = np.where(on_fit, 0.0, residuals)  # so that rounding decides nothing below
        n_on_fit, interpolated = counts @ on_fit, len(params) / len(q)
        tied = (n_on_fit >= interpolated + 4) & (n_on_fit > 0.5 * self.windows * counts.sum())
        # The fit passes through some rows by construction, which says nothing about the density.
        shares = np.where(on_fit, np.maximum(1 - interpolated / np.maximum(n_on_fit, 1), 0), 1.0)
        flat = n_on_fit == counts.sum()
        if tied.any():
            flat |= tied & (np.ptp(self.reach(residuals), axis=1) <= 1.5 * np.median(rounding))
        if bandwidth is not None:
            widths = checked_bandwidth(bandwidth, len(q))
            held = self.holding(_kernel_note(widths), centre=0.0, width=widths, share=shares)
        elif flat.any():
            raise _NoDensity(
                f"The data are so heavily tied at q={q[flat][0]:g} that they have no density "
                "there, and the quantile has no standard error. Estimate a proportion instead."
            )
        else:
            off_fit = counts[:, None] * ~on_fit
            held = self.automatic_kernels(residuals, off_fit, shares, interpolated)
        return held, [
            f"The data are heavily tied at q={level:g}: {count:,.0f} rows lie on the fit. The "
            "estimate is then not nearly normal, so do not trust its standard error."
            for level, count in zip(q[tied], n_on_fit[tied])
        ] + [
            f"Too few rows lie beyond q={level:g} for its standard error to be reliable."
            for level in q[self.effective_size * np.minimum(q, 1 - q) < 4 + interpolated]
        ]

    def smoothed(self, params: Array, bandwidth: Raw) -> Self:
        held, notes = (self, []) if self.kernels else self.with_kernels(params, bandwidth)
        for note in notes:
            warn(note)
        note = " ".join([*notes, held.smoothing_note])
        return held.changed(is_smoothed=True, smoothing_note=note)


class QuantileProblem(KernelProblem):
    def default_names(self) -> list[str]:
        return [f"q{level:.10g}" for level in self.levels]

    @classmethod
    def sides(cls, outcome: Terms, design: Terms, kwargs: dict[str, Raw]) -> Sides:
        if any(design):
            raise DataError("The formula of Quantile is 'y ~ 1'. For covariates use QuantReg.")
        return {"endog": outcome}, {}

    @classmethod
    def from_tables(cls, kind: type, tables: dict[str, pd.DataFrame], kwargs: Raw) -> Model:
        return kind(tables["endog"], **kwargs)


class Quantile(EstimatingEquationModel, hooks=QuantileProblem):
    """Sample quantiles with their joint covariance: ψ = q − 1{y ≤ θ}.

    `fit(bandwidth=h)` sets the half-width of the density estimate, in the units of y.

    Args:
        endog: One column. The formula is `"y ~ 1"`.
        q: One or more levels strictly between 0 and 1.
    """

    def __init__(self, endog: Raw, q: Raw = 0.5, **kwargs: Raw) -> None:
        super().__init__(endog, **kwargs)
        if self.endog.ndim != 1:
            raise DataError(f"Quantile takes one column, not shape {self.endog.shape}.")
        self.q = _checked_levels(q).tolist()

    def psi(self, params: Array) -> Array:
        problem = QuantileProblem(self)
        return problem.levels - (self.endog[:, None] - params <= problem.rounding(value_of(params)))

    def smooth_psi(self, params: Array) -> Array:
        return QuantileProblem(self).smooth_scores(params)

    def start_params(self) -> Array:
        problem = QuantileProblem(self)
        return weighted_quantile(self.endog, problem.levels, problem.sample.multiplier)

    def fit(self, *args: Raw, **options: Raw) -> EstimatingEquationResults:
        """As in the base class. The levels are the model's, and no start is needed."""
        if _starts_with_number(args) and 0 < args[0] < 1 and [args[0]] != self.q:
            warn(
                f"fit({args[0]}) takes that number as start_params, not as the level. For that "
                f"quantile, build the model with q={args[0]}."
            )
        return super().fit(*args, **options)


class QuantRegProblem(KernelProblem):
    @property
    def q(self) -> float:
        return _one_level(self.levels)

    def facts(self, params: Array) -> dict[str, object]:
        return {"Quantile": f"{self.q:g}"}

    def estimate(self, request: Request) -> Estimate:
        try:
            return super().estimate(request)
        except _NoDensity as error:
            note = f"{error} The standard errors are NaN."
        # The estimates stand all the same. Any bread will do for errors that are withheld.
        size = float(np.abs(self.endog).max()) or 1.0
        held = self.holding(note, centre=0.0, width=size, share=0.0, intercept=0.0, slope=1 / size)
        estimate = held.estimate(request)
        estimate.solved = self
        estimate.notes, estimate.details["on_boundary"] = [note], list(range(len(estimate.params)))
        warn(note)
        return estimate

    def residuals(self, params: Array) -> Array:
        return (self.endog - self.exog @ params)[:, None]

    def rounding(self, params: Array) -> Array:
        terms = np.abs(value_of(self.exog)) @ np.abs(params)
        return super().rounding(params) + 1e-13 * terms[:, None]

    def scores(self, params: Array) -> Array:
        residuals, rounding = self.residuals(params), self.rounding(value_of(params))
        scores, weights = self.q - value_of(residuals <= rounding), self.sample.row_weights
        on_fit = (np.abs(value_of(residuals)) <= rounding)[:, 0] & (weights > 0)
        if on_fit.any():
            exog = value_of(self.exog)
            scores[on_fit, 0] = subgradient(exog, scores[:, 0], weights, on_fit, self.q)
            scores[:, 0] = self.capped(scores[:, 0], on_fit)
        return scores

    def capped(self, scores: Array, on_fit: Array) -> Array:
        """Scores in which no row holds more than the meat that is expected along its design.

        In a tail, the square of a score can be many times q (1 − q). On a row of high leverage it
        would make the errors as many times too large. The fit is drawn to pass through such rows,
        so those on it may hold only a quarter.
        """
        exog, expected = value_of(self.exog), self.q * (1 - self.q)
        if self.q == 0.5:
            return scores
        rows = exog if self.sample.weights is None else exog * self.sample.weights[:, None]
        inverse = invert(weighted_cross(exog, self.sample.square_multiplier, exog)).matrix
        leverages = np.maximum(((rows @ inverse) * rows).sum(axis=1), 1e-300)
        limits = np.sqrt(expected * np.maximum(np.where(on_fit, 0.25, 1.0) / leverages, 1.0))
        excess = (scores - np.clip(scores, -limits, limits)) * (self.sample.row_weights > 0)
        if not excess.any():
            return scores
        # The other rows take up what is cut off, so that the sum stays as it was.
        return scores - excess + exog @ least_squares(exog, excess, self.sample.multiplier)

    def automatic_kernels(self, residuals: Array, counts: Array, shares: Array, k: float) -> Self:
        """Kernels as wide as each row's spread, helped by a pooled density where rows are few."""
        sample, weights, n = self.sample, self.sample.row_weights, self.effective_size
        squares = weights if sample.square_multiplier is None else sample.square_multiplier
        spreads, leverages = densities.local_spreads(
            value_of(self.exog), residuals[:, 0], weights, squares, shares[:, 0]
        )
        spreads, leverages = spreads[:, None], leverages[:, None]
        scaled, free = residuals / spreads, weights * shares[:, 0]
        centres, widths = self.kernel_shapes(scaled, counts, k)
        density = densities.pooled_density(scaled[:, 0], self.q, free, max(n - k, 1.0))
        # Ties can fill the window, and then the kernel's width is all there is to go by.
        density = min(density, 0.75 / widths[0]) if np.isinf(density) else density
        pooled = densities.pooled_shares(leverages, self.windows[0])
        slopes = pooled * density / spreads / (1 + leverages / (4 * self.q * (1 - self.q)))
        intercepts = pooled * (0.5 - (residuals <= 0)) - slopes * residuals
        typical = float(widths[0] * weighted_quantile(spreads[:, 0], 0.5, self.sample.multiplier))
        note = (
            f"The bread is a kernel estimate with bandwidths around {typical:.3g}, which follow "
            "the spread of the residuals."
        )
        kernels = {"centre": centres * spreads, "width": widths * spreads}
        line = {"intercept": intercepts, "slope": slopes}
        return self.holding(note, share=shares * (1 - pooled), **kernels, **line)


class QuantReg(Regression, hooks=QuantRegProblem):
    """Quantile regression: ψ = x (q − 1{y ≤ xᵀβ}), solved exactly as a linear programme.

    A row that the fit passes through has, in place of the indicator, the value between 0 and 1
    that solves the equations. The standard errors allow for heteroscedasticity.
    `fit(bandwidth=h)` makes the density a plain kernel estimate of that half-width, in units of y.

    Args:
        endog: The outcome.
        exog: The design.
        q: One level strictly between 0 and 1; `fit(q)` works too, as in statsmodels. For several,
            `stack` their fits.
    """

    def __init__(self, endog: Raw, exog: Raw, q: float = 0.5, **kwargs: Raw) -> None:
        super().__init__(endog, exog, **kwargs)
        self.q = _one_level(_checked_levels(q))

    def psi(self, params: Array) -> Array:
        return self.exog * QuantRegProblem(self).scores(params)

    def smooth_psi(self, params: Array) -> Array:
        return self.exog * QuantRegProblem(self).smooth_scores(params)

    def start_params(self) -> Array:
        problem = QuantRegProblem(self)
        problem.explain_singularity()
        return fit_quantile(self.exog, self.endog, self.row_weights, problem.q)

    def fit(self, *args: Raw, **options: Raw) -> EstimatingEquationResults:
        """As in the base class, but a lone number in first place is `q`, as in statsmodels."""
        if _starts_with_number(args):
            if "q" in options:
                raise DataError(f"fit got q twice, as {args[0]!r} and {options['q']!r}. Give one.")
            args, options = args[1:], {**options, "q": args[0]}
            if args:
                raise TypeError("After q, the arguments of fit must be given by name.")
        model = _at_level(self, options)
        return super(QuantReg, model).fit(*args, **options)

    def results(self, params: Raw, **options: Raw) -> EstimatingEquationResults:
        """As in the base class, and it takes `q`."""
        model = _at_level(self, options)
        return super(QuantReg, model).results(params, **options)


def _at_level(model: QuantReg, options: dict[str, Raw]) -> QuantReg:
    """Takes any `q` out of `options` and into a copy, so that the results' model refits it."""
    if "q" not in options:
        return model
    q = _one_level(_checked_levels(options.pop("q")))
    return QuantRegProblem(model).with_attributes(q=q).model


def _one_level(levels: Array) -> float:
    if len(levels) > 1:
        raise DataError("QuantReg takes one q. For several, fit each and stack the fits.")
    return float(levels[0])


def _starts_with_number(args: tuple[Raw, ...]) -> bool:
    return bool(args) and isinstance(args[0], int | float | np.number)
