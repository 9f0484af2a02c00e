"""Models that build on another model's equations, on the same rows and units."""

from __future__ import annotations

from typing import Any

from mest.fitting.estimate import Estimate
from mest.fitting.gathering import StageRows, stage_rows
from mest.models.base import EstimatingEquationModel

_SHARED = (
    *("endog", "exog", "weights", "freq_weights", "groups", "nobs"),
    *("_rows", "_units", "_column_names", "_given_names"),
)


class Derived(EstimatingEquationModel):
    _follows_exog = False

    def __init__(self, inner: Any) -> None:
        vars(self).update({name: getattr(inner, name) for name in _SHARED})
        self._inner = inner
        self._derive_multipliers()

    def _stage_rows(self, k: int) -> list[StageRows]:
        stages = stage_rows(self._inner, k)
        return stages if len(stages) == 1 else [StageRows(slice(0, k), k)]

    def _describe(self, estimate: Estimate, provider: Any) -> None:
        self._inner._describe(estimate, provider)

    def _explain_singularity(self) -> None:
        pass
