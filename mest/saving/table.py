"""Every name in the saved format, with the class or attribute that it stands for today.

Fields are words. Never change a name or a field: after a rename, write `field=attribute`. A new
field needs a default in its class, because older files lack it. Public classes and functions go
by their public names, and the public attributes of models by theirs.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from mest.causal.base import CausalModel
from mest.causal.multinomial import MultinomialPropensity
from mest.causal.results import CausalResults
from mest.correlation.supplied import absolute_distance
from mest.covariance import components, estimability
from mest.covariance.refits import Refits
from mest.covariance.result import Covariance, DesignDegrees, DesignReport
from mest.covariance.stages import Stage
from mest.data import design, factors, rows, sample, source, survey, units
from mest.families.response import Response
from mest.fitting import bread, choice, contract, gmm, unit_terms
from mest.inference import inference, lost
from mest.inference.imputations import Imputations
from mest.inference.margins.averages import Averages, Spill
from mest.inference.margins.equations import Margins
from mest.inference.margins.linearised import WithEffects
from mest.inference.replicates import Replicates
from mest.models import function, glm, iv, moments, quantile, regression, rlm
from mest.models.base import EstimatingEquationModel
from mest.models.gee.model import GEE
from mest.models.gee.results import GEEResults
from mest.models.glm_results import GLMResults
from mest.models.random_intercept import RandomInterceptResults
from mest.models.survival.cox import CoxResults
from mest.models.survival.kaplan_meier import KaplanMeier, KaplanMeierResults
from mest.models.survival.risk_sets import RiskSets
from mest.models.survival.standardised import Standardised
from mest.models.survival.standardised_results import StandardisedSurvival
from mest.results.pooled import PooledMargins, PooledResults
from mest.results.results import MarginalEffects
from mest.stacking import (
    depends,
    designs,
    dispersion,
    member,
    named_design,
    reach,
    recipes,
    shifts,
    weight_fits,
    weighted,
)
from mest.stacking.adapters import counts, cox, likelihoods, registry
from mest.stacking.model import JointModel, Target
from mest.stacking.stack import Stack
from mest.surveys.survey import Survey
from mest.weighting.base import WeightModel
from mest.weighting.results import WeightResults
from mest.weighting.treatment import TreatmentWeights


def _fields(words: str) -> dict[str, str]:
    return {word.partition("=")[0]: word.rpartition("=")[2] for word in words.split()}


class Kind(NamedTuple):
    """A record. `make` takes its attributes as keywords."""

    cls: type
    attributes: dict[str, str]
    make: Callable[..., Any]


def _made(cls: type, words: str) -> Kind:
    """By its constructor."""
    return Kind(cls, _fields(words), cls)


def _set(cls: type, words: str, **defaults: object) -> Kind:
    """Without its constructor."""

    def make(**attributes: object) -> object:
        obj: Any = object.__new__(cls)
        getattr(obj, "__setstate__", vars(obj).update)(defaults | attributes)
        return obj

    return Kind(cls, _fields(words), make)


def _sandwich(probed: dict[str, Any], stored_scores: Any, **parts: Any) -> components.Sandwich:
    sandwich = components.Sandwich(**parts, scores=stored_scores)
    sandwich.probed = probed
    return sandwich


KINDS = {
    # The inference
    "inference": _made(
        inference.Inference,
        "problem estimate choice covariance params names gradient use_t cov bse df remarks "
        "replicates steps",
    ),
    "estimate": _made(
        contract.Estimate,
        "params names components derivative converged n_dropped solved notes details first",
    ),
    "choice": _made(choice.CovarianceChoice, "cov_type cov_kwds use_t"),
    "covariance": _made(
        Covariance, "matrix description df degrees notes estimability benchmark refits design"
    ),
    "refits": _made(Refits, "params labels counts is_bootstrap seed"),
    "reported replicates": _made(Replicates, "values slopes errors notes"),
    "estimability": _made(estimability.Estimability, "noise constant loadings solitary"),
    "solitary": _made(estimability.Solitary, "own shared free scales noun n_clusters"),
    "sandwich": Kind(
        components.Sandwich,
        _fields(
            "bread meat inverse nobs units terms scores=stored_scores present stages root probed"
        ),
        _sandwich,
    ),
    "unit summary": _made(components.UnitSummary, "n_units grouped labels counts"),
    "stage": _made(Stage, "span spent nobs n_units present follows"),
    "root": _made(components.Root, "params total squares"),
    "no terms": _made(components.NoTerms, "reason"),
    "lost degrees": _made(lost.LostDegrees, "known df"),
    "imputations": _made(Imputations, "m within between complete_df is_chosen"),
    "lost model": _made(lost.LostModel, "reason endog_names exog_names"),
    "lost problem": _made(lost.LostProblem, "model sample"),
    # The data
    "sample": _made(sample.Sample, "rows units groups weights freq_weights estimated survey"),
    "rows": _made(rows.Rows, "source positions n_dropped frame subset is_labelled"),
    "units": _made(units.Units, "labels codes counts"),
    "source": _made(
        source.Source, "names formula design keyword_columns known_columns is_unchecked"
    ),
    "design": _made(
        design.Design, "factors levels products column_names terms is_across_rows is_rowwise"
    ),
    "factor": _set(factors.Factor, "name code width columns objects modules transforms"),
    # Surveys
    "survey": _set(Survey, "design=_design frame=_frame"),
    "survey design": _made(
        survey.SurveyDesign,
        "index weights psus strata sizes fractions is_clustered lonely calibrations replicates "
        "directory",
    ),
    "placement": _made(survey.Placement, "design positions"),
    "calibration": _made(survey.Calibration, "exog names totals method before ratios"),
    "replicate weights": _made(survey.ReplicateWeights, "weights names coefficients method df"),
    "directory": _made(survey.Directory, "columns cells"),
    "design degrees": _made(DesignDegrees, "df"),
    "design report": _made(DesignReport, "facts plain with_replacement without_replacement"),
    # The equations
    "response": _made(Response, "family"),
    "terms": _made(unit_terms.ModelTerms, "problem params differentiation"),
    "differentiation": _made(
        bread.Differentiation,
        "jacobian label problem notes directions jumping windows lean may_trace",
    ),
    "projected": _made(gmm.Projected, "inner weight derivative projection first_step"),
    "first step": _made(gmm.FirstStep, "weight params is_independent"),
    "traits": _made(
        contract.Traits,
        "rowwise overidentified has_jacobian has_smooth_psi analytic continuous concave",
    ),
    "effects": _set(
        WithEffects,
        "inner name sample source endog exog exog_names param_names traits centre effects gradient "
        "sizes is_smoothed smoothing_note levels n_levels spill",
    ),
    "margins": _set(
        Margins,
        "inner name sample source endog exog exog_names param_names traits centre levels n_levels "
        "averages",
    ),
    "averages": _made(Averages, "model scales settings method dummy statistic"),
    "standardised": _made(Standardised, "model scales settings method dummy statistic times"),
    "spill": _made(Spill, "rows variance is_fixed"),
    # Stacks
    "target": _made(Target, "names psi bounds leads missing"),
    "member": _made(
        member.Member,
        "name problem names start positions weights designs shifts inputs per_fit_weight "
        "has_stack_weights is_exact terms on_boundary arrays outcomes kept predictor "
        "predicts_new_rows refusal scale anchor smoothing_error fitted_inputs residuals",
    ),
    "dependent": _made(
        depends.Dependent, "fit weights offset columns has_stack_weights on_override"
    ),
    "joining": _made(weighted.Joining, "factors fits sample places has_known"),
    "weight fit": _made(weight_fits.WeightFit, "problem params names terms clusters dependence"),
    "product of": _made(weight_fits.ProductOf, "names"),
    "scale": _made(dispersion.Scale, "value is_parameter is_added equation"),
    "dispersion": _made(dispersion.Dispersion, "shares is_average is_deviance ddof"),
    "shift": _made(shifts.Shift, "values sources"),
    "designs": _set(designs.Designs, "recipe frame positions built linear looks_across_rows"),
    "engine design": _set(recipes.EngineDesign, "columns text", spec=None, context=None),
    "column design": _set(recipes.ColumnDesign, "sources known positions rules"),
    "named design": _set(named_design.NamedDesign, "columns factors levels"),
    "product": _made(reach.Product, "factors fixed"),
    "in design": _made(reach.InDesign, "recipe position"),
    "weights from": _made(reach.WeightsFrom, "func is_inverse"),
    "counts": _made(counts.Counts, "kind power"),
    "risk sets": _set(RiskSets, "event efron slot_strata enters leaves slot ties gone"),
}

# The parts of each model and its subclasses, and those of its attributes that are not public.
_MODELS: dict[type, str] = {
    EstimatingEquationModel: (
        "sample source exog_labels reported_names is_smoothed smoothing_note"
    ),
    function.FunctionModel: "function smooth_function missing table",
    moments.Moments: "level_names",
    regression.FamilyRegression: "response bread trials",
    glm.GLM: "gain",
    GEE: "ddof is_updated time_dtype pooled is_anchored held instruments is_unsettled",
    iv.IV: "projected",
    rlm.RLM: "n_counted",
    quantile.Quantile: "kernels",
    quantile.QuantReg: "kernels",
    KaplanMeier: "levels curve_of knots",
    JointModel: "frame members target",
    Stack: "notes corrections dependent",
    WeightModel: "times",
    TreatmentWeights: "levels treated codes",
    CausalModel: "arms levels reference treated",
    counts.NegativeBinomial: "is_nb1",
    counts.ZeroInflated: "exog_infl counts is_probit",
    counts.Hurdle: "parts",
    likelihoods.Ordered: "distribution",
    likelihoods.Beta: "exog_precision links",
    likelihoods.ScoreObs: "fitted_model=source steps folds_exposure",
    cox.Cox: "risk_sets",
}
MODEL_FIELDS = {cls: _fields(words) for cls, words in _MODELS.items()}

# Classes and functions that have no public name.
NAMED: dict[str, object] = {
    "stack model": Stack,
    "weighted model": weighted.Weighted,
    "negative binomial": counts.NegativeBinomial,
    "zero inflated": counts.ZeroInflated,
    "hurdle": counts.Hurdle,
    "multinomial": likelihoods.Multinomial,
    "ordered": likelihoods.Ordered,
    "beta": likelihoods.Beta,
    "black box": likelihoods.ScoreObs,
    "cox": cox.Cox,
    "gee in row order": registry.GEEInRowOrder,
    "marginal effects": MarginalEffects,
    "pooled margins": PooledMargins,
    "pooled results": PooledResults,
    "regression results": regression.RegressionResults,
    "family results": regression.FamilyResults,
    "glm results": GLMResults,
    "gee results": GEEResults,
    "iv results": iv.IVResults,
    "rlm results": rlm.RLMResults,
    "random intercept results": RandomInterceptResults,
    "cox results": CoxResults,
    "standardised survival": StandardisedSurvival,
    "kaplan meier results": KaplanMeierResults,
    "weight results": WeightResults,
    "multinomial propensity": MultinomialPropensity,
    "causal results": CausalResults,
    "C": factors.Categorical,
    "counted": factors.counted,
    "absolute distance": absolute_distance,
}
