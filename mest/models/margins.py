"""Average marginal effects, as further equations under a fitted model's."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from mest._typing import Array
from mest.data.columns import as_floats
from mest.data.design import ACROSS_ROWS, looks_across_rows
from mest.data.formula import used_frame
from mest.exceptions import DataError, MestError, check_option
from mest.fitting import estimate as estimating
from mest.fitting.estimate import Estimate, Settings
from mest.fitting.evaluation import psi_table
from mest.fitting.gathering import StageRows, row_presence, stage_rows
from mest.models.base import EstimatingEquationModel
from mest.models.derived import Derived
from mest.models.regression import FamilyRegression
from mest.results.covariances import CovarianceChoice
from mest.results.delta import linearise
from mest.results.results import EstimatingEquationResults

# A name, the designs at a lower and a higher value, the distance between those, and the variable
# itself if the effect is a slope.
Contrast = tuple[str, Array, Array, Any, Array | None]


class _WithEffects(Derived):
    """A model's equations, then one for each average effect, linearised at the estimates."""

    _sizes: Array | None = None
    _is_analytic = False

    def __init__(
        self,
        inner: Any,
        names: list[str],
        centre: Array,
        effects: Array,
        gradient: Array,
        sizes: Array | None,
    ) -> None:
        super().__init__(inner)
        self.param_names = names
        self._centre, self._effects, self._gradient = centre, effects, gradient
        self._sizes = sizes
        self._is_analytic, self._is_continuous = inner._is_analytic, inner._is_continuous
        self._defines_smooth_psi = inner._has_smooth_psi

    def psi(self, params: Array) -> Any:
        k = len(self._centre)
        shift = self._gradient @ (params[:k] - self._centre) - params[k:]
        effects = self._effects + shift
        effects = effects if self._sizes is None else effects * self._sizes[:, None]
        return np.column_stack([psi_table(self._inner, params[:k]), effects])

    def smooth_psi(self, params: Array) -> Any:
        return self.psi(params)

    def _stage_rows(self, k: int) -> list[StageRows]:
        """The averages fit nothing, so they have the model's small-sample factor."""
        own = len(self._centre)
        averages = StageRows(slice(own, k), own, row_presence(self._inner, own), follows=True)
        return [*stage_rows(self._inner, own), averages]

    def _naive_covariance(self, params: Array) -> Array:
        """A model of the outcome says nothing of the covariates, so they are held fixed."""
        k = len(self._centre)
        through = np.vstack([np.eye(k), self._gradient])
        return through @ self._inner._naive_covariance(params[:k]) @ through.T

    def _anchored(self, params: Array) -> Any:
        inner = self._inner._anchored(params[: len(self._centre)])
        return self if inner is self._inner else self._variant(_inner=inner)

    def _smoothed(self, params: Array, bandwidth: Any) -> Any:
        inner = self._inner._smoothed(params[: len(self._centre)], bandwidth)
        return self._variant(
            _inner=inner, _uses_smooth_psi=True, _smoothing_note=inner._smoothing_note
        )

    def _describe(self, estimate: Estimate, provider: Any) -> None:
        EstimatingEquationModel._describe(self, estimate, provider)


class MarginalEffects(EstimatingEquationResults):
    """Ordinary results, with the names that statsmodels gives marginal effects as well."""

    margeff = property(lambda self: self.params.to_numpy())
    margeff_se = property(lambda self: self.bse.to_numpy())
    margeff_cov = property(lambda self: self.cov_params().to_numpy())


def _around(x: Array, steps: Array) -> tuple[Array, Array]:
    """Values just below and above each of `x`, inside its range so that splines stay defined."""
    return np.maximum(x - steps, x.min()), np.minimum(x + steps, x.max())


def _numeric_contrast(
    name: str, x: Array, design_at: Callable[[Any], Array], dummy: bool
) -> Contrast:
    if dummy and np.isin(x, (0, 1)).all():
        return name, design_at(0.0), design_at(1.0), 1.0, None
    steps = 1e-4 * np.minimum(x.std(), x if x.min() > 0 else np.full(len(x), np.inf))
    # A term may bend on a far smaller scale than the variable's spread, as log1p does at zero.
    for _ in range(12):
        (low, high), (lower, higher) = _around(x, steps), _around(x, 10 * steps)
        below, above = design_at(low), design_at(high)
        slopes = np.abs(above - below) / (high - low)[:, None]
        rougher = np.abs(design_at(higher) - design_at(lower)) / (higher - lower)[:, None]
        unsettled = (np.abs(slopes - rougher) > 1e-5 * (slopes + slopes.mean(axis=0))).any(axis=1)
        # Below this, rounding takes over: of x itself, or at zero of a term such as exp(x).
        moved = np.abs(above - below) > 1e-9 * np.abs(above)
        unsettled &= (steps > 1e-7 * np.abs(x)) & moved.any(axis=1)
        if not unsettled.any():
            break
        steps = np.where(unsettled, steps / 10, steps)
    fine, coarse = slopes.sum(axis=0), rougher.sum(axis=0)
    is_flat = (fine == 0) & (design_at(low[::-1]) != below).any(axis=0)
    if (is_flat | ~(np.abs(fine - coarse) <= 0.05 * fine)).any():
        raise DataError(
            f"{name!r} has no marginal effect, because a term that holds it jumps or is infinitely "
            "steep. Put that term in a column of its own."
        )
    return name, below, above, high - low, x


