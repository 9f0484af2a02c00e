"""Weights that let the rows that were seen stand for others."""

import numpy as np
import pandas as pd
from scipy import special

from mest._typing import Array, Raw
from mest.binding.parts import cached
from mest.data.inputs import Unread
from mest.exceptions import DataError, check_option, listing, warn
from mest.weighting import balance
from mest.weighting.base import WeightModel, WeightModelProblem
from mest.weighting.methods import Logit, Method
from mest.weighting.unread import certain_or_gone


class ObservationProblem(WeightModelProblem):
    inverse_link = staticmethod(special.expit)

    @classmethod
    def unread(cls) -> Unread:
        return certain_or_gone

    @cached()
    def seen(self) -> Array:
        return self.mask(
            self.endog, f"The outcome {self.model.endog_names!r}, 1 if a row was seen,"
        )

    @cached()
    def stayed(self) -> Array:
        """The rows that were seen, as were all the earlier ones of their unit."""
        return self.seen if self.periods is None else self.periods.so_far(~self.seen) == 0

    @property
    def reached(self) -> Array:
        return super().reached if self.periods is None else self.periods.before(self.stayed, True)

    def cut_short(self) -> Array:
        if self.periods is None:
            return super().cut_short()
        codes, is_last = self.periods.grouping()[1], np.ones(self.sample.nobs, dtype=bool)
        is_last[self.periods.earlier] = False
        ends = codes[is_last & self.stayed]
        # Those who stayed show how long a plan is. If their plans differ, a short one is in doubt
        # only where no unit has any row after its dropout.
        planned = codes.max() if self.reached.all() or not len(ends) else ends.min()
        return is_last & ~self.stayed & (codes < planned)

    def methods(self) -> tuple[Method, Method]:
        marks = [(rows & self.at_risk).astype(float) for rows in (~self.seen, self.seen)]
        estimand = "ATE" if self.model.target == "all" else "ATU"
        return (Logit(marks, ["unobserved", "observed"], estimand),) * 2

    def products(self, params: Array, stabilized: bool = True) -> Array:
        return np.where(self.stayed, super().products(params, stabilized), 0.0)

    def why_fixed(self, role: str) -> str | None:
        return "it says which rows were seen" if role == "endog" else super().why_fixed(role)

    def check_rows(self) -> None:
        super().check_rows()
        weights, name = self.sample.row_weights * self.at_risk, self.model.endog_names
        if not weights @ self.seen > 0:
            raise DataError(
                f"No row was seen: {name!r} is 0 in all that count. It must be 1 there."
            )
        if not weights @ ~self.seen > 0:
            raise DataError(
                f"Every row was seen: {name!r} is 1 in all that count, so no rows are unobserved. "
                "Those need the value 0, not a gap, and covariates that are known."
            )

    def check_endings(self, units: pd.Series) -> None:
        own = self.sample.units
        dropouts = own.labels[own.sum((~self.seen).astype(float)) > 0]
        if len(uncounted := units[~units.isin(dropouts)].unique()):
            warn(
                f"The units {listing(uncounted)} end in rows with missing values, which were "
                "dropped, so the model does not see them drop out. Give the row of a dropout the "
                "outcome 0, and covariates that were known before it."
            )

    # Words

    @property
    def arm_names(self) -> list[object]:
        return ["observed"]

    def by_arm(self, weights: Array) -> list[Array]:
        return [weights * self.stayed]

    def compared(self, weights: Array) -> list[Array]:
        target = np.ones(len(weights)) if self.model.target == "all" else 1.0 - self.seen
        # Those who are left stand for everyone under the weights of the period before.
        target = target if self.periods is None else self.periods.before(weights, 1.0)
        return [target, *self.by_arm(weights)]

    @property
    def measure(self) -> str:
        return balance.measure([self.model.target, "observed"])

    def facts(self, params: Array) -> dict[str, object]:
        return {"Target": self.model.target, **super().facts(params)}

    def remarks(self) -> list[str]:
        later = int(np.count_nonzero(~self.reached))
        note = f"{later:,} rows come after their unit's dropout, and so were not fitted."
        return super().remarks() + [note] * (later > 0)

    def doubts(self) -> list[str]:
        if self.periods is None or not (returns := np.flatnonzero(self.seen & ~self.stayed)).size:
            return []
        return [
            f"The units {self.periods.units_of(returns)} are seen again after a period in which "
            "they were not. Those rows get weight zero. For visits that are missed now and then, "
            "leave out time."
        ]


class ObservationWeights(WeightModel, hooks=ObservationProblem):
    """Weights for censoring, missing outcomes and transport, from a logistic p = P(seen).

    Rows that were not seen get zero, and may have gaps in the model that is weighted.

    Args:
        endog: 1 or True for a row that was seen.
        exog: The design of the covariates, which must be known for the other rows too.
        target: "all" gives 1 / p. "unobserved" gives (1 − p) / p, as in transport from a trial.
        stabilize: True divides by the weight of a model without covariates. With a design, or in
            `from_formula` the right side of a formula, that model has those.
        **kwargs: `time`, which with `groups` makes each weight the product over a unit's periods
            so far, and ends the unit at its first unseen row; `at_risk`, which is False for a row
            that could not have been missed, so that it is not fitted and its factor is one; and
            the base class's keywords.

    Raises:
        DataError: If no row or every row was seen, a unit repeats a time, or a gap would shorten a
            product.
        IdentificationError: From `fit`, under separation.
    """

    def __init__(
        self, endog: Raw, exog: Raw, *, target: str = "all", stabilize: Raw = False, **kwargs: Raw
    ) -> None:
        check_option("target", target, ("all", "unobserved"))
        if target == "unobserved" and kwargs.get("time") is not None:
            raise DataError(
                "target='unobserved' cannot go with time: the unobserved are others in each "
                "period. Multiply weights for transport by weights for dropout instead."
            )
        super().__init__(endog, exog, stabilize=stabilize, **kwargs)
        self.target = target
        ObservationProblem(self).finish(kwargs)
