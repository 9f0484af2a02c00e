"""The results of a fit."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from mest._typing import Array
from mest.covariance import stages
from mest.covariance.components import Components
from mest.covariance.registry import CovType
from mest.exceptions import DataError, MestError
from mest.fitting.estimate import Estimate
from mest.results import delta, hypotheses, intervals, saving, withholding
from mest.results.covariances import CovarianceChoice
from mest.results.named import by_name, position
from mest.results.plots import Plots
from mest.results.prediction import PredictionResults, prediction_inputs
from mest.results.summary import Summary, Table, p_value

if TYPE_CHECKING:
    from mest.models.base import EstimatingEquationModel as Model


@lru_cache(maxsize=64)
def _labels(names: tuple[str, ...]) -> pd.Index:
    """Kept, because in a simulation study making the index costs a tenth of a small fit."""
    return pd.Index(names)


class EstimatingEquationResults(Plots):
    """Estimates and their inference, with the members that statsmodels' results have.

    Attributes:
        model: The model that was fitted.
        cov_type: The covariance in use, with its options in `cov_kwds`.
        use_t: Whether tests and intervals use the t distribution.
    """

    model: Any
    # Notes on the errors of the reported parameters, which `transform` works out anew.
    _remarks: Sequence[str] = ()

    def __init__(
        self,
        model: Model,
        estimate: Estimate,
        choice: CovarianceChoice,
        reported: tuple[Array, list[str], Array] | None = None,
    ) -> None:
        self.model, self._estimate = model, estimate
        self._params, self._names = estimate.params, estimate.names
        # After `transform`: the derivative of what is reported with respect to what was fitted.
        self._gradient: Array | None = None
        if reported is not None:
            self._params, self._names, self._gradient = reported
            self.model = model._renamed(self._names)
        self._choose(choice)

    def _choose(self, choice: CovarianceChoice) -> None:
        names, two_step = self._estimate.names, self._estimate.details.get("two_step")
        self._covariance = choice.apply(self.components, self.model, names, two_step)
        if diagnose := getattr(self.model, "_diagnosed_under", None):
            self._estimate = diagnose(self._estimate, choice)
        self.cov_type, self.cov_kwds, self._asked_t = choice.cov_type, choice.cov_kwds, choice.use_t
        has_df = self._covariance.contrast_df is not None
        self.use_t = has_df if choice.use_t is None else bool(choice.use_t)
        self._refresh()

    def _refresh(self) -> None:
        matrix, gradient = self._covariance.matrix, self._gradient
        self._cov = matrix if gradient is None else gradient @ matrix @ gradient.T
        identity = np.eye(len(self._params))
        self._bse = self._errors_of(identity, warns=False)
        self._df = self._df_of(identity, False) if self.use_t else np.full(len(identity), np.inf)
        if self._covariance.contrast_df is not None:
            self._df[np.isnan(self._bse) & self.use_t] = np.nan
        self._remarks = withholding.review(self)

    def _fitted_contrasts(self, contrasts: Array) -> Array:
        return contrasts if self._gradient is None else contrasts @ self._gradient

    def _errors_of(self, contrasts: Array, warns: bool = True) -> Array:
        """The standard error of each row, or NaN where there is none."""
        contrasts = self._fitted_contrasts(contrasts)
        errors, lost = withholding.errors_of(self, contrasts)
        if warns:
            withholding.warn_about_contrasts(self, contrasts, errors, lost)
        return errors

    def _df_of(self, contrasts: Array, exact: bool = True) -> Array:
        """The degrees of freedom of a t test of each row."""
        if self._covariance.contrast_df is not None:
            fitted = self._fitted_contrasts(contrasts)
            if not exact and isinstance(self._covariance.contrast_df, saving.LostDegrees):
                return self._covariance.contrast_df.or_fewest(fitted)
            parts = [fitted[start : start + 64] for start in range(0, len(fitted), 64)]
            return np.concatenate([self._covariance.contrast_df(part) for part in parts])
        df = self._stage_df
        if df.max() < 1:
            raise DataError("t inference needs more units than parameters. Use use_t=False.")
        df = stages.contrast_df(self.components._stages, df, self._fitted_contrasts(contrasts))
        return np.where(df < 1, np.nan, df)

    @property
    def _stage_df(self) -> Array:
        parts, grouped = self.components._stages, self.components._units.grouped
        if self._covariance.df is not None:
            return np.full(len(parts), self._covariance.df, dtype=float)
        return np.array([s.n_units - (1 if grouped else s.spent) for s in parts], dtype=float)

    def _series(self, values: Array) -> pd.Series:
        return pd.Series(values.copy(), index=_labels(tuple(self._names)).view(), copy=False)

    @property
    def params(self) -> pd.Series:
        """The estimates."""
        return self._series(self._params)

    @property
    def bse(self) -> pd.Series:
        """The standard errors."""
        return self._series(self._bse)

    @property
    def tvalues(self) -> pd.Series:
        """The estimates over their standard errors."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return self._series(self._params / self._bse)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values for a parameter of zero."""
        return self._series(intervals.p_values(self.tvalues.to_numpy(), self._df))

    @property
    def df_inference(self) -> pd.Series:
        """The degrees of freedom of each parameter; infinite under normal inference."""
        return self._series(self._df)

    @property
    def df_resid(self) -> float:
        """Units less parameters, or with groups or clusters their number less one.

        A stack has its target's, or else the least of its models'; `df_inference` has each one's.
        """
        df = self._stage_df
        return float(df[-1] if self.components._stages[-1].follows else df.min())

    @property
    def components(self) -> Components:
        """The bread and the meat of the fitted equations."""
        return self._estimate.components

    @property
    def nobs(self) -> int:
        """The number of rows used that have any weight, with repeats under `freq_weights`."""
        return self.components.nobs

    @property
    def n_dropped(self) -> int:
        """The number of rows left out as incomplete."""
        return self._estimate.n_dropped

    @property
    def n_units(self) -> int:
        """The number of independent units that have any weight."""
        return self.components.n_units

    @property
    def converged(self) -> bool:
        """True after `fit`, which raises otherwise; after `results`, whether it is near a root."""
        return self._estimate.converged

    @property
    def derivative(self) -> str:
        """What gave the bread: "analytic", "exact", "numeric" or "smoothed"."""
        return self._estimate.derivative

    def cov_params(self, r_matrix: Any = None, column: Any = None) -> Any:
        """The covariance matrix: of all estimates, of some columns, or of `r_matrix @ params`."""
        if r_matrix is not None:
            matrix = hypotheses.parse_constraints(r_matrix, self._names)[0]
            self._errors_of(matrix)  # to warn of any that are withheld
            return withholding.covariance_of(self, matrix)
        covariance = withholding.covariance_of(self, np.eye(len(self._names)))
        frame = pd.DataFrame(covariance, self._names, self._names)
        chosen = slice(None) if column is None else position(self._names, column)
        return frame.iloc[chosen, chosen]

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Intervals of coverage 1 − alpha, in columns 0 and 1."""
        half = intervals.critical_values(alpha, self._df) * self._bse
        bounds = np.column_stack([self._params - half, self._params + half])
        return pd.DataFrame(bounds, index=self._names)

    def conf_band(self, names: Any = None, alpha: float = 0.05, seed: Any = None) -> pd.DataFrame:
        """Sup-t intervals that cover all the named parameters at once, in columns 0 and 1.

        The critical value is simulated, so pass `seed` to reproduce it exactly.
        """
        chosen = self._positions(names)
        random = [j for j in chosen if self._bse[j] > 0]
        level = intervals.pointwise_alpha(self._cov[np.ix_(random, random)], alpha, seed)
        return self.conf_int(level).iloc[chosen]

    def _positions(self, names: Any) -> list[int]:
        if names is None:
            return list(range(len(self._names)))
        chosen = position(self._names, [names] if isinstance(names, str) else list(names))
        if not chosen:
            raise DataError("names is empty.")
        return chosen

    def t_test(self, r_matrix: Any, *, use_t: bool | None = None) -> Any:
        """Test each row of a hypothesis: `"x1 = x2, x3 = 1"`, a matrix R or a pair (R, q)."""
        return hypotheses.t_test(self, r_matrix, use_t)

    def wald_test(self, r_matrix: Any, *, use_f: bool | None = None, scalar: bool = True) -> Any:
        """Test the rows of a hypothesis jointly. The statistic is a number whatever `scalar` says.

        Under a chosen `df`, the F test is Pustejovsky and Tipton's HTZ, which scales the statistic
        too. It is NaN, with a warning, if a row has no standard error.

        Raises:
            IdentificationError: If there are more constraints than their covariance has rank.
        """
        return hypotheses.wald_test(self, r_matrix, use_f)

    def f_test(self, r_matrix: Any) -> Any:
        """`wald_test` with an F distribution."""
        return hypotheses.wald_test(self, r_matrix, True)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Any = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> Any:
        """A joint test for each term of the formula, and for each other parameter."""
        return hypotheses.wald_test_terms(self, skip_single, extra_constraints, combine_terms)

    def _term_columns(self) -> dict[str, list[int]]:
        declared = self._estimate.details.get("terms", {}) if self._gradient is None else {}
        term_of = {name: term for term, names in declared.items() for name in names}
        columns: dict[str, list[int]] = {}
        for j, name in enumerate(self._names):
            columns.setdefault(term_of.get(name, name), []).append(j)
        return columns

    def jtest(self) -> Any:
        """Hansen's test of over-identification, with `statistic`, `df` and `pvalue`."""
        if "jtest" not in self._estimate.details:
            raise MestError("jtest needs a GMM fit with more equations than parameters.")
        return hypotheses.JTest(*self._estimate.details["jtest"])

    def get_robustcov_results(
        self, cov_type: CovType = "HC1", use_t: bool | None = None, **cov_kwds: Any
    ) -> Self:
        """The same estimates under another covariance, with no refit."""
        other = copy.copy(self)
        other._choose(
            CovarianceChoice(cov_type, cov_kwds, self._asked_t if use_t is None else use_t)
        )
        return other

    def __copy__(self) -> Self:
        other = object.__new__(type(self))
        vars(other).update(vars(self))
        return other

    def transform(self, func: Callable[[Any], Any], names: Any = None) -> EstimatingEquationResults:
        """Results for `func(params)`, by the delta method.

        Args:
            func: Takes the parameters, indexed by name or position, and returns a number, a
                vector, or a dict whose keys name its entries.
            names: The names of the new parameters.
        """
        call = by_name(func, self._names)
        with np.errstate(all="ignore"):
            example = call(self._params)
        value, gradient = delta.linearise(call, self._params, np.nan_to_num(self._bse))
        if names is None and isinstance(example, Mapping | pd.Series):
            names = list(example.keys())
        elif names is None:
            names = [f"f{j}" for j in range(len(value))]
        names = [names] if isinstance(names, str) else [str(name) for name in names]
        if len(names) != len(value) or len(set(names)) < len(names):
            raise DataError(
                f"func returns {len(value)} values, so names must be {len(value)} different names."
            )
        delta.check_transformed(value, gradient, names)
        other = copy.copy(self)
        other._estimate = replace(
            self._estimate, details={**self._estimate.details, "transformed": True}
        )
        return other._reporting(value, names, gradient)

    def _reporting(
        self, value: Array, names: list[str], gradient: Array
    ) -> EstimatingEquationResults:
        other = object.__new__(EstimatingEquationResults)
        vars(other).update(vars(self))
        other._params, other._names, other._gradient = (
            value,
            names,
            self._fitted_contrasts(gradient),
        )
        other.model = self.model._renamed(names)
        other._refresh()
        return other

    def influence(self) -> pd.DataFrame:
        """A⁻¹ψᵢ for each unit: about how far the unit pulls each estimate."""
        components = self.components
        values = (
            components.unit_psi
            @ self._fitted_contrasts(np.eye(len(self._names))).dot(components._inverse).T
        )
        return pd.DataFrame(values, components._expand(components._units.labels), self._names)

    def _predictor(
        self, exog: Any, transform: bool, keywords: dict[str, Any]
    ) -> tuple[Any, pd.Index]:
        if self._gradient is not None:
            raise MestError("Transformed results cannot predict. Use the results of the fit.")
        self.model._check_can_predict()
        matrix, index, keywords = prediction_inputs(self.model, exog, transform, keywords)
        return partial(self.model.predict, exog=matrix, **keywords), index

    def predict(self, exog: Any = None, transform: bool = True, **kwargs: Any) -> Any:
        """The model's `predict` at the estimates, for the fitted rows or for new ones.

        Args:
            exog: New data for a formula model, or else a design matrix.
            transform: False if `exog` is already the design of a formula model.
            **kwargs: Passed on, such as `offset`, `exposure` or `which` for a GLM.
        """
        predictor, index = self._predictor(exog, transform, kwargs)
        values = np.asarray(predictor(self._params.copy()))
        labels = index if values.ndim and len(values) == len(index) else None
        return pd.DataFrame(values, labels) if values.ndim == 2 else pd.Series(values, labels)

    def get_prediction(
        self, exog: Any = None, transform: bool = True, **kwargs: Any
    ) -> PredictionResults:
        """Like `predict`, with standard errors and intervals."""
        predictor, index = self._predictor(exog, transform, kwargs)
        scales = np.nan_to_num(self._bse)
        mean, gradient = delta.linearise(predictor, self._params, scales)
        if len(mean) != len(index):
            raise DataError("get_prediction needs predict to return one number for each row.")
        link_scale, inverse = None, self.model._inverse_link
        if inverse is not None and kwargs.get("which", "mean") == "mean":
            linear, slopes = delta.linearise(
                partial(predictor, which="linear"), self._params, scales
            )
            link_scale = (linear, self._errors_of(slopes, warns=False), inverse)
        df = self._df_of(np.nan_to_num(gradient), False) if self.use_t else np.full(1, np.inf)
        return PredictionResults(mean, self._errors_of(gradient), df, index, link_scale)

    def get_margeff(
        self, at: str = "overall", method: str = "dydx", *, dummy: bool = False
    ) -> EstimatingEquationResults:
        """Average marginal effects, with standard errors that treat the covariates as sampled.

        For a formula, each variable gets one effect through all the terms that hold it, and
        each level of a categorical one its contrast with the first level.

        Args:
            at: Only "overall".
            method: "dydx", or "eyex", "dyex" or "eydx" for elasticities.
            dummy: Whether a numeric 0/1 variable gets the change from 0 to 1, not a slope.
        """
        return self.model._marginal_effects(self, at, method, dummy)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The coefficient table."""
        letter, bounds = "t" if self.use_t else "z", self.conf_int(alpha)
        columns = {"coef": self._params, "std err": self._bse, letter: self.tvalues}
        if self.use_t and (self._covariance.contrast_df or (self._df != self.df_resid).any()):
            columns["df"] = self._df
        columns[f"P>|{letter}|"] = self.pvalues
        columns[f"[{alpha / 2:g}"], columns[f"{1 - alpha / 2:g}]"] = bounds[0], bounds[1]
        return pd.DataFrame(columns, index=self._names)

    def summary(
        self,
        yname: str | None = None,
        xname: Any = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> Summary:
        """The table of estimates, under the facts of the fit and above any notes on it."""
        frame, details = self.summary_frame(alpha), self._estimate.details
        if xname is not None:
            if len(xname) != len(frame):
                raise DataError(f"xname must have {len(frame)} names, not {len(xname)}.")
            frame.index = list(xname)
        distribution = (
            "normal" if not self.use_t else "t" if "df" in frame else f"t({self.df_resid:,.0f})"
        )
        outcome = yname or details.get("outcome")
        facts = [("Dep. Variable", outcome)] if outcome else []
        facts += [
            *details.get("facts", {}).items(),
            ("Covariance", self._covariance.description),
            ("Derivative", self.derivative),
            ("Inference", distribution),
            ("Rows used", f"{self.nobs:,}"),
            ("Rows dropped", f"{self.n_dropped:,}"),
            ("Units", f"{self.n_units:,}"),
        ]
        if "jtest" in details:
            test = self.jtest()
            facts.append(
                (f"Hansen's J ({test.df} df)", f"{test.statistic:.3f} (p {p_value(test.pvalue)})")
            )
        notes = [*self._estimate.notes, *self._remarks, *self._covariance.notes]
        if details.get("transformed"):
            notes.insert(0, "These are functions of the fitted parameters, by the delta method.")
        title = title or details["title"]
        return Summary(title, [(a, str(b)) for a, b in facts], self._summary_tables(frame), notes)

    def _summary_tables(self, frame: pd.DataFrame) -> list[Table]:
        return [Table.of_coefficients(frame)]

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {len(self._names)} parameters, {self.n_units:,} units>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def remove_data(self) -> None:
        """Forget every row. Tables, tests, `transform` and predictions for new rows still work."""
        saving.remove_data(self)

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Write to a path or an open binary file; with `remove_data`, a copy that holds no rows."""
        saving.save(self, fname, remove_data)

    @classmethod
    def load(cls, fname: Any) -> EstimatingEquationResults:
        """Read what `save` wrote. It is a pickle, so load only files that you trust."""
        return saving.load(fname)

    def __reduce__(self) -> tuple[Any, ...]:
        return saving.restore, (saving.saved_state(self),)
