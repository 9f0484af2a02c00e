"""All that fitting knows of a model, and what it hands back."""

from __future__ import annotations

import abc
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol, Self, TypeVar

import numpy as np

from mest._typing import Array, Raw
from mest.covariance.components import Sandwich
from mest.covariance.result import Covariance
from mest.data.sample import Sample
from mest.data.source import Source
from mest.exceptions import DataError, MestError
from mest.fitting.settings import Settings
from mest.solvers.starts import starts_near

T = TypeVar("T")
ParamBounds = Mapping[str, tuple[float | None, float | None]]


class Traits(NamedTuple):
    """What is known of a psi. Fitting checks for itself whatever is not known.

    Attributes:
        analytic: Its derivative is mest's own, and so needs no check.
        concave: It is the gradient of a concave function.
    """

    rowwise: bool = False
    overidentified: bool = False
    has_jacobian: bool = False
    has_smooth_psi: bool = False
    analytic: bool = False
    continuous: bool = False
    concave: bool = False


class StageRows(NamedTuple):
    """Equations that are solved together, and a mask of the rows that have any weight in them.

    A stage comes after those that it `follows`.
    """

    span: slice
    n_params: int
    rows: Array | None = None
    follows: bool = False


class Constituent(NamedTuple):
    """A model whose equations stand unchanged in a problem's, on its rows at `positions` or all."""

    span: slice
    problem: Problem
    positions: Array | None = None


class Reported(NamedTuple):
    """Functions of the fitted parameters, with their derivative, for results to show instead."""

    values: Array
    names: list[str]
    gradient: Array


class WeightedModel(NamedTuple):
    """The model that is under estimated weights, among the equations of its weight models.

    Attributes:
        span, positions: Where its parameters lie, and its rows unless those are all.
        weights: Gives, for all the parameters and on all the rows, what multiplies its equations
            on top of the sample's weights.
    """

    problem: Problem
    span: slice
    positions: Array | None
    weights: Callable[[Array], Array] | None


@dataclass
class Estimate:
    """Parameters with their bread and meat, before any choice of covariance.

    Attributes:
        solved: The k equations that the parameters solve, or None once their rows are gone.
        details: Plain values that particular kinds of results report.
        first: Where the model's own parameters begin, after those of any weight models.
    """

    params: Array
    names: list[str]
    components: Sandwich
    derivative: str
    converged: bool
    n_dropped: int
    solved: Problem | None
    notes: list[str] = field(default_factory=list)
    details: dict[str, Any] = field(default_factory=dict)
    first: int = 0

    @property
    def own_problem(self) -> Problem | None:
        """`solved`, without any weight models."""
        weighted = self.solved.weighted_model() if self.solved and self.first else None
        return self.solved if weighted is None else weighted.problem


class Totals(Protocol):
    """Reaches all the rows of a problem, which may be on other machines."""

    holds_rows: bool

    @property
    def nobs(self) -> int: ...

    def add_up(self, func: Callable[[Any], Array]) -> Array:
        """The sum of `func` over problems that between them hold all the rows."""

    def on_part(self, func: Callable[[Any], T]) -> T:
        """`func` of a problem that holds as many of the rows as one can."""


class Partitioned(Protocol):
    """The rows of a problem that holds none itself."""

    def provider(self, problem: Any) -> Totals: ...

    def on_sample(self, problem: Any, func: Callable[[Problem], T]) -> T | None: ...

    def dependent_covariance(
        self, estimator: Callable[..., Covariance], components: Sandwich, options: dict[str, Raw]
    ) -> Covariance: ...


