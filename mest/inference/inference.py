"""An estimate under a covariance: all that results hold."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from mest._typing import Array
from mest.covariance import stages
from mest.covariance.components import NoTerms, Sandwich, UnitSummary
from mest.covariance.result import Covariance, DesignDegrees
from mest.exceptions import DataError, MestError
from mest.fitting.choice import CovarianceChoice
from mest.fitting.contract import Estimate, Problem, Reported
from mest.fitting.settings import Settings
from mest.inference import intervals, weighted, withholding
from mest.inference.imputations import Imputations
from mest.inference.lost import LostDegrees, plain_options
from mest.inference.replicates import Replicates, Step
from mest.resampling.covariances import by_refitting


@dataclass(eq=False)
class Inference:
    """It does not change once it is made. Its contrasts are of the reported parameters.

    Attributes:
        params, names: What is reported, to which `cov`, `bse` and `df` belong.
        gradient: Their derivative with respect to the fitted parameters, unless they are those.
        remarks: Notes on their errors.
        replicates: Their values in the covariance's refits, if it has any and those can be had.
        steps: If they are a user's functions, the way to them from the fitted parameters. None
            once those functions are lost.
    """

    problem: Problem
    estimate: Estimate
    choice: CovarianceChoice
    covariance: Covariance
    params: Array
    names: list[str]
    gradient: Array | None
    use_t: bool
    cov: Array
    bse: Array
    df: Array
    remarks: Sequence[str] = ()
    replicates: Replicates | None = None
    steps: tuple[Step, ...] | None = None

    @classmethod
    def of(
        cls,
        problem: Problem,
        estimate: Estimate,
        choice: CovarianceChoice,
        reported: Reported | None = None,
        settings: Settings | None = None,
    ) -> Inference:
        """If the estimate was made under estimated weights, their models are joined to it here."""
        if reported is not None or problem.param_names is None:
            problem = problem.renamed(
                reported.names if reported else estimate.names[estimate.first :]
            )
        estimate, reported = weighted.joined(estimate, choice, reported, settings or Settings())
        if estimate.first:
            covariance = weighted.covariance(estimate, choice, problem)
        else:
            two_step = estimate.details.get("two_step")
            covariance = choice.apply(estimate.components, problem, estimate.names, two_step)
        covariance = by_refitting(covariance, estimate, problem, choice)
        if diagnosed := getattr(problem, "diagnosed", None):  # a model's, or that of margins
            estimate = diagnosed(estimate, choice)
        return cls.given(problem, estimate, choice, covariance, reported)

    @classmethod
    def given(
        cls,
        problem: Problem,
        estimate: Estimate,
        choice: CovarianceChoice,
        covariance: Covariance,
        reported: Reported | None = None,
    ) -> Inference:
        """For a covariance that has been worked out."""
        params, names, gradient = reported or (estimate.params, estimate.names, None)
        use_t = covariance.degrees is not None if choice.use_t is None else bool(choice.use_t)
        fields = problem, estimate, choice, covariance, params, names, gradient, use_t
        new = _with_errors(cls(*fields, cov=params, bse=params, df=params))
        if covariance.refits is not None and not estimate.details.get("transformed"):
            new.replicates = Replicates.of(covariance.refits, estimate.params, reported)
        return new

    def under(self, choice: CovarianceChoice) -> Inference:
        if isinstance(self.covariance.degrees, Imputations):
            raise MestError("These results are pooled. Choose the covariance of each fit instead.")
        gradient = cast(Array, self.gradient)
        self._refuse_lost_dependence(choice)
        shown = None if self.shows_own else Reported(self.params, self.names, gradient)
        new = self.of(self.problem, self.estimate, choice, shown)
        new.steps, refits = self.steps, new.covariance.refits
        if refits is not None and self.steps and all(step.is_unchanged for step in self.steps):
            new.replicates = Replicates.of(refits, new.estimate.params, None)
            for step in self.steps:
                new.replicates = new.replicates.through(step, refits)
        return new

    def _refuse_lost_dependence(self, choice: CovarianceChoice) -> None:
        """CR names and refits know only the model's units, yet seem to refine this covariance."""
        old, solved = self.choice, self.estimate.solved
        is_grouped, has_groups = (
            self.estimate.components.units.grouped,
            old.cov_kwds.get("groups") is not None,
        )
        if str(choice.cov_type).upper().startswith("CR"):
            is_lost = has_groups and not is_grouped
        else:
            is_lost = bool(choice.resampling) and solved is not None and old.links_units(solved)
        if is_lost:
            unit = "of the model's groups" if is_grouped else "row"
            lost = "the groups in cov_kwds" if has_groups else "allow for dependence over time"
            raise DataError(
                f"cov_type={choice.cov_type!r} would take each {unit} as a cluster, and not "
                f"{lost}. Give the model groups= that are independent, and fit it again."
            )

    def using_t(self, use_t: bool) -> Inference:
        return _with_errors(replace(self, choice=replace(self.choice, use_t=use_t), use_t=use_t))

    def reporting(self, step: Step) -> Inference:
        """For functions of what is reported now."""
        reported, steps, replicates = step.result, self.steps, None
        if not self.estimate.details.get("transformed"):
            own = Reported(self.params, self.names, self.fitted_contrasts(np.eye(len(self.names))))
            steps = () if self.gradient is None else (Step.linear(self.estimate.params, own),)
        if self.replicates is not None and self.covariance.refits is not None:
            replicates = self.replicates.through(step, self.covariance.refits)
        return _with_errors(
            replace(
                self,
                problem=self.problem.renamed(reported.names),
                estimate=replace(
                    self.estimate, details={**self.estimate.details, "transformed": True}
                ),
                params=reported.values,
                names=reported.names,
                gradient=self.fitted_contrasts(reported.gradient),
                replicates=replicates,
                steps=None if steps is None else (*steps, step),
            )
        )

    def without_data(self) -> Inference:
        old = self.estimate.components
        components = Sandwich(
            old.bread,
            old.meat,
            old.inverse,
            nobs=old.nobs,
            units=UnitSummary(old.n_units, old.units.grouped),
            terms=NoTerms("the data were removed."),
            stages=[stage._replace(present=None) for stage in old.stages],
            root=old.root,
        )
        components.probed = dict(old.probed)
        details = {name: value for name, value in self.estimate.details.items() if name != "rows"}
        options, refits = plain_options(self.choice.cov_kwds), self.covariance.refits
        if self.choice.resampling and refits is not None:
            refits = refits.without_labels()
        return replace(
            self,
            problem=self.problem.without_data(),
            estimate=replace(self.estimate, components=components, solved=None, details=details),
            choice=CovarianceChoice(self.cov_type_name, options, self.choice.use_t),
            covariance=replace(self.covariance, degrees=self.lost_degrees(), refits=refits),
            replicates=self.replicates and self.replicates.without_data(),
            steps=None,  # a function may have rows in its closure
        )

    def lost_degrees(self) -> LostDegrees | Imputations | DesignDegrees | None:
        """What is left of any chosen degrees of freedom once the rows are gone."""
        if (degrees := self.covariance.degrees) is None or isinstance(
            degrees, Imputations | DesignDegrees
        ):
            return degrees
        return LostDegrees(self.fitted_contrasts(np.eye(len(self.df))), self.df)

    @property
    def shows_own(self) -> bool:
        """Whether what is reported is the model's parameters, all of them and as they are."""
        estimate = self.estimate
        if self.gradient is None or not estimate.first:
            return self.gradient is None
        is_transformed = estimate.details.get("transformed")
        return not is_transformed and self.names == estimate.names[estimate.first :]

    @property
    def cov_type_name(self) -> str:
        cov_type = self.choice.cov_type
        return cov_type if isinstance(cov_type, str) else self.covariance.description

    def fitted_contrasts(self, contrasts: Array) -> Array:
        return contrasts if self.gradient is None else contrasts @ self.gradient

    def errors_of(self, contrasts: Array, warns: bool = True) -> Array:
        """The standard error of each row, or NaN where there is none."""
        contrasts = self.fitted_contrasts(contrasts)
        errors, lost = withholding.errors_of(self, contrasts)
        if warns:
            withholding.warn_about_contrasts(self, contrasts, errors, lost)
        return errors

    def df_of(self, contrasts: Array, exact: bool = True) -> Array:
        """The degrees of freedom of a t test of each row."""
        fitted, degrees = self.fitted_contrasts(contrasts), self.covariance.degrees
        if not exact and isinstance(degrees, LostDegrees):
            return degrees.or_fewest(fitted)
        if degrees is not None:
            starts = range(0, len(fitted), 64)
            return np.concatenate([degrees.single(fitted[i : i + 64]) for i in starts])
        if (df := self._stage_df()).max() < 1:
            raise DataError("t inference needs more units than parameters. Use use_t=False.")
        df = stages.contrast_df(self.estimate.components.stages, df, fitted)
        return np.where(df < 1, np.nan, df)

    def _stage_df(self) -> Array:
        parts, grouped = self.estimate.components.stages, self.estimate.components.units.grouped
        if self.covariance.df is not None:
            return np.full(len(parts), self.covariance.df, dtype=float)
        return np.array([s.n_units - (1 if grouped else s.spent) for s in parts], dtype=float)

    @property
    def df_resid(self) -> float:
        df = self._stage_df()
        return float(df[-1] if self.estimate.components.stages[-1].follows else df.min())

    @property
    def tvalues(self) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.params / self.bse

    @property
    def pvalues(self) -> Array:
        return intervals.p_values(self.tvalues, self.df)

    def bounds(self, alpha: float) -> Array:
        half = intervals.critical_values(alpha, self.df) * self.bse
        return np.column_stack([self.params - half, self.params + half])


def _with_errors(new: Inference) -> Inference:
    """Work out `cov`, `bse`, `df` and `remarks`."""
    matrix, gradient, identity = new.covariance.matrix, new.gradient, np.eye(len(new.names))
    new.cov = matrix if gradient is None else gradient @ matrix @ gradient.T
    new.bse = new.errors_of(identity, warns=False)
    new.df = new.df_of(identity, False) if new.use_t else np.full(len(identity), np.inf)
    if new.covariance.degrees is not None:
        new.df[np.isnan(new.bse) & new.use_t] = np.nan
    new.remarks = withholding.review(new)
    return new
