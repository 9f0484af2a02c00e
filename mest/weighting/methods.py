"""The equations of each way to weight, and the weights that their parameters give.

Every method is handed a design that is zero on the rows that are not at risk, and gives those
rows a psi and a log weight of zero.
"""

import abc
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from mest._typing import Array
from mest.exceptions import DataError
from mest.solvers.linear import least_squares
from mest.weighting.feasibility import refuse_separation, refuse_unreachable

ESTIMANDS = ("ATE", "ATT", "ATU", "ATO")


class Method(abc.ABC):
    @abc.abstractmethod
    def names(self, columns: Sequence[str]) -> list[str]:
        """Those of its parameters, given those of its design."""

    @abc.abstractmethod
    def psi(self, params: Array, x: Array) -> list[Array]:
        """Blocks of columns."""

    @abc.abstractmethod
    def log_weight(self, params: Array, x: Array) -> Array: ...

    @abc.abstractmethod
    def predict(self, params: Array, x: Array, is_linear: bool) -> Array: ...

    @abc.abstractmethod
    def start(self, x: Array, weights: Array) -> Array: ...

    @abc.abstractmethod
    def refuse_rootless(self, x: Array, weights: Array, columns: Sequence[str]) -> None:
        """Raise if it can be shown that the equations have no root."""


def _predictors(params: Array, x: Array) -> list[Array]:
    p = x.shape[1]
    return [x @ params[j : j + p] for j in range(0, len(params), p)]


def _log_total(logs: Sequence[Array]) -> Array:
    with np.errstate(invalid="ignore"):  # a row that was not fitted may have gaps
        return reduce(np.logaddexp, logs)


@dataclass
class ArmMethod(Method):
    """A method for two or more arms.

    Attributes:
        marks: For each arm, ones on its rows.
        labels: What the arms are called.
        treated: The position of the arm that the ATT is for. The ATU is for the first.
    """

    marks: Sequence[Array]
    labels: Sequence[object]
    estimand: str = "ATE"
    treated: int = 1

    @property
    def kept(self) -> int | None:
        """The arm that is itself the target population, and so keeps weights of one."""
        return {"ATT": self.treated, "ATU": 0}.get(self.estimand)

    @abc.abstractmethod
    def log_odds(self, params: Array, x: Array) -> list[Array]:
        """Of each arm against the first."""

    @abc.abstractmethod
    def log_weights(self, params: Array, x: Array) -> list[Array]:
        """What every row would get if it were in each arm."""

    def probabilities(self, params: Array, x: Array) -> list[Array]:
        odds = self.log_odds(params, x)
        total = _log_total(odds)
        return [np.exp(own - total) for own in odds]

    def log_weight(self, params: Array, x: Array) -> Array:
        return reduce(np.add, map(np.multiply, self.marks, self.log_weights(params, x)))

    def predict(self, params: Array, x: Array, is_linear: bool) -> Array:
        columns = (self.log_odds if is_linear else self.probabilities)(params, x)
        return columns[1] if len(columns) == 2 else np.column_stack(columns)

    def _constants(self, x: Array, weights: Array, values: Array) -> Array:
        """The parameters at which each linear predictor is one of these values, or nearest it."""
        return np.outer(values, least_squares(x, np.ones(len(x)), weights)).ravel()

    def _refuse_unreachable(self, x: Array, weights: Array, columns: Sequence[str]) -> None:
        target = weights if self.kept is None else weights * self.marks[self.kept]
        for j, (mark, label) in enumerate(zip(self.marks, self.labels)):
            if j != self.kept:
                refuse_unreachable(x[mark * weights > 0], target @ x / target.sum(), columns, label)


class Logit(ArmMethod):
    """Maximum likelihood: ψₐ = x (zₐ − pₐ) for each arm but the first."""

    def names(self, columns: Sequence[str]) -> list[str]:
        if len(self.labels) == 2:
            return list(columns)
        return [f"arm[{label}].{column}" for label in self.labels[1:] for column in columns]

    def log_odds(self, params: Array, x: Array) -> list[Array]:
        return [np.zeros(len(x)), *_predictors(params, x)]

    def psi(self, params: Array, x: Array) -> list[Array]:
        pairs = zip(self.marks[1:], self.probabilities(params, x)[1:])
        return [x * (mark - p)[:, None] for mark, p in pairs]

    def log_weights(self, params: Array, x: Array) -> list[Array]:
        """log (h / pₐ). The probabilities' common denominator cancels, so none need be formed."""
        odds = self.log_odds(params, x)
        if self.estimand == "ATO":
            tilt = -_log_total([-own for own in odds])
        else:
            tilt = _log_total(odds) if self.kept is None else odds[self.kept]
        return [tilt - own for own in odds]

    def start(self, x: Array, weights: Array) -> Array:
        sizes = np.array(self.marks) @ weights
        return self._constants(x, weights, np.log(sizes[1:] / sizes[0]))

    def refuse_rootless(self, x: Array, weights: Array, columns: Sequence[str]) -> None:
        used = weights > 0
        refuse_separation(x[used], np.argmax(self.marks, axis=0)[used], columns)


