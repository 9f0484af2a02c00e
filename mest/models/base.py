"""The model that every estimator extends."""

from __future__ import annotations

import abc
import inspect
from collections.abc import Mapping
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, ClassVar, NoReturn, Self

from mest._typing import Array, Raw
from mest.binding.problem import (
    ModelProblem,
    goes_with_psi,
    most_derived,
    optional,
    problem_class,
    problem_of,
)
from mest.covariance.registry import CovType
from mest.data.formula import parse
from mest.exceptions import DataError, check_keywords
from mest.fitting.choice import CovarianceChoice
from mest.fitting.contract import Hooks, ParamBounds, Problem
from mest.fitting.equations import automatic_jacobian
from mest.fitting.names import as_params, declared_names, parameter_names
from mest.fitting.running import Request
from mest.fitting.settings import DEFAULT_MAXITER, DEFAULT_TOL, Derivative, Method, Settings
from mest.inference.inference import Inference
from mest.inference.named import position
from mest.partitioned.entry import from_sides
from mest.partitioned.fitting import watching
from mest.results.habits import ON_MODELS, explain_absence
from mest.results.plots import plot_sum
from mest.results.results import EstimatingEquationResults

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import FigureBase


class EstimatingEquationModel(abc.ABC):
    """An estimator θ̂ that solves Σ ψ(row, θ) = 0. Subclass it and write `psi`.

    Args:
        endog: The outcome, one or more columns.
        exog: The design. No intercept is added.
        groups: Rows with one label form one independent unit, in any order.
        weights: Sampling weights. They multiply `psi`, and so enter the meat squared. Or the
            results of a weight model, or a product of them, for which the errors then allow.
            Rows of weight zero may have gaps.
        freq_weights: Counts of identical rows.
        survey: A `Survey`, whose weights and covariance the model then has.
        missing: "raise", "drop", or "none" to hand missing values to `psi` as NaN.
        **kwargs: The arrays named in `extra_arrays`.

    Attributes:
        extra_arrays: Further row-aligned keywords. They become attributes (None if not given)
            and lose the same rows as `endog`.
        rowwise: Set it if each row of `psi` depends on that row alone. Large data are then
            evaluated in blocks, and Dask DataFrames are accepted.
        overidentified: Set it to fit more equations than parameters by two-step GMM.
        param_bounds: Open bounds by name, such as `{"shape": (0, None)}`. `psi` is never
            evaluated outside them, and a root on a bound raises.
        nobs: The number of rows that `psi` must return.

    Raises:
        DataError: If the arrays differ in length or index, or hold text, gaps or infinities.
    """

    extra_arrays: ClassVar[tuple[str, ...]] = ()
    rowwise = False
    overidentified = False
    param_bounds: ParamBounds | None = None
    formula: str | None = None
    endog: Array
    exog: Any
    weights: Array | None
    freq_weights: Array | None
    groups: Array | None
    nobs: int
    # mest's own members have these names only, so that a subclass may use any other.
    __mest__: dict[str, Any]
    __mest_problem__: ClassVar[type[ModelProblem]] = ModelProblem
    __mest_results__: ClassVar[type[EstimatingEquationResults]] = EstimatingEquationResults

    def __init_subclass__(
        cls, hooks: type[Hooks] | None = None, results: type | None = None, **kwargs: Raw
    ) -> None:
        super().__init_subclass__(**kwargs)
        if isinstance(vars(cls).get("extra_arrays"), str):
            cls.extra_arrays = (vars(cls)["extra_arrays"],)
        if not goes_with_psi(cls, "rowwise"):
            cls.rowwise = False
        inherited = most_derived(cls, "__mest_results__")
        if results is not None and not issubclass(results, inherited):
            raise TypeError(
                f"results must be a subclass of {inherited.__name__}, the class of the results "
                "that the parent model gives."
            )
        cls.__mest_results__ = results or inherited
        cls.__mest_problem__ = problem_class(cls, hooks)

    def __init__(
        self,
        endog: Raw,
        exog: Raw = None,
        *,
        groups: Raw = None,
        weights: Raw = None,
        freq_weights: Raw = None,
        survey: Raw = None,
        missing: str = "raise",
        **kwargs: Raw,
    ) -> None:
        if unknown := [name for name in kwargs if name not in self.extra_arrays]:
            known = {*self.extra_arrays, "groups", "weights", "freq_weights", "survey", "missing"}
            known |= set(inspect.signature(type(self)).parameters)
            check_keywords(type(self).__name__, unknown, known - {"kwargs", *unknown})
        if endog is None:
            raise DataError("endog must have one value for each row, not None.")
        given = {"endog": endog, "exog": exog, "weights": weights, "freq_weights": freq_weights}
        if "survey" in self.extra_arrays:  # the subclass has its own use for the name
            given["survey"], survey = survey, None
        self.__mest__ = {}
        problem_of(self).adopt_arrays(given | kwargs, groups, missing, survey)

    @abc.abstractmethod
    def psi(self, params: Array) -> Raw:
        """The estimating function: (nobs, k), one row for each observation, unweighted.

        A vector is one equation, and a list is taken as columns, with numbers repeated down
        theirs. Return NaN where `params` is outside the domain.
        """

    @property
    def param_names(self) -> Raw:
        """The parameters' names; by default those of the columns of `exog`."""
        given = vars(self)
        return given["param_names"] if "param_names" in given else problem_of(self).default_names()

    @param_names.setter
    def param_names(self, names: Raw) -> None:
        vars(self)["param_names"] = names

    def start_params(self) -> Raw:
        """Optional: where the solver starts."""
        return None

    @optional
    def jacobian(self, params: Array) -> Raw:
        """The derivative (k, k) of the sum of `psi` weighted by `row_weights`.

        Override it only to save time: it is worked out for you, and yours is checked.
        """
        return automatic_jacobian(problem_of(self), params)

    @optional
    def smooth_psi(self, params: Array) -> Raw:
        """Optional: a smooth stand-in for a `psi` that jumps. Its derivative gives the bread."""
        return self.psi(params)

    @optional
    def predict(self, params: Array, exog: Array | None = None) -> Raw:
        """Optional: the mean for the rows of `exog`, or for the model's own if that is None."""
        return Problem.predictor(problem_of(self))

    @property
    def row_weights(self) -> Array:
        """`weights` times `freq_weights`, or ones."""
        return problem_of(self).sample.row_weights

    @property
    def endog_names(self) -> str | list[str]:
        """The outcome's name, or a list if there are several."""
        names = problem_of(self).source.names.get("endog") or ["y"]
        return names[0] if len(names) == 1 else names

    @property
    def exog_names(self) -> list[str] | None:
        """The names of the columns of `exog`."""
        return problem_of(self).exog_names

    @property
    def data(self) -> Raw:
        """The little of statsmodels' `model.data` that its tables use."""
        if "data" in vars(self):
            return vars(self)["data"]
        problem = problem_of(self)
        names, rows = problem.reported_names or self.param_names, problem.sample.rows
        return SimpleNamespace(param_names=names, row_labels=rows.index, frame=rows.frame)

    @data.setter
    def data(self, value: Raw) -> None:
        vars(self)["data"] = value

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Raw,
        subset: Raw = None,
        *,
        missing: str = "drop",
        eval_env: int | Mapping[str, Raw] = 0,
        **kwargs: Raw,
    ) -> Self:
        """Build the model from a patsy formula. Incomplete rows are dropped, and counted.

        Args:
            formula: Such as `"y ~ x + C(g)"`.
            data: A pandas, polars, Arrow or Dask table, or a dict of columns.
            subset: A boolean mask or index labels.
            missing: "drop" or "raise".
            eval_env: How many frames above the caller to look for names, or a dict of them.
            **kwargs: Passed to the constructor. Row-aligned ones may be column names.
        """
        sides = cls.__mest_problem__.sides(*parse(formula), kwargs)
        return from_sides(cls, formula, sides, data, subset, missing, eval_env, kwargs)

    def fit(
        self,
        start_params: Raw = None,
        *,
        method: Method = "newton",
        derivative: Derivative = "auto",
        cov_type: CovType | None = None,
        cov_kwds: dict[str, Raw] | None = None,
        use_t: bool | None = None,
        maxiter: int = DEFAULT_MAXITER,
        tol: float = DEFAULT_TOL,
        bandwidth: Raw = None,
        disp: object = None,
        **options: Raw,
    ) -> EstimatingEquationResults:
        """Solve the equations and work out the covariance.

        Args:
            start_params: Where to start; a dict or Series is matched by name.
            method: "newton", a method of `scipy.optimize.root`, or a function
                `(equations, start) -> params`. The root is verified in every case.
            derivative: "auto", "exact", "numeric", "smoothed", or a function
                `(equations, params) -> matrix`.
            cov_type: A covariance's name, or a function `(components, **cov_kwds) -> matrix`.
                By default "HC0", or under a design "survey".
            cov_kwds: The covariance's options.
            use_t: Whether to use t distributions. By default only if a `df` is chosen, or
                under a survey design.
            maxiter: The most Newton iterations.
            tol: Stop at a step of this many standard errors.
            bandwidth: The half-width of a smoothed derivative, in the parameters' units.
            disp: Ignored, since a fit prints nothing.
            **options: Those of particular models: `bread` for GLM and GEE, `first_step_weight`
                for GMM, `progress` on Dask and for resampling.

        Raises:
            ConvergenceError: If no root is found.
            IdentificationError: If the bread is singular, or under separation.
            DataError: If `psi` has the wrong shape or is not finite, or an option is unknown.
        """
        settings = Settings(method, derivative, maxiter, tol, bandwidth)
        choice = CovarianceChoice.of(problem_of(self).sample, cov_type, cov_kwds, use_t)
        return _infer(self, Request(start_params, settings, choice, options, solve=True))

    def results(
        self,
        params: Raw,
        *,
        derivative: Derivative = "auto",
        cov_type: CovType | None = None,
        cov_kwds: dict[str, Raw] | None = None,
        use_t: bool | None = None,
        bandwidth: Raw = None,
        **options: Raw,
    ) -> EstimatingEquationResults:
        """Inference at given parameters, with no solving. Warns if they are far from a root."""
        settings = Settings(derivative=derivative, bandwidth=bandwidth)
        choice = CovarianceChoice.of(problem_of(self).sample, cov_type, cov_kwds, use_t)
        return _infer(self, Request(params, settings, choice, options, solve=False))

    def plot_psi(self, params: Raw, name: Raw, values: Raw, ax: Axes | None = None) -> FigureBase:
        """Plot the sum of a parameter's equation over `values`, with the others at `params`.

        It needs no fit, so it shows why one failed: no root, several, or a flat stretch.
        """
        problem = problem_of(self)
        params = as_params(params, declared_names(problem), "params")
        names = parameter_names(problem, params)
        j = position(names, name)
        return plot_sum(problem, params, j, names[j], values, ax)

    if not TYPE_CHECKING:  # or a type checker would let any name pass

        def __getattr__(self, name: str) -> NoReturn:
            explain_absence(self, name, ON_MODELS)


def _infer(model: EstimatingEquationModel, request: Request) -> EstimatingEquationResults:
    problem, progress = problem_of(model), request.options.pop("progress", None)
    with watching(problem, request.choice, progress):
        estimate = problem.estimate(request)
        reported = problem.reported(estimate)
        inference = Inference.of(problem, estimate, request.choice, reported, request.settings)
    return model.__mest_results__(inference)
