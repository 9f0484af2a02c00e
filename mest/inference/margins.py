"""Average marginal effects, as further equations under a fitted model's."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterator
from functools import partial
from typing import Self

import numpy as np

from mest._typing import Array, Raw
from mest.data.columns import as_floats
from mest.data.design import ACROSS_ROWS, Design, looks_across_rows
from mest.data.formula import used_frame
from mest.exceptions import DataError, MestError, check_option
from mest.fitting.contract import Problem, Reported, StageRows, Traits
from mest.fitting.derived import Derived
from mest.fitting.estimate import evaluate
from mest.fitting.evaluation import psi_table
from mest.fitting.gathering import row_presence, stage_rows
from mest.fitting.settings import Settings
from mest.inference.delta import linearise
from mest.inference.inference import Inference
from mest.inference.lost import LostModel, LostProblem

# A name, the designs at a lower and a higher value, the distance between those, and the variable
# itself if the effect is a slope.
Contrast = tuple[str, Array, Array, Array | float, Array | None]


class WithEffects(Derived):
    """A model's equations, then one for each average effect, linearised at the estimates."""

    def __init__(
        self, inner: Problem, centre: Array, effects: Array, gradient: Array, sizes: Array | None
    ) -> None:
        super().__init__(inner)
        self.centre, self.effects, self.gradient, self.sizes = centre, effects, gradient, sizes
        known = inner.traits
        self.traits = Traits(
            has_smooth_psi=known.has_smooth_psi,
            analytic=known.analytic,
            continuous=known.continuous,
        )

    def psi(self, params: Array) -> Array:
        k = len(self.centre)
        effects = self.effects + (self.gradient @ (params[:k] - self.centre) - params[k:])
        effects = effects if self.sizes is None else effects * self.sizes[:, None]
        return np.column_stack([psi_table(self.inner, params[:k]), effects])

    def start(self) -> Array:
        weights = self.sample.row_weights * (1.0 if self.sizes is None else self.sizes)
        return np.concatenate([self.centre, weights / weights.sum() @ self.effects])

    def stages(self, k: int) -> list[StageRows]:
        """The averages fit nothing, so they have the model's small-sample factor."""
        own = len(self.centre)
        averages = StageRows(slice(own, k), own, row_presence(self.inner, own), follows=True)
        return [*stage_rows(self.inner, own), averages]

    def naive_covariance(self, params: Array) -> Array | None:
        """A model of the outcome says nothing of the covariates, so they are held fixed."""
        k = len(self.centre)
        own = self.inner.naive_covariance(params[:k])
        through = np.vstack([np.eye(k), self.gradient])
        return None if own is None else through @ own @ through.T

    def anchored(self, params: Array) -> Self:
        inner = self.inner.anchored(params[: len(self.centre)])
        return self if inner is self.inner else self.around(inner)

    def smoothed(self, params: Array, bandwidth: Raw) -> Self:
        other = self.around(self.inner.smoothed(params[: len(self.centre)], bandwidth))
        other.is_smoothed, other.smoothing_note = True, other.inner.smoothing_note
        other.traits = self.traits._replace(has_smooth_psi=False)
        return other

    def predictor(self) -> Callable[..., Array]:
        raise MestError("Marginal effects do not predict. Use the results of the fit.")

    def without_data(self) -> Self:
        other = self.around(LostProblem(LostModel("the data were removed", "", [])))
        other.endog, other.exog = self.endog[:0].copy(), self.exog[:0].copy()
        other.effects, other.sizes = self.effects[:0].copy(), None
        return other


def _around(x: Array, steps: Array) -> tuple[Array, Array]:
    """Values just below and above each of `x`, inside its range so that splines stay defined."""
    return np.maximum(x - steps, x.min()), np.minimum(x + steps, x.max())


