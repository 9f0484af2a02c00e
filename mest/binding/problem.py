"""The problem that a model poses. Built-in models extend it with what they know of their psi."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, ClassVar, Protocol, Self

import numpy as np
import pandas as pd

from mest._typing import Array, Raw
from mest.binding.bound import Bound
from mest.binding.parts import PerRow, Setting
from mest.covariance.registry import check_unit_count
from mest.data.design import refuse_wide
from mest.data.formula import FormulaData, Terms
from mest.derivatives.dotting import follows_dot, with_dotting_arrays
from mest.derivatives.traced import value_of
from mest.exceptions import DataError, MestError, check_keywords, did_you_mean
from mest.fitting import running
from mest.fitting.choice import CovarianceChoice
from mest.fitting.collinearity import refuse_collinear
from mest.fitting.contract import Estimate, Hooks, Problem, Reported, T, Totals, Traits
from mest.fitting.evaluation import as_table
from mest.fitting.running import Request

Sides = tuple[dict[str, Terms], dict[str, Terms]]
# What `Totals.add_up` takes.
Summand = Callable[[Any], Array]

FIT_KEYWORDS = [
    *("start_params", "method", "derivative", "cov_type", "cov_kwds", "use_t", "maxiter", "tol"),
    *("bandwidth", "progress"),
]


class Model(Protocol):
    """What is needed of a model before it is bound."""

    __mest_problem__: ClassVar[type[ModelProblem]]
    rowwise: bool

    @property
    def extra_arrays(self) -> tuple[str, ...]: ...


def optional(method: T) -> T:
    """Marks a method of the base model that only stands in for one that a subclass may write."""
    method.is_stand_in = True  # type: ignore[attr-defined]
    return method


@functools.lru_cache(maxsize=256)
def goes_with_psi(cls: type, name: str) -> bool:
    """Whether a member was written in the class that has `psi`, or in one derived from that."""
    for owner in cls.__mro__:
        if name in vars(owner):
            return not hasattr(vars(owner)[name], "is_stand_in")
        if "psi" in vars(owner):
            break
    return False


class ModelProblem(Bound):
    """Calls the model's public methods, and takes nothing about them on trust.

    Attributes:
        reported_names: The parameters that results show, if those are not the model's.
    """

    is_smoothed = Setting(False)  # type: ignore[assignment]
    smoothing_note = Setting(Problem.smoothing_note)  # type: ignore[assignment]
    reported_names = Setting[list[str] | None](None)
    # On Dask, where each partition's model is made anew: the options of `fit`.
    fit_options = Setting[Mapping[str, Raw]]({})
    # See `replicated`. No results hold a replicate, so these are never saved.
    is_replicate = Setting(False)
    copies = PerRow[Array | None](None)

    param_names = property(lambda self: self.model.param_names)  # type: ignore[assignment]
    param_bounds = property(lambda self: self.model.param_bounds)  # type: ignore[assignment]

    def default_names(self) -> list[str] | None:
        return self.exog_names

    # The equations

    def known_traits(self) -> Traits:
        """What a built-in model knows of its own psi. It is not asked about any other."""
        return Traits()

    def has_smooth_psi(self) -> bool:
        return goes_with_psi(self.model.__class__, "smooth_psi")

    @property
    def traits(self) -> Traits:  # type: ignore[override]
        if self._traits is None:
            self._traits = self.find_traits()
        return self._traits

    def find_traits(self) -> Traits:
        model, is_plain = self.model, not self.is_smoothed
        known = self.known_traits() if is_plain else Traits()
        has_jacobian = is_plain and goes_with_psi(model.__class__, "jacobian")
        return Traits(
            bool(model.rowwise),
            bool(model.overidentified),
            has_jacobian,
            is_plain and self.has_smooth_psi(),
            known.analytic and (not has_jacobian or is_built_in(model.jacobian)),
            known.continuous,
            known.concave,
        )

    def psi(self, params: Array) -> Raw:
        model = with_dotting_arrays(self.model) if follows_dot(params) else self.model
        result = (model.smooth_psi if self.is_smoothed else model.psi)(params)
        is_plain = self.sample.weights is None or self.traits.analytic
        return result if is_plain else self.without_idle_rows(result)

    def without_idle_rows(self, result: Raw, who: str = "psi") -> Raw:
        """With zeros in the rows of weight zero, where a user's function may have met a gap."""
        if self.sample.weights is None or (counted := value_of(self.sample.weights) != 0).all():
            return result
        table = as_table(result, self, who)
        is_by_row = table.ndim == 2 and len(table) == len(counted)
        return np.where(counted[:, None], table, 0.0) if is_by_row else table

    def jacobian(self, params: Array) -> Raw:
        return self.model.jacobian(params)

    def smoothed(self, params: Array, bandwidth: Raw) -> Self:
        if bandwidth is not None:
            raise DataError("bandwidth has no effect on a model with its own smooth_psi.")
        return self.changed(is_smoothed=True)

    def replicated(self, copies: Array | None) -> Self:
        return self.changed(is_replicate=True, copies=copies)

    def start(self) -> Raw:
        return self.model.start_params()

    def explain_singularity(self) -> None:
        if self.exog is not None and self.sample.nobs and np.isfinite(self.exog).all():
            refuse_collinear(self.exog, self.sample.multiplier, self.exog_names or [], "columns")

    def predictor(self) -> Callable[..., Array]:
        predict = self.model.predict
        return super().predictor() if hasattr(predict, "is_stand_in") else predict

    # From a formula

    @classmethod
    def sides(cls, outcome: Terms, design: Terms, kwargs: dict[str, Raw]) -> Sides:
        """The outcomes and designs to build, by the name of the array that each becomes."""
        return {"endog": outcome}, {"exog": design}

    @classmethod
    def from_tables(
        cls, kind: type, tables: dict[str, pd.DataFrame], kwargs: dict[str, Raw]
    ) -> Model:
        others = {name: table for name, table in tables.items() if name not in ("endog", "exog")}
        return kind(tables["endog"], tables["exog"], **others, **kwargs)

    @classmethod
    def from_built(
        cls, kind: type, built: FormulaData, missing: str, kwargs: dict[str, Raw]
    ) -> Self:
        unchecked = {"missing": missing} if missing == "none" else {}
        problem = cls(
            cls.from_tables(kind, built.tables, {**kwargs, **built.keywords, **unchecked})
        )
        if problem.sample.nobs == len(built.rows):
            problem.place(built.rows)
        problem.source = replace(problem.source, design=built.designs.get("exog"))
        return problem

    @classmethod
    def check_partitionable(cls, kind: type[Model], kwargs: dict[str, Raw]) -> bool:
        """Raise unless the model can run on Dask; say whether units must not span partitions."""
        if not kind.rowwise:
            raise DataError(
                f"{kind.__name__} is not available on Dask. A subclass of your own is, if each row "
                "of its psi depends on that row alone and it sets rowwise = True."
            )
        return False

    def shared_parts(self, totals: Totals, params: Array) -> dict[str, object]:
        """Parts that every partition needs, and that take all the rows to work out."""
        return {}

    def summand_to_describe(self, params: Array) -> Summand | None:
        """One equal to what `describe` will add up, so that it needs no pass of its own."""
        return None

    # Fitting

    def configured(self, options: Mapping[str, Raw]) -> Self:
        """Under the options of `fit` that only its kind takes."""
        gmm = ["first_step_weight"] * self.model.overidentified
        check_keywords("fit", options, gmm + FIT_KEYWORDS)
        return self

    def estimate(self, request: Request) -> Estimate:
        if self.partitions is not None:
            problem = self.configured(request.options).changed(fit_options=request.options)
            return running.estimate(problem, request)
        problem = self.configured(request.options)
        self.check_rows()
        check_unit_count(self.sample.units.count, request.choice.estimator(self.sample))
        return running.estimate(problem, request)

    def check_rows(self) -> None:
        """Raise if there is too little to fit."""
        sample = self.sample
        if not sample.nobs:
            raise MestError("The model's data were removed, so it cannot be fitted.")
        if sample.multiplier is not None:
            if not sample.multiplier.any():
                raise DataError("Every weight is zero.")
            if len(sample.units) > 1 and sample.is_grouped:
                check_unit_count(int(np.count_nonzero(sample.units.sum(sample.multiplier))), None)
        if self.exog is not None and self.exog.shape[1] > sample.nobs:
            # Only a model with few parameters of its own can do with so wide a table.
            names = self.param_names
            refuse_wide(sample.nobs, min(self.exog.shape[1], 0 if names is None else len(names)))

    def reported(self, estimate: Estimate) -> Reported | None:
        """What results show, if not the parameters themselves."""
        return None

    def diagnosed(self, estimate: Estimate, choice: CovarianceChoice) -> Estimate:
        """The estimate with those of its details and notes that depend on the covariance."""
        return estimate

    def renamed(self, names: list[str]) -> Self:
        # statsmodels' summary_col reads `data.param_names` from the results' model.
        return self if names == self.reported_names else self.changed(reported_names=names)


