"""Means, variances and their relatives."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from mest._typing import Array
from mest.data.formula import Terms
from mest.exceptions import DataError, IdentificationError, check_option
from mest.fitting.estimate import Estimate
from mest.models.base import EstimatingEquationModel
from mest.results.results import EstimatingEquationResults

# Each statistic with the others that its equation needs.
_NEEDS = {
    "mean": (),
    "variance": ("mean",),
    "std": ("mean",),
    "log_variance": ("mean",),
    "skewness": ("mean", "std"),
    "kurtosis": ("mean", "std"),
    "cv": ("mean", "std"),
    "covariance": ("mean",),
    "correlation": ("mean", "std"),
}
_OF_PAIRS = ("covariance", "correlation")

Key = tuple[str, tuple[int, ...], int]


class Moments(EstimatingEquationModel):
    """Sample moments with divisor n, and their joint covariance.

    Parameters are named `mean` for one column, `mean(x)` for several, and `mean[g=a]` for the
    levels of a formula `"y ~ g"`.

    Args:
        endog: One or more columns.
        statistics: Any of "mean", "variance", "std", "log_variance", "skewness", "kurtosis"
            (3 for a normal distribution) and "cv"; for several columns also "covariance" and
            "correlation".
    """

    rowwise = True
    _is_continuous = True
    _settings_to_keep = (*EstimatingEquationModel._settings_to_keep, "_keys", "_level_names")

    def __init__(
        self, endog: Any, statistics: str | Sequence[str] = ("mean", "variance"), **kwargs: Any
    ) -> None:
        levels = kwargs.pop("_levels", None)
        super().__init__(endog, levels, **kwargs)
        self.statistics = (statistics,) if isinstance(statistics, str) else tuple(statistics)
        for statistic in self.statistics or ("",):
            check_option("statistic", statistic, _NEEDS)
        n_columns = self._columns.shape[1]
        if n_columns == 1 and (paired := set(self.statistics) & set(_OF_PAIRS)):
            raise DataError(f"{min(paired)!r} needs at least two columns.")
        self._level_names = [""] if levels is None else [_level_name(c) for c in levels.columns]
        # Statistics that are needed but not asked for are solved too, last, and not reported.
        helpers = [h for s in self.statistics for h in _NEEDS[s] if h not in self.statistics]
        self._keys: list[Key] = [
            (statistic, columns, level)
            for part in (self.statistics, dict.fromkeys(helpers))
            for level in range(len(self._level_names))
            for statistic in part
            for columns in itertools.combinations(range(n_columns), 1 + (statistic in _OF_PAIRS))
        ]

    @property
    def _columns(self) -> Array:
        return self.endog if self.endog.ndim == 2 else self.endog[:, None]

    def _default_names(self) -> list[str]:
        count = self._columns.shape[1]
        labels = self._column_names.get("endog") or [f"y{j + 1}" for j in range(count)]
        return [
            statistic
            + (f"({', '.join(labels[j] for j in columns)})" if count > 1 else "")
            + self._level_names[level]
            for statistic, columns, level in self._keys
        ]

    def _equation(self, key: Key, value: dict[Key, Any]) -> tuple[Any, Any]:
        """(a, b) such that the statistic's equation is a − b."""
        statistic, columns, level = key
        own = value[key]
        if statistic == "mean":
            return self._columns[:, columns[0]], own
        means = [value["mean", (j,), level] for j in columns]
        centred = [self._columns[:, j] - mean for j, mean in zip(columns, means)]
        if "std" not in _NEEDS[statistic]:
            product = centred[0] * centred[-1]
            # The logarithm of a negative std is NaN, which keeps the solver off that root.
            as_variance = {
                "std": lambda: np.exp(2 * np.log(own)),
                "log_variance": lambda: np.exp(own),
            }
            return product, as_variance.get(statistic, lambda: own)()
        stds = [value["std", (j,), level] for j in columns]
        if statistic == "cv":
            return np.ones(self.nobs) * (stds[0] / means[0]), own
        z = [deviation / std for deviation, std in zip(centred, stds)]
        product = z[0] * z[-1]
        return product * {"skewness": z[0], "kurtosis": product}.get(statistic, 1.0), own

    def _members(self, level: int) -> Any:
        return 1.0 if self.exog is None else self.exog[:, level]

    def psi(self, params: Array) -> Array:
        value = dict(zip(self._keys, params))
        sides = [self._equation(key, value) for key in self._keys]
        return np.column_stack(
            [(a - b) * self._members(key[2]) for key, (a, b) in zip(self._keys, sides)]
        )

    def start_params(self) -> Array:
        value: dict[Key, Any] = dict.fromkeys(self._keys, 1.0)
        order = list(_NEEDS)
        for key in sorted(self._keys, key=lambda key: order.index(key[0])):
            weights = self.row_weights * self._members(key[2])
            average = weights @ self._equation(key, value)[0] / weights.sum()
            value[key] = {"std": np.sqrt, "log_variance": np.log}.get(key[0], float)(average)
            if not np.isfinite(value[key]) or (key[0] == "std" and value[key] <= 0):
                raise IdentificationError(
                    f"{self.param_names[self._keys.index(key)]!r} is undefined: the data there "
                    "are constant, have mean zero or have no weight."
                )
        return np.array(list(value.values()))

    def _infer(
        self, params: Any, settings: Any, choice: Any, options: Any, solve: bool
    ) -> EstimatingEquationResults:
        asked = [j for j, key in enumerate(self._keys) if key[0] in self.statistics]
        if params is not None and len(params) == len(asked) < len(self._keys) and self.nobs:
            params = np.concatenate(
                [np.asarray(params, dtype=float), self.start_params()[len(asked) :]]
            )
        results = super()._infer(params, settings, choice, options, solve)
        if len(asked) == len(self._keys):
            return results
        picks = np.eye(len(self._keys))[asked]
        return results._reporting(results._params[asked], results._names[: len(asked)], picks)

    def _describe(self, estimate: Estimate, provider: Any) -> None:
        super()._describe(estimate, provider)
        estimate.details["terms"] = {}

    @classmethod
    def _formula_sides(cls, outcome: Terms, design: Terms, kwargs: dict[str, Any]) -> Any:
        factors = list(dict.fromkeys(code for term in design for code in term))
        cells = [code if code.startswith("C(") else f"C({code})" for code in factors]
        return {"endog": outcome}, {"levels": [cells]} if cells else {}

    @classmethod
    def _from_tables(cls, tables: Any, kwargs: dict[str, Any]) -> Any:
        return cls(tables["endog"], _levels=tables.get("levels"), **kwargs)


def _level_name(column: str) -> str:
    """`C(g)[a]:C(h)[b]` as `[g=a, h=b]`."""
    cells = f":{column}".split(":C(")[1:]
    pairs = (cell.removesuffix("]").partition(")[") for cell in cells)
    return f"[{', '.join(f'{factor}={level}' for factor, _, level in pairs)}]"
