"""M-estimation: estimates and sandwich standard errors from any estimating function.

The names below are the public interface. The submodules are private.
"""

from mest._options import options
from mest.causal.estimators import IPW, DoublyRobust, GFormula
from mest.covariance.components import Components
from mest.exceptions import (
    ConvergenceError,
    DataError,
    IdentificationError,
    MestError,
    MestWarning,
)
from mest.fitting.contract import Hooks
from mest.models.base import EstimatingEquationModel
from mest.models.function import FunctionModel
from mest.models.gee.model import GEE
from mest.models.glm import GLM
from mest.models.iv import IV
from mest.models.moments import Moments
from mest.models.quantile import Quantile, QuantReg
from mest.models.random_intercept import RandomInterceptLogit
from mest.models.ratio import Ratio
from mest.models.rlm import RLM
from mest.models.survival.cox import CoxPH
from mest.models.survival.kaplan_meier import KaplanMeier
from mest.results.pooled import pool
from mest.results.results import EstimatingEquationResults
from mest.saving import load
from mest.stacking.adapters.registry import register_adapter
from mest.stacking.build import stack
from mest.stacking.depends import depends
from mest.surveys.survey import Survey
from mest.weighting.observation import ObservationWeights
from mest.weighting.treatment import TreatmentWeights

__version__ = "0.1.0"

__all__ = [
    "GEE",
    "GLM",
    "IPW",
    "IV",
    "RLM",
    "Components",
    "ConvergenceError",
    "CoxPH",
    "DataError",
    "DoublyRobust",
    "EstimatingEquationModel",
    "EstimatingEquationResults",
    "FunctionModel",
    "GFormula",
    "Hooks",
    "IdentificationError",
    "KaplanMeier",
    "MestError",
    "MestWarning",
    "Moments",
    "ObservationWeights",
    "QuantReg",
    "Quantile",
    "RandomInterceptLogit",
    "Ratio",
    "Survey",
    "TreatmentWeights",
    "depends",
    "load",
    "options",
    "pool",
    "register_adapter",
    "stack",
]