def is_built_in(method: object) -> bool:
    return str(getattr(method, "__module__", "")).startswith("mest.")


def problem_of(model: Model) -> ModelProblem:
    return type(model).__mest_problem__(model)


def most_derived(cls: type, name: str) -> type:
    """Among the classes that the parents have under a name: a mixin may have only the plainest."""
    found = [getattr(parent, name) for parent in cls.__bases__ if hasattr(parent, name)]
    return functools.reduce(lambda best, other: other if issubclass(other, best) else best, found)


def problem_class(cls: Any, hooks: type | None) -> type[ModelProblem]:
    """For a new subclass of a model, given its `hooks=`."""
    if hooks is not None and not (isinstance(hooks, type) and issubclass(hooks, Hooks)):
        raise TypeError(f"hooks must be a subclass of mest.Hooks, not {hooks!r}.")
    if hooks is not None and issubclass(hooks, ModelProblem):
        return hooks
    known = [name for name in dir(Hooks) if not name.startswith("_")]
    for name in dir(hooks or Hooks):
        if not name.startswith("_") and name not in known:
            raise TypeError(
                f"{name!r} is not a hook.{did_you_mean(name, known)} Start the names of your own "
                "helpers with an underscore."
            )
    inherited: Any = most_derived(cls, "__mest_problem__")
    parent: Any = next(c for c in cls.__bases__ if getattr(c, "__mest_problem__", 0) is inherited)
    if cls.psi is not parent.psi and inherited is not ModelProblem:
        about_psi = "known_traits direct_root naive_covariance working_factors"
        plain = {name: getattr(ModelProblem, name) for name in about_psi.split()}
        inherited = type(inherited.__name__, (inherited,), plain)
    if hooks is None or issubclass(inherited, hooks):
        return inherited
    return type(hooks.__name__, (hooks, inherited), {})
