"""A model under estimated weights, as a stack of its weight models and itself."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self, cast

import numpy as np
import pandas as pd
from scipy import linalg, special

from mest._typing import Array
from mest.binding.problem import problem_of
from mest.covariance.registry import DEPENDENT_UNITS
from mest.data.sample import Sample
from mest.exceptions import DataError, MestWarning, warn
from mest.fitting import gmm
from mest.fitting.bread import checked_bandwidth
from mest.fitting.choice import CovarianceChoice
from mest.fitting.contract import Estimate, Problem, Traits, WeightedModel
from mest.fitting.equations import Equations
from mest.fitting.estimate import evaluate
from mest.fitting.providers import provider_of
from mest.fitting.settings import Settings
from mest.solvers.newton import Yardstick
from mest.stacking import weight_facts
from mest.stacking.depends import Dependent
from mest.stacking.member import Member
from mest.stacking.model import JointModel, JointProblem, Target
from mest.stacking.sampling import reciprocal
from mest.stacking.weight_fits import ProductOf, WeightFit, factors_of, free_name
from mest.stacking.world import MemberState


class WeightedProblem(JointProblem):
    """The weighted model is the last member. It has no name, so its parameters keep theirs."""

    @property
    def name(self) -> str:  # type: ignore[override]
        return f"{self.members[-1].problem.name} under estimated weights"

    def known_traits(self) -> Traits:
        return Traits(continuous=all(member.problem.traits.continuous for member in self.members))

    def own_weights(self, params: Array) -> Array:
        state = self.world(params)[""]
        return state.member.on_all_rows(cast(Array, state.weights()), self.sample.nobs)

    def weighted_model(self) -> WeightedModel:
        member, span = self.spans()[-1]
        return WeightedModel(member.problem, span, member.positions, self.own_weights)

    def moments(self) -> Self:
        *others, own = self.members
        if (moments := own.problem.moments()) is own.problem:
            return self
        other = self.changed(members=[*others, replace(own, problem=moments)])
        return other.with_attributes(overidentified=True)


class Weighted(JointModel, hooks=WeightedProblem):
    """The equations of the weight models, then those of the model under their weights."""


@dataclass(eq=False)
class Joining:
    """What it takes to put the weight models before any equations on a model's sample.

    Attributes:
        factors: The weight models that are multiplied.
        fits: Each of those once, with any whose weights they were fitted under.
        sample: The rows of all the models together.
        places: Where those of each fit lie in it, and last those of the model.
        has_known: Whether the product has a known factor as well.
    """

    factors: Sequence[WeightFit]
    fits: Sequence[WeightFit]
    sample: Sample
    places: Sequence[Array]
    has_known: bool

    def problem(self, own: Problem, params: Array, names: list[str]) -> WeightedProblem:
        joint = cast(WeightedProblem, problem_of(Weighted(np.zeros(self.sample.nobs))))
        joint.use(self.sample)
        joint.frame = pd.DataFrame(index=self.sample.rows.index)
        taken = [name.partition(".")[0] for name in names]
        for fit in self.fits:
            taken.append(free_name(fit.name, taken))
        called = taken[len(names) :]
        stages = [
            (name, fit.problem, fit.names, fit.params) for name, fit in zip(called, self.fits)
        ]
        members, world = [], joint.empty_world()
        for stage, places in zip([*stages, ("", own, names, params)], self.places):
            is_all = np.array_equal(places, np.arange(self.sample.nobs))
            member = Member(*stage, None if is_all else places, stage[1].sample.weights)
            if factors := factors_of(member.problem):
                product = ProductOf(tuple(called[fit.place_in(self.fits)] for fit in factors))
                member.inputs = Dependent(None, product)
                estimated = MemberState(member, stage[3], world).own_input("weights")
                member.per_fit_weight = member.sample.weights * reciprocal(estimated)
            member.is_exact = not factors
            members.append(member)
            world = world.extended(member, stage[3])
        joint.assemble(joint.frame, members, Target([]))
        return joint

    def join(self, estimate: Estimate, settings: Settings, choice: CovarianceChoice) -> Estimate:
        own = cast(Problem, estimate.solved)
        self._refuse_dependence(choice)
        facts, notes = weight_facts.describe(self, own.sample)
        details = estimate.details | {"facts": estimate.details.get("facts", {}) | facts}
        estimate = replace(estimate, details=details, notes=[*estimate.notes, *notes])
        if len(details.get("on_boundary", ())) == len(estimate.params):
            return replace(estimate, solved=None)  # it has no standard errors to correct
        problem = self.problem(own, estimate.params, estimate.names)
        params = np.concatenate([*(fit.params for fit in self.fits), estimate.params])
        first = len(params) - len(estimate.params)
        if settings.bandwidth is not None and not own.traits.has_smooth_psi:
            # It is for the model's parameters. The equations are smooth in the others.
            narrow = [1e-3 * _scales(fit) for fit in self.fits]
            widths = checked_bandwidth(settings.bandwidth, len(estimate.params))
            settings = replace(settings, bandwidth=np.concatenate([*narrow, widths]))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", MestWarning)
            try:
                joint = evaluate(problem, params, settings)
            except DataError as error:
                if callable(settings.derivative):
                    error.args = (f"{error} It is also given the weight models' equations.",)
                raise
        if joint.derivative == "numeric" != estimate.derivative:  # otherwise all has been said
            estimate.notes += [note for note in joint.notes if note not in estimate.notes]
            for warning in caught:
                warn(str(warning.message))
        if "on_boundary" in details:
            details["on_boundary"] = [first + j for j in details["on_boundary"]]
        if details.pop("two_step", None) and "jtest" in details:
            details["jtest"] = _jtest(problem, params, choice)
        joint.components.nobs = estimate.components.nobs
        kept = {"converged": estimate.converged, "n_dropped": estimate.n_dropped}
        return replace(joint, notes=estimate.notes, details=details, first=first, **kept)  # type: ignore[arg-type]

    def doubts_about_correlation(self) -> list[str]:
        """Why equations that mix the rows of a unit would be biased under these weights."""
        return list(weight_facts.doubts_about_correlation(self))

    def _refuse_dependence(self, choice: CovarianceChoice) -> None:
        is_by_unit = choice.estimator(self.sample) not in (*DEPENDENT_UNITS, None)
        for fit in self.fits:
            if fit.dependence and is_by_unit:
                raise DataError(
                    f"The weight model {fit.name!r} was fitted with cov_type={fit.dependence!r}, "
                    "so its rows are not independent. Pass that, with its cov_kwds, here too."
                )


def _scales(fit: WeightFit) -> Array:
    """About the standard errors of its parameters."""
    point = Equations(provider_of(fit.problem, len(fit.params)), [], "auto").at(fit.params)
    return Yardstick(point).errors


def _jtest(
    problem: WeightedProblem, params: Array, choice: CovarianceChoice
) -> tuple[float, int, float]:
    """Hansen's J, from the combinations of all the moments that no estimate moves."""
    moments, (own, span, *_) = problem.moments(), problem.weighted_model()
    assert isinstance(own, gmm.Projected) and own.weight is not None
    with np.errstate(all="ignore"):
        equations = Equations(provider_of(moments, len(params)), [], "auto")
        point = equations.at(params)
        jacobian = equations.checked_jacobian(point).copy()
        # The fit's own, which is smoothed if the moments jump.
        jacobian[span.start :, span] = np.linalg.solve(own.weight, own.projection_at(params[span]))
    scales = np.where(point.spread > 0, point.spread, 1.0)[:, None]
    free = linalg.qr(jacobian / scales)[0][:, len(params) :] / scales
    total, variance = free.T @ point.total, gmm.moment_covariance(moments, params, choice)[0]
    statistic = float(total @ np.linalg.solve(free.T @ variance @ free, total))
    return statistic, len(total), float(special.chdtrc(len(total), statistic))
