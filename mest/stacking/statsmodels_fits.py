"""Read a statsmodels fit, and refuse one that does not solve its score equations."""

from functools import partial

import numpy as np
import pandas as pd

from mest._typing import Raw
from mest.binding.problem import problem_of
from mest.exceptions import DataError, IdentificationError, MestError, warn
from mest.fitting.choice import split_ways
from mest.fitting.estimate import distance_from_root
from mest.fitting.names import parameter_names
from mest.inference.dropped import Correction
from mest.models.base import EstimatingEquationModel
from mest.models.quantile import QuantReg
from mest.stacking.adapters import black_box
from mest.stacking.adapters.black_box import agree, attempt, predicts_new_rows
from mest.stacking.adapters.cox import Cox
from mest.stacking.adapters.likelihoods import ScoreObs
from mest.stacking.adapters.registry import find_adapter
from mest.stacking.fitted import Fitted, array_columns
from mest.stacking.recipes import EngineDesign, Namespace

# In standard errors. statsmodels' quasi-Newton fits stop well inside it.
_CONVERGED = 0.02


def from_statsmodels(name: str, fit: Raw, namespace: Namespace) -> Fitted:
    model = _adapt(name, fit)
    try:
        fitted = _read(name, fit, model, namespace)
    except DataError:
        # A subclass may have changed the likelihood that its parent's adapter stands for.
        if not (_is_subclass(fit.model) and hasattr(fit.model, "score_obs")):
            raise
        if isinstance(model, ScoreObs) or not _has_other_scores(fit, model):
            raise
        fitted = _read(name, fit, black_box.adapt(fit), namespace)
    _check_predictions(fitted, fit)
    fitted.scale = lambda: fit.scale
    fitted.fixed_scale = getattr(fit.model, "scaletype", None)
    fitted.correction = _correction(fit)
    return fitted


def _correction(fit: Raw) -> Correction:
    from statsmodels.regression.linear_model import RegressionModel

    cov_type, options = getattr(fit, "cov_type", "nonrobust"), getattr(fit, "cov_kwds", None) or {}
    # These have t intervals that nobody asked for, and that rest on their model-based errors.
    has_t_anyway = cov_type == "nonrobust" and isinstance(fit.model, RegressionModel)
    return Correction.of(cov_type, options, bool(getattr(fit, "use_t", False)) and not has_t_anyway)


def _is_subclass(model: Raw, method: str | None = None) -> bool:
    """Whether the model's class, or with `method` that method, is not statsmodels' own."""
    owners = [cls for cls in type(model).__mro__ if method is None or method in vars(cls)]
    return bool(owners) and not owners[0].__module__.startswith("statsmodels.")


def _has_other_scores(fit: Raw, adapted: EstimatingEquationModel) -> bool:
    params = np.asarray(fit.params, dtype=float)
    own = attempt(lambda: fit.model.score_obs(params))
    return own is not None and not agree(attempt(lambda: adapted.psi(params)), own)


def _check_predictions(fitted: Fitted, fit: Raw) -> None:
    """Keep the adapter's `predict` only if it gives what the fit's does; else try the model's."""
    model, params = fitted.problem.model, fitted.params
    is_overridden = _is_subclass(fit.model, "predict") and not isinstance(model, ScoreObs)
    if isinstance(model, Cox):
        if is_overridden:
            fitted.refusal = "its class has a predict of its own, which the stack cannot follow."
        return
    expected = attempt(lambda: fit.predict())
    if expected is None or type(model).predict is EstimatingEquationModel.predict:
        return
    candidates = [model]
    is_same = agree(attempt(lambda: model.predict(params)), expected)
    if (is_overridden or not is_same) and hasattr(fit.model, "exog"):
        # Where they agree on the fit's rows, a subclass's may still differ on others.
        candidates.insert(0, black_box.with_own_predictions(fit))
    for candidate in candidates:
        if agree(attempt(partial(candidate.predict, params)), expected):
            fitted.predictor = None if candidate is model else problem_of(candidate)
            if isinstance(candidate, ScoreObs):
                fitted.predicts_new_rows = predicts_new_rows(candidate, params, expected)
            return
    fitted.refusal = (
        "the stack cannot reproduce what the fit's predict() gives. Work the prediction out from "
        "its params, or see mest.register_adapter."
    )


