"""Read a statsmodels fit, and refuse one that does not solve its score equations."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from mest.exceptions import DataError, IdentificationError, MestError, warn
from mest.fitting.estimate import distance_from_root, parameter_names
from mest.models.base import EstimatingEquationModel
from mest.models.quantile import QuantReg
from mest.results.covariances import split_ways
from mest.stacking.adapters.registry import find_adapter
from mest.stacking.fitted import Fitted, array_columns
from mest.stacking.recipes import EngineDesign

# In standard errors. statsmodels' quasi-Newton fits stop well inside it.
_CONVERGED = 0.02


def from_statsmodels(name: str, fit: Any, namespace: Any) -> Fitted:
    model, source = _adapt(name, fit), fit.model
    params = np.asarray(fit.params, dtype=float).ravel(order="F")
    data = getattr(source, "data", None)
    columns = list(getattr(source, "exog_names", None) or ())
    if (
        "param_names" not in vars(model)
        and type(model).param_names is EstimatingEquationModel.param_names
    ):
        known = list(fit.params.index) if isinstance(fit.params, pd.Series) else columns
        model.param_names = known if len(known) == len(params) else None
    names = parameter_names(model, params)
    fitted = Fitted(model, params, names, labels=getattr(data, "row_labels", None))
    if fitted.labels is not None and len(fitted.labels) != model.nobs:
        raise DataError(
            f"Model {name!r} left out some of its rows itself. Fit it to just the rows it uses."
        )
    if model.exog is not None:
        fitted.exog_names = (columns or model.exog_names or [])[: model.exog.shape[1]]
        model._column_names["exog"] = fitted.exog_names
    spec = getattr(data, "model_spec", None) or getattr(data, "design_info", None)
    if spec is not None and isinstance(getattr(source, "formula", None), str):
        _read_formula(name, fitted, source, spec, namespace)
    else:
        _read_arrays(fitted, data)
    if getattr(source, "groups", None) is not None:
        fitted.note_dependence("cluster", [np.asarray(source.groups)])
    else:
        groups = (getattr(fit, "cov_kwds", None) or {}).get("groups")
        ways = [] if groups is None else split_ways(groups, model._rows)
        fitted.note_dependence(getattr(fit, "cov_type", ""), ways)
    _check_solves_its_equations(name, fitted, fit)
    return fitted


def _adapt(name: str, fit: Any) -> EstimatingEquationModel:
    if not hasattr(fit, "params") or not hasattr(fit, "model"):
        advice = " Call its .fit() first." if hasattr(fit, "fit") else ""
        raise DataError(
            f"Model {name!r} is a {type(fit).__name__}, which is not a supported fit.{advice}"
        )
    adapter, kind = find_adapter(fit.model), type(fit.model).__name__
    if adapter is None:
        raise DataError(
            f"Model {name!r} is a {kind}, which is not supported: it has no scores for single "
            "rows. See mest.register_adapter."
        )
    if getattr(fit.model, "endog", ()) is None:
        raise DataError(f"Model {name!r} has had its data removed.")
    _refuse_restricted(name, fit)
    model = adapter(fit)
    if not isinstance(model, EstimatingEquationModel):
        raise DataError(f"The adapter for {kind} must return an EstimatingEquationModel.")
    return model


def _read_arrays(fitted: Fitted, data: Any) -> None:
    endog: Any = getattr(data, "orig_endog", None)
    names = {"exog": list(getattr(getattr(data, "orig_exog", None), "columns", ()))}
    # An outcome that the model has recoded would not match the column of its name.
    if isinstance(endog, pd.Series) and np.array_equal(endog, fitted.model.endog):
        names["endog"] = [endog.name]
    fitted.columns = array_columns(fitted.model, names)


def _read_formula(name: str, fitted: Fitted, source: Any, spec: Any, namespace: Any) -> None:
    data = source.data
    fitted.formula, fitted.outcome = source.formula, np.asarray(data.orig_endog)
    fitted.design = EngineDesign(spec, fitted.exog_names, namespace) if fitted.exog_names else None
    slices = getattr(spec, "term_name_slices", None) or spec.term_slices
    fitted.terms = {str(term): list(spec.column_names[columns]) for term, columns in slices.items()}
    frame = getattr(data, "frame", None)
    if isinstance(frame, pd.DataFrame) and fitted.labels is not None:
        if frame.index.equals(fitted.labels):
            fitted.frame = frame
        elif frame.index.is_unique and fitted.labels.isin(frame.index).all():
            fitted.frame = frame.loc[fitted.labels]
    outcome = list(getattr(data.orig_endog, "columns", ()))
    if len(outcome) == 2 and str(outcome[0]).endswith("[False]") and fitted.model.endog.ndim == 1:
        warn(
            f"Model {name!r} has a boolean outcome, for which statsmodels models False: its "
            "predictions are the probability of False. Convert the column with .astype(int)."
        )


def _refuse_restricted(name: str, fit: Any) -> None:
    inner = getattr(fit, "_results", fit)
    is_penalised = any(word in type(inner).__name__ for word in ("Regularized", "L1")) or getattr(
        inner, "regularized", False
    )
    if (
        is_penalised
        or np.any(getattr(fit.model, "pen_weight", 0))
        or hasattr(fit.model, "smoother")
    ):
        raise DataError(
            f"Model {name!r} is penalised, so it does not solve its score equations. Refit it "
            "without the penalty."
        )
    if (
        getattr(inner, "constraints", None) is not None
        or getattr(fit.model, "constraint", None) is not None
    ):
        raise DataError(
            f"Model {name!r} is constrained, so it does not solve its score equations. "
            "Reparametrise it instead."
        )


def _check_solves_its_equations(name: str, fitted: Fitted, fit: Any) -> None:
    model, params = fitted.model, fitted.params
    try:
        if not np.isfinite(params).all():
            distance = np.inf
        elif isinstance(model, QuantReg):
            # statsmodels only approximates the minimum, which need not be unique.
            residuals = [model.endog - model.exog @ p for p in (params, model.start_params())]
            loss, least = (r @ (model.q - (r < 0)) for r in residuals)
            distance = 0.0 if loss - least <= 0.05 * least / model.nobs else np.inf
        else:
            distance = distance_from_root(model, params)
    except MestError as error:
        kind = IdentificationError if isinstance(error, IdentificationError) else DataError
        raise kind(f"Model {name!r} cannot be stacked. {error}") from error
    if distance > _CONVERGED:
        converged = (getattr(fit, "mle_retvals", None) or {}).get(
            "converged", getattr(fit, "converged", True)
        )
        reason = (
            "It is penalised or constrained, or did not converge"
            if converged
            else "It did not converge"
        )
        raise DataError(
            f"The scores of model {name!r} do not sum to zero at its estimates ({distance:.2g} "
            f"standard errors from a root). {reason}: refit it, with a larger maxiter or "
            "method='newton'."
        )
