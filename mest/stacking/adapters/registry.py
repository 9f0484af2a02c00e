"""Which model stands for which class of statsmodels fit."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from mest._typing import Array, Raw
from mest.exceptions import DataError
from mest.families.response import Response
from mest.models.base import EstimatingEquationModel
from mest.models.gee.model import GEE
from mest.models.gee.problem import GEEProblem
from mest.models.glm import GLM
from mest.models.quantile import QuantReg
from mest.models.rlm import RLM
from mest.stacking.adapters import black_box, counts, likelihoods
from mest.stacking.adapters.black_box import informative, shifts
from mest.stacking.adapters.cox import Cox

Adapter = Callable[[Raw], EstimatingEquationModel]

_REGISTERED: dict[type, Adapter] = {}


def register_adapter(model_class: type, adapter: Adapter) -> None:
    """Teach `stack` a new kind of fit.

    Args:
        model_class: The class of `fit.model`; its subclasses are covered too.
        adapter: Takes the fit and returns an `EstimatingEquationModel` on the fit's rows, in
            their order, whose `psi` sums to zero at `fit.params`. If that model defines
            `predict(params, exog)`, a target can call `predict` on it.
    """
    if not isinstance(model_class, type) or not callable(adapter):
        raise DataError("register_adapter takes a model class and a function of a fit.")
    _REGISTERED[model_class] = adapter


def _least_squares(fit: Raw) -> GLM:
    return GLM(fit.model.endog, fit.model.exog, weights=informative(fit.model.weights, 1))


def _glm(fit: Raw) -> GLM:
    model = fit.model
    endog, trials = model.endog, informative(getattr(model, "n_trials", None), 1)
    if trials is not None:
        endog = np.nan_to_num(np.column_stack([endog, 1 - endog])) * trials[:, None]
    weights, repeats = informative(model.var_weights, 1), informative(model.freq_weights, 1)
    if repeats is not None and (repeats % 1).any():
        # Not counts of anything: inverse-probability weights are often passed this way.
        weights, repeats = repeats * (1 if weights is None else weights), None
    arrays = {"weights": weights, "freq_weights": repeats, **shifts(model)}
    return GLM(endog, model.exog, model.family, **arrays)


def _as_glm(family: str, link: str) -> Adapter:
    def adapter(fit: Raw) -> GLM:
        from statsmodels.genmod import families

        chosen = getattr(families, family)(getattr(families.links, link)())
        return GLM(fit.model.endog, fit.model.exog, chosen, **shifts(fit.model))

    return adapter


def _negative_binomial(fit: Raw) -> EstimatingEquationModel:
    model = fit.model
    if model.loglike_method == "geometric":
        from statsmodels.genmod.families import NegativeBinomial

        return GLM(model.endog, model.exog, NegativeBinomial(alpha=1.0), **shifts(model))
    adapted = counts.NegativeBinomial(model.endog, model.exog, **shifts(model))
    adapted.is_nb1 = model.loglike_method == "nb1"
    return adapted


def _multinomial(fit: Raw) -> EstimatingEquationModel:
    model = fit.model
    adapted = likelihoods.Multinomial(model.wendog, model.exog)
    labels = model._ynames_map  # noqa: SLF001  (statsmodels shows them nowhere else)
    categories = [labels[j] for j in range(1, model.wendog.shape[1])]
    adapted.param_names = [f"{label}.{name}" for label in categories for name in model.exog_names]
    return adapted


def _ordered(fit: Raw) -> EstimatingEquationModel:
    model = fit.model
    adapted = likelihoods.Ordered(model.endog, model.exog, **shifts(model))
    if model.exog is None:
        adapted.exog = np.empty((adapted.nobs, 0))
    adapted.distribution = model.distr
    return adapted


def _beta(fit: Raw) -> EstimatingEquationModel:
    from statsmodels.genmod.families import Gaussian

    model = fit.model
    second, links = np.asarray(model.exog_precision), (model.link, model.link_precision)
    adapted = likelihoods.Beta(model.endog, model.exog, exog_precision=second)
    mean, precision = (Response(Gaussian(link, check_link=False)) for link in links)
    adapted.links = mean, precision
    return adapted


class _InRowOrder(GEEProblem):
    def periods(self) -> tuple[Array | None, pd.Index | None]:
        is_by_time = type(self.model.cov_struct).__name__ == "Unstructured"
        return super().periods() if is_by_time else (None, None)


class GEEInRowOrder(GEE, hooks=_InRowOrder):
    """statsmodels takes a cluster's rows as they come, whatever their times."""