class Hooks:
    """What a model may know beyond its `psi`. Override any, and pass the class as `hooks=`.

    A subclass of the model that has a `psi` of its own inherits only `facts` and
    `first_step_weight`. The names of your own helpers must start with an underscore.

    Attributes:
        model: The model, on the rows and under the weights that are being fitted.
    """

    model: Any

    def direct_root(self, start: Array | None) -> Array | None:
        """The root, by a better way than Newton's method, or None. It is verified like any other.

        `start` is what the user passed to `fit`, if anything.
        """
        return None

    def first_step_weight(self) -> Array | None:
        """The weight matrix of GMM's first step, if the model has a natural one."""
        return None

    def naive_covariance(self, params: Array) -> Array | None:
        """The model-based covariance, (k, k), for `cov_type="nonrobust"`."""
        return None

    def working_factors(self, params: Array) -> tuple[Array, Array] | None:
        """F and G, each (nobs, k), for Satterthwaite's degrees of freedom.

        Over the rows of a unit, FᵀG is the variance that the model expects of the unit's weighted
        psi, up to a factor that all units share. Without groups, a row under `freq_weights` stands
        for one of its repeats. Without them, the units' variances are pooled.
        """
        return None

    def facts(self, params: Array) -> dict[str, object]:
        """Labels and values for the head of the summary."""
        return {}


