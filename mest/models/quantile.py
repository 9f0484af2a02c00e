"""Sample quantiles and quantile regression."""

from __future__ import annotations

from typing import Any

import numpy as np

from mest._products import weighted_cross
from mest._typing import Array
from mest.derivatives.traced import value_of
from mest.exceptions import DataError, warn
from mest.fitting.bread import checked_bandwidth
from mest.fitting.estimate import Estimate, Settings
from mest.models import densities
from mest.models.base import EstimatingEquationModel
from mest.models.densities import weighted_quantile
from mest.models.regression import Regression, least_squares
from mest.results.covariances import CovarianceChoice
from mest.results.results import EstimatingEquationResults
from mest.solvers.linear import invert
from mest.solvers.quantile import fit_quantile, subgradient


class _NoDensity(DataError):
    """The data are too heavily tied for a standard error."""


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


def _kernel_note(widths: Array) -> str:
    return f"The bread is a kernel estimate with bandwidth {', '.join(f'{h:.3g}' for h in widths)}."


def _is_one_number(value: Any) -> bool:
    return isinstance(value, int | float | np.number)


class _QuantileEquations(EstimatingEquationModel):
    """q − 1{r ≤ 0} for residuals r, with Powell's (1991) kernel estimate of the bread."""

    _levels: Array
    _is_analytic = True
    # For each level: the kernel's centre and half-width, and each row's share in the density
    # estimate.
    _kernels: tuple[Array, Array, Array] | None = None
    # The intercepts and slopes of a line in the residual that is added to each row's kernel.
    _line: tuple[Array, Array] | None = None

    def _residuals(self, params: Any) -> Any:
        """One column for each level."""
        raise NotImplementedError

    def _times_design(self, scores: Any) -> Any:
        return scores

    def _rounding(self, params: Array) -> Array:
        """Residuals below this are those of rows that the fit passes through."""
        sizes = np.abs(self.endog)
        return 1e-12 * (sizes + weighted_quantile(sizes, 0.9, self._multiplier))[:, None]

    def _scores(self, params: Any) -> Any:
        return self._levels - (self._residuals(params) <= self._rounding(value_of(params)))

    def psi(self, params: Array) -> Array:
        return self._times_design(self._scores(params))

    def smooth_psi(self, params: Array) -> Array:
        if self._kernels is None:
            return self._with_kernels(value_of(params), None)[0].smooth_psi(params)
        centres, widths, shares = self._kernels
        residuals = self._residuals(params)
        u = np.clip((residuals - centres) / widths, -1, 1)
        # The integral of Epanechnikov's kernel.
        scores = self._levels - 0.5 + shares * u * (3 - u * u) / 4
        if self._line is not None:
            scores = scores + (self._line[0] + self._line[1] * residuals)
        return self._times_design(scores)

    @property
    def _effective_size(self) -> float:
        squares = self.nobs if self._square_multiplier is None else self._square_multiplier.sum()
        return float(self.row_weights.sum() ** 2 / squares)

    @property
    def _windows(self) -> Array:
        """Half-widths in probability."""
        q = self._levels
        window = densities.hall_sheather(q, self._effective_size)
        return np.minimum(window, 0.999 * np.minimum(q, 1 - q))

    def _reach(self, residuals: Array) -> Array:
        """For each level, the residuals at the two ends of its window."""
        ends = zip(residuals.T, self._levels, self._windows)
        return np.array(
            [weighted_quantile(r, np.array([p - h, p + h]), self._multiplier) for r, p, h in ends]
        )

    def _kernel_shapes(self, residuals: Array, counts: Array, k: float) -> tuple[Array, Array]:
        """The centres and half-widths, given how often each row counts that is off the fit."""
        ends = self._reach(residuals)
        # Leaning halfway towards the thinner side takes out most of the bias in a tail.
        centres = np.mean(ends, axis=1) / 2
        # √(5/3) gives Epanechnikov's kernel the variance of a uniform one over that window. Far
        # in a tail, it must still hold enough rows to span the parameters.
        widths = np.sqrt(5 / 3) * np.ptp(ends, axis=1) / 2
        return centres, np.maximum(widths, _nearest(residuals - centres, counts.T, 2 * k + 1))

    def _automatic_kernels(self, residuals: Array, counts: Array, shares: Array, k: float) -> Any:
        """The model with kernels that suit the residuals, and the words for them."""
        centres, widths = self._kernel_shapes(residuals, counts, k)
        return self._variant(
            _kernels=(centres, widths, shares), _smoothing_note=_kernel_note(widths)
        )

    def _with_kernels(self, params: Array, bandwidth: Any) -> tuple[Any, list[str]]:
        """The model with its density estimate held as at `params`, and warnings."""
        residuals, q, rounding = (
            value_of(self._residuals(params)),
            self._levels,
            self._rounding(params),
        )
        counts = (self.row_weights > 0) * (1.0 if self.freq_weights is None else self.freq_weights)
        on_fit = np.abs(residuals) <= rounding
        n_on_fit, interpolated = counts @ on_fit, len(params) / len(q)
        tied = (n_on_fit >= interpolated + 4) & (n_on_fit > 0.5 * self._windows * counts.sum())
        # The fit passes through some rows by construction, which says nothing about the density.
        shares = np.where(on_fit, np.maximum(1 - interpolated / np.maximum(n_on_fit, 1), 0), 1.0)
        flat = n_on_fit == counts.sum()
        if tied.any():
            flat |= tied & (np.ptp(self._reach(residuals), axis=1) <= 1.5 * np.median(rounding))
        if bandwidth is not None:
            widths = checked_bandwidth(bandwidth, len(q))
            kernels = (0 * widths, widths, shares)
            model = self._variant(
                _kernels=kernels, _line=None, _smoothing_note=_kernel_note(widths)
            )
        elif flat.any():
            raise _NoDensity(
                f"The data are so heavily tied at q={q[flat][0]:g} that they have no density "
                "there, and the quantile has no standard error. Estimate a proportion instead."
            )
        else:
            model = self._automatic_kernels(
                residuals, counts[:, None] * ~on_fit, shares, interpolated
            )
        return model, [
            f"The data are heavily tied at q={level:g}: {count:,.0f} rows lie on the fit. The "
            "estimate is then not nearly normal, so do not trust its standard error."
            for level, count in zip(q[tied], n_on_fit[tied])
        ] + [
            f"Too few rows lie beyond q={level:g} for its standard error to be reliable."
            for level in q[self._effective_size * np.minimum(q, 1 - q) < 4 + interpolated]
        ]

    def _smoothed(self, params: Array, bandwidth: Any) -> Any:
        model, notes = (self, []) if self._kernels else self._with_kernels(params, bandwidth)
        for note in notes:
            warn(note)
        note = " ".join([*notes, model._smoothing_note])
        return model._variant(_uses_smooth_psi=True, _is_continuous=True, _smoothing_note=note)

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

    def fit(self, *args: Any, **options: Any) -> EstimatingEquationResults:
        """As in the base class. The levels are the model's, and no start is needed."""
        if args and _is_one_number(args[0]) and 0 < args[0] < 1 and [args[0]] != self.q:
            warn(
                f"fit({args[0]}) takes that number as start_params, not as the level. For that "
                f"quantile, build the model with q={args[0]}."
            )
        return super().fit(*args, **options)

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

    A row that the fit passes through has, in place of the indicator, the value between 0 and 1
    that solves the equations. The standard errors allow for heteroscedasticity.
    `fit(bandwidth=h)` makes the density a plain kernel estimate of that half-width, in units of y.

    Args:
        endog: The outcome.
        exog: The design.
        q: One level strictly between 0 and 1; `fit(q)` works too, as in statsmodels. For several,
            `stack` their fits.
    """

    def __init__(self, endog: Any, exog: Any, q: float = 0.5, **kwargs: Any) -> None:
        super().__init__(endog, exog, **kwargs)
        self._set_level(q)

    def _set_level(self, q: Any) -> None:
        self._levels = _checked_levels(q)
        if len(self._levels) > 1:
            raise DataError("QuantReg takes one q. For several, fit each and stack the fits.")
        self.q = float(self._levels[0])

    def fit(self, *args: Any, **options: Any) -> EstimatingEquationResults:
        """As in the base class, but a lone number in first place is `q`, as in statsmodels."""
        if args and _is_one_number(args[0]):
            if "q" in options:
                raise DataError(f"fit got q twice, as {args[0]!r} and {options['q']!r}. Give one.")
            args, options = args[1:], {**options, "q": args[0]}
            if args:
                raise TypeError("After q, the arguments of fit must be given by name.")
        return super().fit(*args, **options)

    def _infer(
        self, params: Any, settings: Settings, choice: CovarianceChoice, options: Any, solve: bool
    ) -> EstimatingEquationResults:
        results = super()._infer(params, settings, choice, options, solve)
        if "q" in options:  # so that the results' model refits the same quantile
            results.model = results.model._configured({"q": options["q"]})
        return results

    def _estimate(
        self, params: Any, settings: Settings, choice: CovarianceChoice, options: Any, solve: bool
    ) -> Estimate:
        try:
            return super()._estimate(params, settings, choice, options, solve)
        except _NoDensity as error:
            note = f"{error} The standard errors are NaN."
        # The estimates stand all the same. Any bread will do for errors that are withheld.
        size = float(np.abs(self.endog).max()) or 1.0
        zeros = np.zeros(1)
        held = self._variant(_kernels=(zeros, zeros + size, zeros), _line=(zeros, zeros + 1 / size))
        estimate = held._estimate(params, settings, choice, options, solve)
        estimate.solved = self
        estimate.notes, estimate.details["on_boundary"] = [note], list(range(len(estimate.params)))
        warn(note)
        return estimate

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

    def _rounding(self, params: Array) -> Array:
        terms = np.abs(value_of(self.exog)) @ np.abs(params)
        return super()._rounding(params) + 1e-13 * terms[:, None]

    def _scores(self, params: Any) -> Any:
        residuals, rounding = self._residuals(params), self._rounding(value_of(params))
        scores = self.q - value_of(residuals <= rounding)
        on_fit = (np.abs(value_of(residuals)) <= rounding)[:, 0] & (self.row_weights > 0)
        if on_fit.any():
            scores[on_fit, 0] = subgradient(
                value_of(self.exog), scores[:, 0], self.row_weights, on_fit, self.q
            )
            scores[:, 0] = self._capped(scores[:, 0], on_fit)
        return scores

    def _capped(self, scores: Array, on_fit: Array) -> Array:
        """Scores in which no row holds more than the meat that is expected along its design.

        In a tail, the square of a score can be many times q (1 − q). On a row of high leverage it
        would make the errors as many times too large. The fit is drawn to pass through such rows,
        so those on it may hold only a quarter.
        """
        exog, expected = value_of(self.exog), self.q * (1 - self.q)
        if self.q == 0.5:
            return scores
        rows = exog if self.weights is None else exog * self.weights[:, None]
        inverse = invert(weighted_cross(exog, self._square_multiplier, exog)).matrix
        leverages = np.maximum(((rows @ inverse) * rows).sum(axis=1), 1e-300)
        limits = np.sqrt(expected * np.maximum(np.where(on_fit, 0.25, 1.0) / leverages, 1.0))
        excess = (scores - np.clip(scores, -limits, limits)) * (self.row_weights > 0)
        if not excess.any():
            return scores
        # The other rows take up what is cut off, so that the sum stays as it was.
        return scores - excess + exog @ least_squares(exog, excess, self._multiplier)

    def _automatic_kernels(self, residuals: Array, counts: Array, shares: Array, k: float) -> Any:
        """Kernels as wide as each row's spread, helped by a pooled density where rows are few."""
        weights, n = self.row_weights, self._effective_size
        squares = weights if self._square_multiplier is None else self._square_multiplier
        spreads, leverages = densities.local_spreads(
            value_of(self.exog), residuals[:, 0], weights, squares, shares[:, 0]
        )
        spreads, leverages = spreads[:, None], leverages[:, None]
        scaled, free = residuals / spreads, weights * shares[:, 0]
        centres, widths = self._kernel_shapes(scaled, counts, k)
        density = densities.pooled_density(scaled[:, 0], self.q, free, max(n - k, 1.0))
        # Ties can fill the window, and then the kernel's width is all there is to go by.
        density = min(density, 0.75 / widths[0]) if np.isinf(density) else density
        pooled = densities.pooled_shares(leverages, self._windows[0])
        slopes = pooled * density / spreads / (1 + leverages / (4 * self.q * (1 - self.q)))
        intercepts = pooled * (0.5 - (residuals <= 0)) - slopes * residuals
        typical = float(widths[0] * weighted_quantile(spreads[:, 0], 0.5, self._multiplier))
        return self._variant(
            _kernels=(centres * spreads, widths * spreads, shares * (1 - pooled)),
            _line=(intercepts, slopes),
            _smoothing_note=(
                f"The bread is a kernel estimate with bandwidths around {typical:.3g}, which "
                "follow the spread of the residuals."
            ),
        )

    def start_params(self) -> Array:
        self._explain_singularity()
        return fit_quantile(self.exog, self.endog, self.row_weights, self.q)

    def _describe(self, estimate: Estimate, provider: Any) -> None:
        super()._describe(estimate, provider)
        estimate.details["facts"]["Quantile"] = f"{self.q:g}"
