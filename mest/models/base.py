"""The model that every estimator extends."""

from __future__ import annotations

import abc
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import numpy as np

from mest._typing import Array
from mest.data import formula as formulas
from mest.data.columns import as_frame, is_dask
from mest.data.inputs import prepare_inputs
from mest.exceptions import DataError, MestError, check_keywords
from mest.fitting.equations import Derivative
from mest.fitting.estimate import Settings, as_params, declared_names, parameter_names
from mest.fitting.search import DEFAULT_MAXITER
from mest.fitting.solving import DEFAULT_TOL, Method
from mest.models.machinery import Machinery
from mest.results.covariances import CovarianceChoice, CovType
from mest.results.named import position
from mest.results.plots import plot_sum
from mest.results.results import EstimatingEquationResults


class EstimatingEquationModel(Machinery, abc.ABC):
    """An estimator θ̂ that solves Σ ψ(row, θ) = 0. Subclass it and write `psi`.

    Args:
        endog: The outcome, one or more columns.
        exog: The design. No intercept is added.
        groups: Rows with one label form one independent unit, in any order.
        weights: Sampling weights. They multiply `psi`, and so enter the meat squared.
        freq_weights: Counts of identical rows.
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
    param_bounds: Mapping[str, tuple[float | None, float | None]] | None = None

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        groups: Any = None,
        weights: Any = None,
        freq_weights: Any = None,
        missing: str = "raise",
        **kwargs: Any,
    ) -> None:
        if unknown := [name for name in kwargs if name not in self.extra_arrays]:
            check_keywords(type(self).__name__, unknown, set(self._known_keywords()) - set(unknown))
        if endog is None:
            raise DataError("endog must have one value for each row, not None.")
        given = {"endog": endog, "exog": exog, "weights": weights, "freq_weights": freq_weights}
        given |= dict.fromkeys(self.extra_arrays) | kwargs
        self._adopt(prepare_inputs(given, groups, missing), given)

    @abc.abstractmethod
    def psi(self, params: Array) -> Any:
        """The estimating function: (nobs, k), one row for each observation, unweighted.

        A vector is one equation, and a list is taken as columns, with numbers repeated down
        theirs. Return NaN where `params` is outside the domain.
        """

    @property
    def param_names(self) -> Any:
        """The parameters' names; by default those of the columns of `exog`."""
        return vars(self)["param_names"] if "param_names" in vars(self) else self._default_names()

    @param_names.setter
    def param_names(self, names: Any) -> None:
        vars(self)["param_names"] = names

    def start_params(self) -> Any:
        """Optional: where the solver starts."""
        return None

    def jacobian(self, params: Array) -> Any:
        """The derivative (k, k) of the sum of `psi` weighted by `row_weights`.

        Override it only to save time: it is worked out for you, and yours is checked.
        """
        return self._automatic_jacobian(params)

    def smooth_psi(self, params: Array) -> Any:
        """Optional: a smooth stand-in for a `psi` that jumps. Its derivative gives the bread."""
        return self.psi(params)

    def predict(self, params: Array, exog: Array | None = None) -> Any:
        """Optional: the mean for the rows of `exog`, or for the model's own if that is None."""
        raise MestError(
            f"{type(self).__name__} does not predict. To add that, define "
            "predict(self, params, exog=None) in the subclass."
        )

    @property
    def row_weights(self) -> Array:
        """`weights` times `freq_weights`, or ones."""
        return np.ones(self.nobs) if self._multiplier is None else self._multiplier

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        *,
        missing: str = "drop",
        eval_env: int | Mapping[str, Any] = 0,
        **kwargs: Any,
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
        outcome, design = formulas.parse(formula)
        sides = cls._formula_sides(outcome, design, kwargs)
        return cls._from_sides(formula, sides, data, subset, missing, eval_env, kwargs)

    @classmethod
    def _from_sides(
        cls,
        formula: str,
        sides: tuple[dict[str, formulas.Terms], dict[str, formulas.Terms]],
        data: Any,
        subset: Any,
        missing: str,
        eval_env: int | Mapping[str, Any],
        kwargs: dict[str, Any],
    ) -> Self:
        names = ("groups", "weights", "freq_weights", *cls.extra_arrays)
        aligned = {name: kwargs.pop(name) for name in names if kwargs.get(name) is not None}
        frame = data if is_dask(data) else as_frame(data)
        bound = formulas.Formulas.bind(*sides, frame.columns, formulas.caller_namespace(eval_env))
        if is_dask(data):
            from mest.partitioned.building import from_formula

            model = from_formula(cls, bound, data, subset, aligned, missing, kwargs)
        else:
            built = formulas.build(bound, formulas.subset_rows(frame, subset), aligned, missing)
            model = cls._from_built(built, missing, kwargs)
        model.formula = formula
        model._keyword_columns = tuple((k, v) for k, v in aligned.items() if isinstance(v, str))
        return model

    def fit(
        self,
        start_params: Any = None,
        *,
        method: Method = "newton",
        derivative: Derivative = "auto",
        cov_type: CovType = "HC0",
        cov_kwds: dict[str, Any] | None = None,
        use_t: bool | None = None,
        maxiter: int = DEFAULT_MAXITER,
        tol: float = DEFAULT_TOL,
        bandwidth: Any = None,
        **options: Any,
    ) -> EstimatingEquationResults:
        """Solve the equations and work out the covariance.

        Args:
            start_params: Where to start; a dict or Series is matched by name.
            method: "newton", a method of `scipy.optimize.root`, or a function
                `(equations, start) -> params`. The root is verified in every case.
            derivative: "auto", "exact", "numeric", "smoothed", or a function
                `(equations, params) -> matrix`.
            cov_type: A covariance's name, or a function `(components, **cov_kwds) -> matrix`.
            cov_kwds: The covariance's options.
            use_t: Whether to use t distributions. By default only if a `df` is chosen.
            maxiter: The most Newton iterations.
            tol: Stop at a step of this many standard errors.
            bandwidth: The half-width of a smoothed derivative, in the parameters' units.
            **options: Those of particular models: `bread` for GLM and GEE, `first_step_weight`
                for GMM, `progress` on Dask.

        Raises:
            ConvergenceError: If no root is found.
            IdentificationError: If the bread is singular, or under separation.
            DataError: If `psi` has the wrong shape or is not finite, or an option is unknown.
        """
        settings = Settings(method, derivative, maxiter, tol, bandwidth)
        choice = CovarianceChoice(cov_type, cov_kwds, use_t)
        return self._infer(start_params, settings, choice, options, solve=True)

    def results(
        self,
        params: Any,
        *,
        derivative: Derivative = "auto",
        cov_type: CovType = "HC0",
        cov_kwds: dict[str, Any] | None = None,
        use_t: bool | None = None,
        bandwidth: Any = None,
        **options: Any,
    ) -> EstimatingEquationResults:
        """Inference at given parameters, with no solving. Warns if they are far from a root."""
        settings = Settings(derivative=derivative, bandwidth=bandwidth)
        choice = CovarianceChoice(cov_type, cov_kwds, use_t)
        return self._infer(params, settings, choice, options, solve=False)

    def plot_psi(self, params: Any, name: Any, values: Any, ax: Any = None) -> Any:
        """Plot the sum of a parameter's equation over `values`, with the others at `params`.

        It needs no fit, so it shows why one failed: no root, several, or a flat stretch.
        """
        params = as_params(params, declared_names(self), "params")
        names = parameter_names(self, params)
        j = position(names, name)
        return plot_sum(self, params, j, names[j], values, ax)
