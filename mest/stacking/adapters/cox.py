"""statsmodels' PHReg, as a `CoxPH` on statsmodels' own risk sets."""

from typing import cast

import numpy as np
import pandas as pd

from mest._typing import Raw
from mest.binding.parts import Setting
from mest.binding.problem import problem_of
from mest.exceptions import warn
from mest.models.survival.cox import CoxPH
from mest.models.survival.cox_problem import CoxProblem
from mest.models.survival.risk_sets import RiskSets


class _OnGivenRiskSets(CoxProblem):
    name = "PHReg"  # type: ignore[assignment]
    risk_sets = Setting(cast(RiskSets, None))  # type: ignore[assignment]
    strata = None  # type: ignore[assignment]

    def refuse_leverage(self, message: str) -> None:
        warn(message)  # programs that were written without this check must still run


class Cox(CoxPH, hooks=_OnGivenRiskSets):
    """The status, entry times and strata are all in its risk sets."""

    extra_arrays = ("offset",)  # type: ignore[assignment]

    def __init__(self, source: Raw) -> None:
        super(CoxPH, self).__init__(source.endog, source.exog, offset=source.offset)
        strata = None if source.strata is None else pd.factorize(np.asarray(source.strata))[0]
        # In statsmodels a row is at risk at its entry time too.
        entry = None if source.entry is None else np.nextafter(source.entry * 1.0, -np.inf)
        event, efron = np.asarray(source.status) == 1, source.ties == "efron"
        sets = RiskSets.of(self.endog, event, entry, strata, efron)
        cast(_OnGivenRiskSets, problem_of(self)).risk_sets = sets