def _numeric_contrast(
    name: str, x: Array, design_at: Callable[[Array | float], Array], dummy: bool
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


def _column_contrasts(problem: Problem, dummy: bool) -> Iterator[Contrast]:
    for j, name in enumerate(problem.exog_names or ()):

        def design_at(values: Array | float, j: int = j) -> Array:
            design = problem.exog.copy()
            design[:, j] = values
            return design

        if np.ptp(problem.exog[:, j]) > 0:
            yield _numeric_contrast(name, problem.exog[:, j], design_at, dummy)


def _variable_contrasts(problem: Problem, design: Design, dummy: bool) -> Iterator[Contrast]:
    frame = used_frame(problem.sample.rows)[design.variables]
    if len(frame) != problem.sample.nobs or looks_across_rows(design, frame, problem.exog):
        raise DataError(f"Marginal effects are not available, because {ACROSS_ROWS}")
    for variable in design.variables:

        def design_at(values: Raw, variable: Raw = variable) -> Array:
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
    predict: Callable[..., Array], contrast: Contrast, method: str, params: Array
) -> Array:
    _, low, high, distance, x = contrast
    before, after = predict(params, exog=low), predict(params, exog=high)
    change = np.log(after / before) if method.startswith("ey") else after - before
    return change / distance * (x if method.endswith("ex") and x is not None else 1.0)


def marginal_effects(inference: Inference, at: str, method: str, dummy: bool) -> Inference:
    check_option("at", at, ("overall",))
    check_option("method", method, ("dydx", "eyex", "dyex", "eydx"))
    problem, params, choice = inference.problem, inference.params, inference.choice
    predict, solved = problem.predictor(), inference.estimate.solved
    problem.require_rows("get_margeff")
    if inference.gradient is not None or problem.exog is None or solved is None:
        raise MestError("get_margeff needs the untransformed results of a model with exog.")
    cov_type = str(choice.cov_type).casefold()
    if cov_type == "windmeijer" or choice.cov_kwds.get("df") == "satterthwaite":
        raise DataError(
            "Marginal effects treat the covariates as sampled, for which there is no Windmeijer "
            "covariance and no Satterthwaite df. Use cov_type='HC0', or 'fay-graubard' for df."
        )
    accepted = inspect.signature(predict).parameters
    own = {name: problem.array(name) for name in problem.extra_arrays if name in accepted}
    sizes = problem.row_sizes()
    if sizes is None and (present := row_presence(problem, len(params))) is not None:
        sizes = 1.0 * present
    weights = problem.sample.row_weights * (1.0 if sizes is None else sizes)
    weights = weights / weights.sum()
    names, effects, gradients, changes = [], [], [], []
    design = problem.source.design
    for contrast in (
        _variable_contrasts(problem, design, dummy) if design else _column_contrasts(problem, dummy)
    ):
        row_effects = partial(_row_effects, partial(predict, **own), contrast, method)
        names.append(contrast[0])
        changes.append(weights / contrast[3] @ (contrast[2] - contrast[1]))
        with np.errstate(all="ignore"):
            effects.append(row_effects(params))
        gradient = linearise(lambda p, f=row_effects: weights @ f(p), params, inference.bse)[1]
        gradients.append(gradient[0])
    if not names:
        raise DataError("The model has no covariate that varies, so it has no marginal effects.")
    rows = np.column_stack(effects)
    if not np.isfinite(rows).all():
        raise DataError(
            f"method={method!r} gives effects that are not finite; 'ey' needs positive predictions."
        )
    joint = WithEffects(solved, params, rows, np.array(gradients), sizes)
    joint.param_names = all_names = [*inference.names, *(f"effect of {name}" for name in names)]
    estimate = evaluate(joint, joint.start(), Settings())
    estimate.details["title"] = f"Average Marginal Effects ({method})"
    # An effect has no standard error if its part that comes through the model has none.
    through = np.zeros((len(all_names), len(all_names)))
    through[:, : len(params)] = np.vstack([np.eye(len(params)), gradients])
    estimate.details["through_model"] = through
    # A cluster's own level changes only its own rows' effects, and the sandwich sees those vary.
    # So an effect leans on one cluster only if its change of the design does.
    estimate.details["through_design"] = by_design = through.copy()
    if problem.exog.shape[1] == len(params):
        by_design[len(params) :, : len(params)] = changes
    if cov_type in ("nonrobust", "naive"):
        estimate.notes.append("These model-based errors treat the covariates as fixed.")
    picks = np.eye(len(all_names))[len(params) :]
    return Inference.of(joint, estimate, choice, Reported(weights @ rows, names, picks))
