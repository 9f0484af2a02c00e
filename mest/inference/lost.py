"""What stands in for the parts of a fit that were removed, or that could not be saved."""

from dataclasses import dataclass, field, replace
from typing import NoReturn, Self

import numpy as np
import pandas as pd

from mest._typing import Array, Raw
from mest.covariance.components import Sandwich
from mest.covariance.registry import CovType, find_estimator
from mest.covariance.result import Degrees
from mest.data.sample import Sample
from mest.data.source import Source
from mest.exceptions import MestError, MissingMember, warn
from mest.fitting.contract import Problem, Traits

_NEED_ROWS = "need the model and its rows, which these results no longer hold"


def plain_options(options: dict[str, Raw], with_rows: bool = False) -> dict[str, Raw]:
    """The options that are single values or column names, and if asked arrays; never code."""

    def is_plain(value: object) -> bool:
        if with_rows and isinstance(value, list | tuple | np.ndarray | pd.Series | pd.DataFrame):
            return True
        if isinstance(value, list | tuple):
            return len(value) <= 4 and all(isinstance(part, str) for part in value)
        return value is None or isinstance(value, str | int | float | np.number)

    return {name: value for name, value in options.items() if is_plain(value)}


@dataclass(eq=False)
class SavedDegrees:
    """Degrees of freedom for new contrasts, from the covariance worked out once more."""

    components: Sandwich
    cov_type: CovType
    cov_kwds: dict[str, Raw]

    def _anew(self) -> Degrees:
        estimator = find_estimator(self.cov_type, self.cov_kwds)
        degrees = estimator and estimator(self.components, **self.cov_kwds).degrees
        assert degrees is not None
        return degrees

    def single(self, contrasts: Array) -> Array:
        return self._anew().single(contrasts)

    def joint(self, contrasts: Array) -> float:
        return self._anew().joint(contrasts)


@dataclass(eq=False)
class LostDegrees:
    """Degrees of freedom for multiples of the `known` contrasts, which is all that is left."""

    known: Array
    df: Array

    def _matches(self, contrasts: Array) -> Array:
        def unit(rows: Array) -> Array:
            lengths = np.linalg.norm(rows, axis=1, keepdims=True)
            return rows / np.where(lengths > 0, lengths, 1.0)

        return np.abs(unit(contrasts) @ unit(self.known).T) > 1 - 1e-14

    def single(self, contrasts: Array) -> Array:
        alike = self._matches(contrasts)
        if not alike.any(axis=1).all():
            raise MestError(
                f"The degrees of freedom of a new contrast {_NEED_ROWS}. Test it with use_t=False "
                "or use_f=False, or fit again."
            )
        return self.df[alike.argmax(axis=1)]

    def or_fewest(self, contrasts: Array) -> Array:
        """For predictions and `transform`, whose errors are exact and which take no `use_t`."""
        alike = self._matches(contrasts)
        if not (is_known := alike.any(axis=1)).all():
            warn(
                f"The degrees of freedom of a new contrast {_NEED_ROWS}, so the fewest of any "
                "parameter stand in. The standard errors are exact. Fit again for the exact "
                "intervals."
            )
        return np.where(is_known, self.df[alike.argmax(axis=1)], np.fmin.reduce(self.df))

    def joint(self, contrasts: Array) -> float:
        least = float(self.single(contrasts).min())
        warn(
            f"The degrees of freedom of a joint test {_NEED_ROWS}, so the fewest of the single "
            "rows stand in. Fit again for the exact test."
        )
        return least


@dataclass(eq=False)
class LostModel:
    """What loaded results hold in place of a model whose code is not available."""

    reason: str
    endog_names: str | list[str]
    exog_names: list[str]
    nobs = 0
    exog = None

    def __mest_problem__(self) -> NoReturn:
        raise MissingMember(f"This needs the model, which is missing because {self.reason}.")

    def __getattr__(self, name: str) -> NoReturn:
        if name == "reason":  # while it is being copied
            raise AttributeError(name)
        self.__mest_problem__()


@dataclass(eq=False)
class LostProblem(Problem):
    """It has no equations, but its sample still lines up the labels of other covariances."""

    model: LostModel
    sample: Sample = field(default_factory=Sample.empty)
    name, source, traits = "The missing model", Source(), Traits()
    param_names = exog = exog_names = None

    def _refuse(self, *args: object, **kwargs: object) -> NoReturn:
        self.model.__mest_problem__()

    psi = reweighted = predictor = require_rows = _refuse

    def renamed(self, names: list[str]) -> Self:
        return replace(self, model=replace(self.model, exog_names=names))

    def without_data(self) -> Self:
        return replace(self, sample=self.sample.without_data())