def _read(name: str, fit: Raw, model: EstimatingEquationModel, namespace: Namespace) -> Fitted:
    source, problem = fit.model, problem_of(model)
    params = np.asarray(fit.params, dtype=float).ravel(order="F")
    data = getattr(source, "data", None)
    columns = list(getattr(source, "exog_names", None) or ())
    inherits_names = type(model).param_names is EstimatingEquationModel.param_names
    if inherits_names and "param_names" not in vars(model):
        known = list(fit.params.index) if isinstance(fit.params, pd.Series) else columns
        model.param_names = known if len(known) == len(params) else None
    names = parameter_names(problem, params)
    fitted = Fitted(problem, params, names, labels=getattr(data, "row_labels", None))
    if fitted.labels is not None and len(fitted.labels) != model.nobs:
        raise DataError(
            f"Model {name!r} left out some of its rows itself. Fit it to just the rows it uses."
        )
    if model.exog is not None:
        # Models of two parts put their other parameters' names among those of the design.
        given = [str(c) for c in getattr(getattr(data, "orig_exog", None), "columns", ())]
        k = model.exog.shape[1]
        fitted.exog_names = given if len(given) == k else _design_names(model, columns)[:k]
        problem.exog_labels = fitted.exog_names
    spec = getattr(data, "model_spec", None) or getattr(data, "design_info", None)
    if spec is not None and isinstance(getattr(source, "formula", None), str):
        _read_formula(name, fitted, source, spec, namespace)
    else:
        _read_arrays(fitted, data)
    is_cox = isinstance(model, Cox)
    clusters = _cox_groups(fitted, fit) if is_cox else getattr(source, "groups", None)
    if clusters is not None:
        fitted.note_dependence("cluster", [np.asarray(clusters)])
    else:
        groups = (getattr(fit, "cov_kwds", None) or {}).get("groups")
        ways = [] if groups is None else split_ways(groups, problem.sample.rows)
        fitted.note_dependence(getattr(fit, "cov_type", ""), ways)
    _check_solves_its_equations(name, fitted, fit)
    return fitted


def _cox_groups(fitted: Fitted, fit: Raw) -> Raw:
    """The model keeps the groups of its latest fit, and before statsmodels 0.15 the fit none."""
    if hasattr(fit, "groups"):
        return fit.groups
    source, covariance = fit.model, np.asarray(fit.cov_params())
    if agree(attempt(lambda: np.linalg.inv(-source.hessian(fitted.params))), covariance):
        return None
    if agree(attempt(lambda: source.robust_covariance(fitted.params)), covariance):
        return source.groups
    fitted.has_lost_groups = True
    return None


def _design_names(model: EstimatingEquationModel, names: list[str]) -> list[str]:
    own = [name for name in names if not str(name).startswith(("inflate_", "zm_"))]
    return own if len(own) >= model.exog.shape[1] else names or model.exog_names or []


def _adapt(name: str, fit: Raw) -> EstimatingEquationModel:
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


def _read_arrays(fitted: Fitted, data: Raw) -> None:
    endog: Raw = getattr(data, "orig_endog", None)
    names = {"exog": list(getattr(getattr(data, "orig_exog", None), "columns", ()))}
    # An outcome that the model has recoded would not match the column of its name.
    if isinstance(endog, pd.Series) and np.array_equal(endog, fitted.problem.endog):
        names["endog"] = [endog.name]
    fitted.columns = array_columns(fitted.problem, names)


def _read_formula(name: str, fitted: Fitted, source: Raw, spec: Raw, namespace: Namespace) -> None:
    data = source.data
    fitted.formula, fitted.outcome = source.formula, np.asarray(data.orig_endog)
    fitted.outcome_names = [str(c) for c in getattr(data.orig_endog, "columns", ())]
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
    if len(outcome) == 2 and str(outcome[0]).endswith("[False]") and fitted.problem.endog.ndim == 1:
        warn(
            f"Model {name!r} has a boolean outcome, for which statsmodels models False: its "
            "predictions are the probability of False. Convert the column with .astype(int)."
        )


def _refuse_restricted(name: str, fit: Raw) -> None:
    inner = getattr(fit, "_results", fit)
    is_penalised = any(word in type(inner).__name__ for word in ("Regularized", "L1"))
    has_penalty = np.any(getattr(fit.model, "pen_weight", 0)) or hasattr(fit.model, "smoother")
    if is_penalised or getattr(inner, "regularized", False) or has_penalty:
        raise DataError(
            f"Model {name!r} is penalised, so it does not solve its score equations. Refit it "
            "without the penalty."
        )
    constraints = getattr(inner, "constraints", None), getattr(fit.model, "constraint", None)
    if any(constraint is not None for constraint in constraints):
        raise DataError(
            f"Model {name!r} is constrained, so it does not solve its score equations. "
            "Reparametrise it instead."
        )


def _check_solves_its_equations(name: str, fitted: Fitted, fit: Raw) -> None:
    model, params = fitted.problem.model, fitted.params
    try:
        if not np.isfinite(params).all():
            distance = np.inf
        elif isinstance(model, QuantReg):
            # statsmodels only approximates the minimum, which need not be unique.
            residuals = [model.endog - model.exog @ p for p in (params, model.start_params())]
            loss, least = (r @ (model.q - (r < 0)) for r in residuals)
            distance = 0.0 if loss - least <= 0.05 * least / model.nobs else np.inf
        else:
            distance = distance_from_root(fitted.problem, params)
    except MestError as error:
        kind = IdentificationError if isinstance(error, IdentificationError) else DataError
        raise kind(f"Model {name!r} cannot be stacked. {error}") from error
    if distance > _CONVERGED:
        record = getattr(fit, "mle_retvals", None) or {}
        converged = record.get("converged", getattr(fit, "converged", True))
        reason = "is penalised or constrained, or " if converged else ""
        raise DataError(
            f"The scores of model {name!r} do not sum to zero at its estimates ({distance:.2g} "
            f"standard errors from a root). It {reason}did not converge: refit it, with a larger "
            "maxiter or method='newton'."
        )
