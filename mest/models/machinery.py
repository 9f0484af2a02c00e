"""How a model is fitted and reported: the private hooks that built-in models override."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, ClassVar, cast

import numpy as np

from mest._typing import Array
from mest.covariance.components import Components
from mest.covariance.registry import check_unit_count
from mest.covariance.result import Covariance
from mest.data.design import refuse_wide
from mest.exceptions import DataError, MestError, check_keywords
from mest.fitting import estimate as estimating
from mest.fitting.equations import Equations
from mest.fitting.estimate import Estimate, Settings
from mest.fitting.providers import Provider, in_memory_provider
from mest.models.collinearity import refuse_collinear
from mest.models.storage import Storage
from mest.results.covariances import CovarianceChoice, from_unit_labels
from mest.results.results import EstimatingEquationResults
from mest.solvers.starts import starts_near

if TYPE_CHECKING:
    from mest.models.base import EstimatingEquationModel as Model

_PILOT_ROWS = 20_000


class Machinery(Storage):
    rowwise: bool
    overidentified: bool

    _results_class: ClassVar[Any] = EstimatingEquationResults
    # Set on a model of a Dask DataFrame, which itself holds no rows.
    _partitions: Any = None
    _fit_options: Mapping[str, Any] = MappingProxyType({})
    _inverse_link: Any = None
    _failure_hint = ""
    _smoothing_note = "The bread is the derivative of smooth_psi."
    _uses_smooth_psi = False
    # What a built-in psi is known to be: its derivative right, without jumps, and the gradient
    # of a concave function. A subclass with a psi of its own inherits none of these.
    _is_analytic = False
    _is_continuous = False
    _is_concave = False
    _defines_jacobian = False
    _defines_smooth_psi = False

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if isinstance(vars(cls).get("extra_arrays"), str):
            cls.extra_arrays = (vars(cls)["extra_arrays"],)
        if Machinery in cls.__bases__:
            return
        owners = [c for c in cls.__mro__ if "psi" in vars(c)]
        # What counts is written in the class that has psi, or in one derived from it.
        current = cls.__mro__[: cls.__mro__.index(owners[0]) + 1]
        current = tuple(c for c in current if Machinery not in c.__bases__)
        cls._defines_jacobian = any("jacobian" in vars(c) for c in current)
        cls._defines_smooth_psi = any("smooth_psi" in vars(c) for c in current)
        if not any("_is_analytic" in vars(c) for c in current):
            for hook in ("_naive_covariance", "_working_factors"):
                setattr(cls, hook, getattr(Machinery, hook))
        for name in ("rowwise", "_is_analytic", "_is_continuous", "_is_concave"):
            if not any(name in vars(c) for c in current):
                setattr(cls, name, False)
        if "jacobian" in vars(cls) and "_is_analytic" not in vars(cls):
            cls._is_analytic = False

    # Variants

    def _anchored(self, params: Array) -> Any:
        """The model with its working quantities (GEE's correlation, say) held as at `params`.

        Its `psi` equals this model's at `params`, and its derivative there is the bread.
        """
        return self

    def _smoothed(self, params: Array, bandwidth: Any) -> Any:
        if bandwidth is not None:
            raise DataError("bandwidth has no effect on a model with its own smooth_psi.")
        return self._variant(_uses_smooth_psi=True, _is_continuous=False)

    def _configured(self, options: dict[str, Any]) -> Any:
        """The model under the options of `fit` that only its kind takes."""
        check_keywords("fit", options, ["first_step_weight"] * self.overidentified + FIT_KEYWORDS)
        return self

    @property
    def _has_jacobian(self) -> bool:
        return self._defines_jacobian and not self._uses_smooth_psi

    @property
    def _has_smooth_psi(self) -> bool:
        return self._defines_smooth_psi and not self._uses_smooth_psi

    # Fitting

    def _provider(self, k: int) -> Provider:
        if self._partitions is not None:
            return self._partitions.provider(self)
        if not self.nobs:
            raise MestError("The model's data were removed, so it cannot be evaluated.")
        return in_memory_provider(cast("Model", self), k)

    def _on_sample(self, func: Callable[[Any], Any]) -> Any:
        """`func` of the model on a share of its rows, or None if that would not save time."""
        if self._partitions is not None:
            return self._partitions.on_sample(self, func)
        if not self.rowwise or self.nobs < 4 * _PILOT_ROWS:
            return None
        return func(self._take(np.arange(0, self.nobs, (self.nobs // _PILOT_ROWS) | 1)))

    @classmethod
    def _check_partitionable(cls, kwargs: dict[str, Any]) -> bool:
        """Raise unless the model can run on Dask; say whether units must not span partitions."""
        if not cls.rowwise:
            raise DataError(
                f"{cls.__name__} is not available on Dask. A subclass of your own is, if each row "
                "of its psi depends on that row alone and it sets rowwise = True."
            )
        return False

    def _plausible_starts(self, k: int) -> list[Array]:
        """Guesses of the data's own magnitude, for equations that are flat around zero."""
        if not self.nobs or self.endog.ndim > 1 or np.isnan(self.endog).any():
            return []
        if self.exog is None or self.exog.shape[1] > k or np.isnan(self.exog).any():
            return starts_near(self.endog, k)
        slopes = np.linalg.lstsq(self.exog, self.endog, rcond=None)[0]
        return [
            np.append(slopes, np.full(k - len(slopes), np.std(self.endog - self.exog @ slopes)))
        ]

    def _quick_total(self, params: Array) -> Array | None:
        """The weighted sum of `psi`, for a model that can get it without the rows."""
        return None

    def _shared_state(self, provider: Provider, params: Array) -> dict[str, Any]:
        """Attributes that every partition needs and that take all the rows to work out."""
        return {}

    def _direct_root(self, given: Array | None, settings: Settings) -> Array | None:
        """The root, for a model that has a better way to it than Newton's method."""
        return None

    def _infer(
        self,
        params: Any,
        settings: Settings,
        choice: CovarianceChoice,
        options: dict[str, Any],
        solve: bool,
    ) -> EstimatingEquationResults:
        def infer(model: Any) -> EstimatingEquationResults:
            estimate = model._estimate(params, settings, choice, options, solve)
            is_named = cast("Model", self).param_names is not None
            return self._results_class(
                self if is_named else self._renamed(estimate.names), estimate, choice
            )

        if self._partitions is not None:
            return self._partitions.infer(self, infer, choice, options)
        configured = self._configured(
            {name: value for name, value in options.items() if name != "progress"}
        )
        self._check_has_weight()
        if self.exog is not None and self.exog.shape[1] > self.nobs:
            # Only a model with few parameters of its own can do with so wide a table.
            names = cast("Model", self).param_names
            refuse_wide(self.nobs, min(self.exog.shape[1], 0 if names is None else len(names)))
        check_unit_count(self._units.count, choice.estimator(configured))
        return infer(configured)

    def _check_has_weight(self) -> None:
        if not self.nobs:
            raise MestError("The model's data were removed, so it cannot be fitted.")
        if self._multiplier is not None:
            if not self._multiplier.any():
                raise DataError("Every weight is zero.")
            if len(self._units) > 1 and self._units.codes is not None:
                check_unit_count(int(np.count_nonzero(self._units.sum(self._multiplier))), None)

    def _estimate(
        self,
        params: Any,
        settings: Settings,
        choice: CovarianceChoice,
        options: dict[str, Any],
        solve: bool,
    ) -> Estimate:
        model = cast("Model", self)
        if self.overidentified:
            from mest.models.gmm import estimate_by_gmm

            return estimate_by_gmm(
                model, params, settings, choice, options.get("first_step_weight"), solve
            )
        return (estimating.fit if solve else estimating.evaluate)(model, params, settings)

    def _first_step_weight(self) -> Array | None:
        """The weight matrix of GMM's first step, if the model has a natural one."""
        return None

    def _automatic_jacobian(self, params: Array) -> Array:
        params = np.asarray(params, dtype=float)
        model = self._variant(_defines_jacobian=False)
        equations = Equations(model._provider(len(params)), [], "auto")
        with np.errstate(all="ignore"):
            return equations.checked_jacobian(equations.at(params))

    def _gap_hint(self) -> str:
        """What to add to the message about a psi that is not finite."""
        return ""

    def _explain_singularity(self) -> None:
        """Raise if the design is to blame for a singular bread."""
        if self.exog is not None and self.nobs and np.isfinite(self.exog).all():
            refuse_collinear(self.exog, self._multiplier, self.exog_names or [], "columns")

    # Reporting

    def _describe(self, estimate: Estimate, provider: Provider) -> None:
        """Add what the results and their summary report, as plain values."""
        estimate.details["title"] = f"{type(self).__name__} Results"
        if names := self._column_names.get("endog"):
            estimate.details["outcome"] = ", ".join(names)
        estimate.details["terms"] = self._terms()
        estimate.details["facts"] = {}

    def _terms(self) -> dict[str, list[str]]:
        """The parameters that belong to each term of the formula."""
        design = self._design
        return (
            {} if design is None else {t: design.column_names[c] for t, c in design.terms.items()}
        )

    def _check_can_predict(self) -> None:
        if not any(
            "predict" in vars(c) and Machinery not in c.__bases__ for c in type(self).__mro__
        ):
            cast("Model", self).predict(np.zeros(0))

    def _dependent_covariance(
        self, estimator: Any, components: Components, options: dict[str, Any], names: list[str]
    ) -> Covariance:
        if self._partitions is not None:
            return self._partitions.dependent_covariance(estimator, components, options)
        return from_unit_labels(estimator, components, options, cast("Model", self), names)

    def _naive_covariance(self, params: Array) -> Array:
        raise DataError(
            f"{type(self).__name__} has no model-based covariance, so cov_type='nonrobust' is not "
            "available. Use a sandwich such as 'HC0'."
        )

    def _working_factors(self, params: Array) -> tuple[Array, Array]:
        """Rows F and G such that FᵢᵀGᵢ is, up to scale, the working variance of ψᵢ."""
        raise DataError(
            f"df='satterthwaite' needs a working covariance, which {type(self).__name__} does not "
            "have. Use cov_type='fay-graubard' with df='hat' or 'tilde'."
        )

    def _marginal_effects(self, results: Any, at: str, method: str, dummy: bool) -> Any:
        from mest.models.margins import marginal_effects

        return marginal_effects(results, at, method, dummy)


FIT_KEYWORDS = [
    *("start_params", "method", "derivative", "cov_type", "cov_kwds", "use_t", "maxiter", "tol"),
    *("bandwidth", "progress"),
]