def _column_contrasts(model: Any, dummy: bool) -> Iterator[Contrast]:
    for j, name in enumerate(model.exog_names):

        def design_at(values: Any, j: int = j) -> Array:
            design = model.exog.copy()
            design[:, j] = values
            return design

        if np.ptp(model.exog[:, j]) > 0:
            yield _numeric_contrast(name, model.exog[:, j], design_at, dummy)


def _variable_contrasts(model: Any, dummy: bool) -> Iterator[Contrast]:
    design = model._design
    frame = used_frame(model._rows)[design.variables]
    if len(frame) != model.nobs or looks_across_rows(design, frame, model.exog):
        raise DataError(f"Marginal effects are not available, because {ACROSS_ROWS}")
    for variable in design.variables:

        def design_at(values: Any, variable: Any = variable) -> Array:
            changed = frame.copy(deep=False)
            changed[variable] = values
            return design.matrix(changed)

        users = [name for name, f in design.factors.items() if variable in f.columns.values()]
        categorical = [name for name in users if name in design.levels]
        own_levels = [
            n for n in categorical if set(design.levels[n]) == set(frame[variable].dropna())
        ]
        if own_levels:
            first, *others = design.levels[own_levels[0]]
            for level in others:
                yield f"{variable}[T.{level}]", design_at(first), design_at(level), 1.0, None
        elif categorical:
            raise DataError(
                f"{variable!r} has no marginal effect, because {categorical[0]!r} jumps with it. "
                "Put that term in a column of its own."
            )
        elif np.ptp(x := as_floats(frame[variable], repr(variable))) > 0:
            yield _numeric_contrast(str(variable), x, design_at, dummy)


def _row_effects(
    predict: Any, contrast: Contrast, method: str, params: Any, weights: Any = None
) -> Any:
    """Each row's effect, or with `weights` their average."""
    _, low, high, distance, x = contrast
    before, after = predict(params, exog=low), predict(params, exog=high)
    change = np.log(after / before) if method.startswith("ey") else after - before
    effects = change / distance * (x if method.endswith("ex") and x is not None else 1.0)
    return effects if weights is None else weights @ effects


def _row_sizes(model: Any, k: int) -> Array | None:
    """How many individuals a row stands for, apart from its weights: a binomial row's trials."""
    if isinstance(model, FamilyRegression) and model._response.is_binomial:
        return getattr(model, "_precision", model._trials)
    present = row_presence(model, k)
    return None if present is None else 1.0 * present


def marginal_effects(
    results: EstimatingEquationResults, at: str, method: str, dummy: bool
) -> EstimatingEquationResults:
    check_option("at", at, ("overall",))
    check_option("method", method, ("dydx", "eyex", "dyex", "eydx"))
    model, params, solved = results.model, results._params, results._estimate.solved
    model._check_can_predict()
    model._provider(len(params)).require_rows("get_margeff")
    if results._gradient is not None or model.exog is None:
        raise MestError("get_margeff needs the untransformed results of a model with exog.")
    cov_type = str(results.cov_type).casefold()
    if cov_type == "windmeijer" or results.cov_kwds.get("df") == "satterthwaite":
        raise DataError(
            "Marginal effects treat the covariates as sampled, for which there is no Windmeijer "
            "covariance and no Satterthwaite df. Use cov_type='HC0', or 'fay-graubard' for df."
        )
    accepted = inspect.signature(model.predict).parameters
    own = {name: getattr(model, name) for name in model.extra_arrays if name in accepted}
    sizes = _row_sizes(model, len(params))
    weights = model.row_weights * (1.0 if sizes is None else sizes)
    weights = weights / weights.sum()
    names, effects, gradients, changes = [], [], [], []
    contrasts = _column_contrasts if model._design is None else _variable_contrasts
    for contrast in contrasts(model, dummy):
        row_effects = partial(_row_effects, partial(model.predict, **own), contrast, method)
        average = partial(row_effects, weights=weights)
        names.append(contrast[0])
        changes.append(weights / contrast[3] @ (contrast[2] - contrast[1]))
        with np.errstate(all="ignore"):
            effects.append(row_effects(params))
        gradients.append(linearise(average, params, np.nan_to_num(results._bse))[1][0])
    if not names:
        raise DataError("The model has no covariate that varies, so it has no marginal effects.")
    rows = np.column_stack(effects)
    if not np.isfinite(rows).all():
        raise DataError(
            f"method={method!r} gives effects that are not finite; 'ey' needs positive predictions."
        )
    all_names = [*results._names, *(f"effect of {name}" for name in names)]
    joint = _WithEffects(solved, all_names, params, rows, np.array(gradients), sizes)
    estimate = estimating.evaluate(joint, np.concatenate([params, weights @ rows]), Settings())
    estimate.details |= {"title": f"Average Marginal Effects ({method})", "terms": {}}
    # An effect has no standard error if its part that comes through the model has none.
    through = np.zeros((len(all_names), len(all_names)))
    through[:, : len(params)] = np.vstack([np.eye(len(params)), gradients])
    estimate.details["through_model"] = through
    # A cluster's own level changes only its own rows' effects, and the sandwich sees those vary.
    # So an effect leans on one cluster only if its change of the design does.
    estimate.details["through_design"] = by_design = through.copy()
    if model.exog.shape[1] == len(params):
        by_design[len(params) :, : len(params)] = changes
    if cov_type in ("nonrobust", "naive"):
        estimate.notes.append("These model-based errors treat the covariates as fixed.")
    choice = CovarianceChoice(results.cov_type, results.cov_kwds, results._asked_t)
    picks = np.eye(len(all_names))[len(params) :]
    return MarginalEffects(joint, estimate, choice, (weights @ rows, names, picks))
