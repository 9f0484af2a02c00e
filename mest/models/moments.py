"""Means, variances and their relatives."""

import itertools
from collections.abc import Sequence

import numpy as np
import pandas as pd

from mest._typing import Array, Raw
from mest.binding.parts import Setting, cached
from mest.binding.problem import Model, ModelProblem, Sides
from mest.data.formula import Terms
from mest.exceptions import DataError, IdentificationError, check_option
from mest.fitting.contract import Estimate, Reported, Traits
from mest.fitting.running import Request
from mest.models.base import EstimatingEquationModel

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


class MomentsProblem(ModelProblem):
    kept_attributes = ("param_names", "statistics")
    level_names = Setting([""])

    @property
    def columns(self) -> Array:
        return self.endog if self.endog.ndim == 2 else self.endog[:, None]

    @cached("statistics")
    def keys(self) -> list[Key]:
        """Statistics that are needed but not asked for are solved too, last, and not reported."""
        asked, count = self.model.statistics, self.columns.shape[1]
        for statistic in asked or ("",):
            check_option("statistic", statistic, _NEEDS)
        if count == 1 and (paired := set(asked) & set(_OF_PAIRS)):
            raise DataError(f"{min(paired)!r} needs at least two columns.")
        helpers = dict.fromkeys(h for s in asked for h in _NEEDS[s] if h not in asked)
        return [
            (statistic, columns, level)
            for part in (asked, helpers)
            for level in range(len(self.level_names))
            for statistic in part
            for columns in itertools.combinations(range(count), 1 + (statistic in _OF_PAIRS))
        ]

    @property
    def n_asked(self) -> int:
        return sum(key[0] in self.model.statistics for key in self.keys)

    def known_traits(self) -> Traits:
        return Traits(continuous=True)

    def default_names(self) -> list[str]:
        count = self.columns.shape[1]
        labels = self.source.names.get("endog") or [f"y{j + 1}" for j in range(count)]
        return [
            statistic
            + (f"({', '.join(labels[j] for j in columns)})" if count > 1 else "")
            + self.level_names[level]
            for statistic, columns, level in self.keys
        ]

    def equation(self, key: Key, value: dict[Key, float]) -> tuple[Array, float]:
        """(a, b) such that the statistic's equation is a − b."""
        statistic, columns, level = key
        own = value[key]
        if statistic == "mean":
            return self.columns[:, columns[0]], own
        means = [value["mean", (j,), level] for j in columns]
        centred = [self.columns[:, j] - mean for j, mean in zip(columns, means)]
        if "std" not in _NEEDS[statistic]:
            product = centred[0] * centred[-1]
            # The logarithm of a negative std is NaN, which keeps the solver off that root.
            if statistic == "std":
                return product, np.exp(2 * np.log(own))
            return product, np.exp(own) if statistic == "log_variance" else own
        stds = [value["std", (j,), level] for j in columns]
        if statistic == "cv":
            return np.ones(self.sample.nobs) * (stds[0] / means[0]), own
        z = [deviation / std for deviation, std in zip(centred, stds)]
        product = z[0] * z[-1]
        return product * {"skewness": z[0], "kurtosis": product}.get(statistic, 1.0), own

    def members(self, level: int) -> Array | float:
        return 1.0 if self.exog is None else self.exog[:, level]

    def estimate(self, request: Request) -> Estimate:
        given, count = request.params, self.n_asked
        if given is not None and len(given) == count < len(self.keys) and self.sample.nobs:
            request = request._replace(params=np.append(given, self.start()[count:]))
        return super().estimate(request)

    def reported(self, estimate: Estimate) -> Reported | None:
        if (count := self.n_asked) == len(self.keys):
            return None
        picks = np.eye(count, len(self.keys))
        return Reported(estimate.params[:count], estimate.names[:count], picks)

    @classmethod
    def sides(cls, outcome: Terms, design: Terms, kwargs: dict[str, Raw]) -> Sides:
        factors = list(dict.fromkeys(code for term in design for code in term))
        cells = [code if code.startswith("C(") else f"C({code})" for code in factors]
        return {"endog": outcome}, {"levels": [cells]} if cells else {}

    @classmethod
    def from_tables(cls, kind: type, tables: dict[str, pd.DataFrame], kwargs: Raw) -> Model:
        return kind(tables["endog"], _levels=tables.get("levels"), **kwargs)


class Moments(EstimatingEquationModel, hooks=MomentsProblem):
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

    def __init__(
        self, endog: Raw, statistics: str | Sequence[str] = ("mean", "variance"), **kwargs: Raw
    ) -> None:
        levels = kwargs.pop("_levels", None)
        super().__init__(endog, levels, **kwargs)
        self.statistics = (statistics,) if isinstance(statistics, str) else tuple(statistics)
        problem = MomentsProblem(self)
        if levels is not None:
            problem.level_names = [_level_name(column) for column in levels.columns]
        problem.prepare()

    def psi(self, params: Array) -> Array:
        problem = MomentsProblem(self)
        value = dict(zip(problem.keys, params))
        sides = ((*problem.equation(key, value), key[2]) for key in problem.keys)
        return np.column_stack([(a - b) * problem.members(level) for a, b, level in sides])

    def start_params(self) -> Array:
        problem, order = MomentsProblem(self), list(_NEEDS)
        value = dict.fromkeys(problem.keys, 1.0)
        for key in sorted(problem.keys, key=lambda key: order.index(key[0])):
            weights = self.row_weights * problem.members(key[2])
            average = weights @ problem.equation(key, value)[0] / weights.sum()
            value[key] = {"std": np.sqrt, "log_variance": np.log}.get(key[0], float)(average)
            if not np.isfinite(value[key]) or (key[0] == "std" and value[key] <= 0):
                raise IdentificationError(
                    f"{self.param_names[problem.keys.index(key)]!r} is undefined: the data there "
                    "are constant, have mean zero or have no weight."
                )
        return np.array(list(value.values()))


def _level_name(column: str) -> str:
    """`C(g)[a]:C(h)[b]` as `[g=a, h=b]`."""
    cells = f":{column}".split(":C(")[1:]
    pairs = (cell.removesuffix("]").partition(")[") for cell in cells)
    return f"[{', '.join(f'{factor}={level}' for factor, _, level in pairs)}]"