def _gee(fit: Raw) -> GEE:
    model, struct = fit.model, fit.model.cov_struct
    # The structure may have served another fit since, so prefer this fit's own record.
    dep_params = (fit.fit_history.get("dep_params") or [struct.dep_params])[-1]
    time = np.empty((len(model.endog), model.time_li[0].shape[1]))
    rows = np.concatenate([model.group_indices[label] for label in model.group_labels])
    time[rows] = np.concatenate(model.time_li)
    arrays = model.endog, model.exog, model.groups, np.squeeze(time)
    extras = {"dep_data": model.dep_data, "weights": model.weights, **shifts(model)}
    return GEEInRowOrder(*arrays, model.family, struct, dep_params=dep_params, **extras)


def _rlm(fit: Raw) -> RLM:
    return RLM(fit.model.endog, fit.model.exog, fit.model.M, scale=float(fit.scale))


def _counts(model: Raw) -> counts.Counts:
    kind = {"Poisson": "poisson", "NegativeBinomialP": "negbin", "GeneralizedPoisson": "genpoisson"}
    return counts.Counts(kind[type(model).__name__], getattr(model, "parameterization", 0))


def _zero_inflated(fit: Raw) -> EstimatingEquationModel:
    model, second = fit.model, np.asarray(fit.model.exog_infl)
    adapted = counts.ZeroInflated(model.endog, model.exog, exog_infl=second, **shifts(model))
    adapted.counts, adapted.is_probit = _counts(model.model_main), model.inflation == "probit"
    return adapted


def _hurdle(fit: Raw) -> EstimatingEquationModel:
    """statsmodels' own scores of the hurdle come with the zeros first, not in the rows' order."""
    model = fit.model
    adapted = counts.Hurdle(model.endog, model.exog)
    adapted.parts = _counts(model.model1.model_main), _counts(model.model2.model_main)
    return adapted


_BUILT_IN: dict[str, Adapter | None] = {
    "WLS": _least_squares,
    "GLM": _glm,
    "Logit": _as_glm("Binomial", "Logit"),
    "Probit": _as_glm("Binomial", "Probit"),
    "Poisson": _as_glm("Poisson", "Log"),
    "NegativeBinomial": _negative_binomial,
    "ZeroInflatedPoisson": _zero_inflated,
    "ZeroInflatedNegativeBinomialP": _zero_inflated,
    "ZeroInflatedGeneralizedPoisson": _zero_inflated,
    "HurdleCountModel": _hurdle,
    "MNLogit": _multinomial,
    "OrderedModel": _ordered,
    "BetaModel": _beta,
    "GEE": _gee,
    "RLM": _rlm,
    "PHReg": lambda fit: Cox(fit.model),
    "QuantReg": lambda fit: QuantReg(fit.model.endog, fit.model.exog, fit.q),
    # These have several rows for each row of the data.
    "OrdinalGEE": None,
    "NominalGEE": None,
}


def find_adapter(model: Raw) -> Adapter | None:
    """The adapter of the nearest class; a subclass with scores of its own uses those."""
    for cls in type(model).__mro__:
        if cls in _REGISTERED:
            return _REGISTERED[cls]
        is_statsmodels = cls.__module__.startswith("statsmodels.")
        if is_statsmodels and cls.__name__ in _BUILT_IN:
            return _BUILT_IN[cls.__name__]
        if "score_obs" in vars(cls) and not any(base in _REGISTERED for base in cls.__mro__):
            return black_box.adapt
    return None