class Problem(Hooks, abc.ABC):
    """Estimating equations on a sample. It never changes: each variant is a new one.

    Attributes:
        name: What messages call it.
        endog, exog: For starts, diagnoses and predictions; solving needs only `psi`.
        extra_arrays: The names of its other row-aligned arrays.
        is_smoothed: Whether it is the stand-in that `smoothed` gave.
        inverse_link: Maps `predict(which="linear")` to the mean, for a model that has a link.
    """

    name: str
    sample: Sample
    source: Source
    traits: Traits
    param_names: Sequence[str] | None
    param_bounds: ParamBounds | None = None
    endog: Array
    exog: Any
    exog_names: list[str] | None
    extra_arrays: tuple[str, ...] = ()
    partitions: Partitioned | None = None
    is_smoothed = False
    smoothing_note = "The bread is the derivative of smooth_psi."
    failure_hint = ""
    inverse_link: Callable[[Array], Array] | None = None

    # The equations

    @abc.abstractmethod
    def psi(self, params: Array) -> Raw:
        """The unweighted rows, in any of the forms that a user's psi may return."""

    def jacobian(self, params: Array) -> Raw:
        """Asked for only if `traits.has_jacobian`."""
        raise NotImplementedError

    def stages(self, k: int) -> list[StageRows]:
        return [StageRows(slice(0, k), k)]

    def constituents(self, k: int) -> list[Constituent]:
        """The models that keep their own degrees of freedom in it, each before its own parts."""
        return [Constituent(slice(0, k), self)]

    # Variants

    def anchored(self, params: Array) -> Self:
        """With its working quantities, such as GEE's correlation, held as at `params`.

        Its `psi` equals this one's at `params`, and its derivative there is the bread.
        """
        return self

    def moments(self) -> Problem:
        """The over-identified equations that these combine, or else these themselves."""
        return self

    def smoothed(self, params: Array, bandwidth: Raw) -> Self:
        """The stand-in whose derivative is the bread. Asked for only if `traits.has_smooth_psi`."""
        raise NotImplementedError

    def take(self, rows: Array | slice) -> Self:
        """On some of its rows. Asked for only if `traits.rowwise`."""
        raise NotImplementedError

    @abc.abstractmethod
    def reweighted(self, weights: Array | None, counts: Array | None) -> Self:
        """Under other weights, which may be traced, and other `freq_weights`."""

    def with_arrays(self, arrays: Mapping[str, Array], anchor: Array | None = None) -> Self:
        """With other values, which may be traced, for `endog`, `exog` or any of `extra_arrays`.

        `anchor` is where its working quantities are held, if they are.
        """
        return self

    def why_fixed(self, role: str) -> str | None:
        """Why `with_arrays` cannot replace an array, if it cannot."""
        return "only the weights of such a fit can"

    def settled(self) -> Self:
        """With the working quantities that `reweighted` and `with_arrays` held worked out anew."""
        return self

    def replicated(self, copies: Array | None) -> Self:
        """After `reweighted`, for a replicate: with every step that came before the root redone.

        `copies` says for how many copies of each row's unit its weight stands, if it does.
        """
        return self

    def function_across_units(self, params: Array) -> str | None:
        """Of one that has `constituents`: what to call any function of it that ties units."""
        return None

    def renamed(self, names: list[str]) -> Self:
        """As results hold it, if they show other parameters than its own."""
        return self

    def without_data(self) -> Self:
        """Holding no row. It can still name its parameters, and predict for new rows."""
        raise NotImplementedError

    # Finding the root

    def start(self) -> Raw:
        """Where to start, in any of the forms that `start_params` takes, or None."""
        return None

    def plausible_starts(self, k: int) -> list[Array]:
        """Guesses of the data's own magnitude, for equations that are flat around zero."""
        endog, exog = self.endog, self.exog
        if not self.sample.nobs or endog.ndim > 1 or np.isnan(endog).any():
            return []
        if exog is None or exog.shape[1] > k or np.isnan(exog).any():
            return starts_near(endog, k)
        slopes = np.linalg.lstsq(exog, endog, rcond=None)[0]
        return [np.append(slopes, np.full(k - len(slopes), np.std(endog - exog @ slopes)))]

    def root(self, given: Array | None, settings: Settings) -> Array | None:
        """`direct_root`, for one that needs the solver's settings."""
        return self.direct_root(given)

    def own_provider(self) -> Totals | None:
        """A `Provider` that has a quicker way to the sums than through the rows of `psi`."""
        return None

    # Words and predictions

    def explain_singularity(self) -> None:
        """Raise if the design is to blame for a singular bread."""
        return None

    def gap_hint(self) -> str:
        """What to add to the message about a psi that is not finite."""
        return ""

    def describe(self, estimate: Estimate, totals: Totals) -> None:
        """Add to `details` and `notes` what the results and their summary report."""
        details = estimate.details
        details["title"], details["terms"] = f"{self.name} Results", self.source.terms
        if not isinstance(facts := self.facts(estimate.params.copy()), Mapping):
            raise DataError(f"facts must give a dict, not {type(facts).__name__}.")
        details["facts"] = {str(label): str(value) for label, value in facts.items()}
        if names := self.source.names.get("endog"):
            details["outcome"] = ", ".join(names)

    def array(self, name: str) -> Raw:
        """`endog`, `exog` or one of `extra_arrays`; None if it has no such array."""
        return getattr(self, name) if name in ("endog", "exog") else None

    def estimated_weights(self, params: Array) -> Array | None:
        """The weights that a weight model gives its rows. They follow a traced `params`."""
        return None

    def weighted_model(self) -> WeightedModel | None:
        """If these are the equations of weight models and of a model under their weights."""
        return None

    def shared_across(self, units: Array | None) -> str | None:
        """What ties its rows to those of other units, given each row's. None is a unit a row."""
        return None

    def refuse_leverage(self, message: str) -> None:
        """Called for a leverage correction, if something is `shared_across` the units."""
        raise DataError(message)

    def why_no_score_test(self) -> str | None:
        """If its rows mean nothing away from the root."""
        return None

    def row_sizes(self) -> Array | None:
        """How many individuals each row stands for, apart from its weights."""
        return None

    def predictor(self) -> Callable[..., Array]:
        """`predict(params, exog=None, ...)`."""
        raise MestError(
            f"{self.name} does not predict. To add that, define "
            "predict(self, params, exog=None) in the subclass."
        )

    def require_rows(self, what: str) -> None:
        if self.partitions is not None:
            raise DataError(f"{what} is not available for a model of a Dask DataFrame.")
        if not self.sample.nobs:
            raise MestError("The model's data were removed, so it cannot be evaluated.")