class CBPS(Logit):
    """The logistic p that balances two arms: ψ = x (z₁ − z₀) h / P(own arm)."""

    def psi(self, params: Array, x: Array) -> list[Array]:
        signed = (self.marks[1] - self.marks[0]) * np.exp(self.log_weight(params, x))
        return [x * signed[:, None]]

    def refuse_rootless(self, x: Array, weights: Array, columns: Sequence[str]) -> None:
        if self.kept is None:
            super().refuse_rootless(x, weights, columns)
        else:
            self._refuse_unreachable(x, weights, columns)


class Entropy(ArmMethod):
    """Entropy balancing: ψₐ = x (zₐ exp(xλₐ) − t), where t marks the target population.

    The target's sums stand in these equations, so they count as estimated with none of their own.
    """

    @property
    def _moved(self) -> list[int]:
        return [j for j in range(len(self.labels)) if j != self.kept]

    def names(self, columns: Sequence[str]) -> list[str]:
        if len(self._moved) == 1:
            return list(columns)
        return [f"arm[{self.labels[j]}].{column}" for j in self._moved for column in columns]

    def log_weights(self, params: Array, x: Array) -> list[Array]:
        moved = dict(zip(self._moved, _predictors(params, x)))
        return [moved.get(j, np.zeros(len(x))) for j in range(len(self.labels))]

    def log_odds(self, params: Array, x: Array) -> list[Array]:
        """Those that the weights imply, if they are read as h / pₐ."""
        logs = self.log_weights(params, x)
        return [logs[0] - own for own in logs]

    def psi(self, params: Array, x: Array) -> list[Array]:
        target = 1.0 if self.kept is None else self.marks[self.kept]
        pairs = zip((self.marks[j] for j in self._moved), _predictors(params, x))
        # Marked inside too, so that a row far outside the arm cannot overflow.
        return [x * (mark * np.exp(mark * own) - target)[:, None] for mark, own in pairs]

    def start(self, x: Array, weights: Array) -> Array:
        sizes = np.array(self.marks) @ weights
        target = sizes.sum() if self.kept is None else sizes[self.kept]
        return self._constants(x, weights, np.log(target / sizes[self._moved]))

    def refuse_rootless(self, x: Array, weights: Array, columns: Sequence[str]) -> None:
        self._refuse_unreachable(x, weights, columns)


@dataclass
class Normal(Method):
    """Least squares for a dose, and the variance of its residuals: ψ = (x r, r² − scale)."""

    dose: Array
    at_risk: Array

    def names(self, columns: Sequence[str]) -> list[str]:
        return [*columns, next(n for n in ("scale", "scale_", "scale__") if n not in columns)]

    def _residuals(self, params: Array, x: Array) -> Array:
        return self.at_risk * (self.dose - x @ params[:-1])

    def psi(self, params: Array, x: Array) -> list[Array]:
        residuals = self._residuals(params, x)[:, None]
        return [x * residuals, residuals**2 - self.at_risk[:, None] * params[-1]]

    def log_weight(self, params: Array, x: Array) -> Array:
        scale = params[-1]
        squares = self._residuals(params, x) ** 2
        return (squares / scale + self.at_risk * np.log(2 * np.pi * scale)) / 2

    def predict(self, params: Array, x: Array, is_linear: bool) -> Array:
        return x @ params[:-1]

    def start(self, x: Array, weights: Array) -> Array:
        params = np.append(least_squares(x, self.dose, weights), 0.0)
        params[-1] = np.average(self._residuals(params, x) ** 2, weights=weights)
        if not params[-1] > 1e-20 * np.average(self.dose**2, weights=weights):
            raise DataError(
                "The dose does not vary once its covariates are known, so it has no density to "
                "weight by. Leave out the terms that determine it."
            )
        return params

    def refuse_rootless(self, x: Array, weights: Array, columns: Sequence[str]) -> None:
        """Least squares has a root unless its columns are collinear."""


METHODS: dict[str, type[ArmMethod]] = {"logit": Logit, "cbps": CBPS, "entropy": Entropy}
