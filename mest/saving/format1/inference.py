"""A saved result of format 1: a pickle of plain values for the inference, and one of the model."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from mest.inference.inference import Inference
from mest.results.results import EstimatingEquationResults
from mest.saving import records, saved
from mest.saving.format1 import mending, unpickling
from mest.saving.format1.models import Translator, record

_CLASSES = {
    "MarginalEffects": "marginal effects",
    "RegressionResults": "regression results",
    "FamilyResults": "family results",
    "GLMResults": "glm results",
    "GEEResults": "gee results",
    "IVResults": "iv results",
    "RLMResults": "rlm results",
    "RandomInterceptResults": "random intercept results",
    "CausalResults": "causal results",
}


def restore(state: dict[str, Any]) -> EstimatingEquationResults:
    saved.check_format(state["format"])
    plain = unpickling.loads(state["inference"])[0]
    live: dict[str, Any] | Exception | None = None
    if state["model"] is not None:
        try:
            live = _live_parts(state["model"], plain)
        except Exception as error:  # its class is not defined in this program, usually
            live = error
    return saved.joined(_results_class(plain["class"]), _inference(plain), live)


def _live_parts(content: bytes, plain: dict[str, Any]) -> dict[str, Any]:
    (model, terms, solved, has_own_df), models = unpickling.loads(content)
    translator = Translator()
    for each in models:
        translator.upgrade(each)
    live = {"problem": translator.problem(model), "solved": translator.problem(solved)}
    live |= {"terms": translator.value(terms), "has_own_df": has_own_df}
    records.prepare(models)
    mending.mend(models, translator)
    mending.describe_nests(live["solved"], live["problem"], plain)
    return live


def _results_class(name: str) -> type:
    if name in _CLASSES:
        return records.named(_CLASSES[name])
    classes: list[type] = [EstimatingEquationResults]
    for cls in classes:
        if cls.__name__ == name:
            return cls
        classes.extend(cls.__subclasses__())
    return EstimatingEquationResults


def _positional(name: str, fields: str, values: tuple[Any, ...]) -> Any:
    return records.build(name, dict(zip(fields.split(), values)))


def _sandwich(plain: dict[str, Any]) -> Any:
    """The first two releases wrote no stages, root or probes."""
    n_units, grouped, labels, counts = plain["units"]
    labels = pd.RangeIndex(0) if labels is None else labels
    root = plain.get("root") or (plain["params"], 0 * plain["params"], plain["meat"].diagonal())
    stage = "span spent nobs n_units present follows"
    return record(
        "sandwich",
        **{name: plain[name] for name in ("bread", "meat", "inverse", "nobs", "scores")},
        units=record(
            "unit summary", n_units=n_units, grouped=grouped, labels=labels, counts=counts
        ),
        terms=record("no terms", reason=""),
        present=plain.get("present"),
        stages=[_positional("stage", stage, values) for values in plain.get("stages", ())],
        root=_positional("root", "params total squares", root),
        probed=plain.get("probed", {}),
    )


def _covariance(plain: dict[str, Any]) -> Any:
    found = plain.get("estimability")
    if found is not None:
        ways = "own shared free scales noun n_clusters"
        solitary = tuple(_positional("solitary", ways, way) for way in found[-1])
        fields = "noise constant loadings solitary"
        found = _positional("estimability", fields, (*found[:-1], solitary))
    values = (*plain["covariance"], found, plain.get("benchmark"))
    return _positional("covariance", "matrix description df notes estimability benchmark", values)


def _inference(plain: dict[str, Any]) -> Inference:
    sandwich, (use_t, asked_t) = _sandwich(plain), plain["use_t"]
    reported = dict(zip(("params", "names", "gradient", "cov", "bse", "df"), plain["reported"]))
    labels, counts = sandwich.units.labels, sandwich.units.counts
    units = record("units", labels=labels, codes=plain["row_codes"], counts=counts)
    names = {"endog_names": plain["endog_names"], "exog_names": reported["names"]}
    facts = ("params", "names", "derivative", "converged", "n_dropped", "notes", "details")
    inference = record(
        "inference",
        problem=record(
            "lost problem",
            model=record("lost model", reason=plain["why_not"], **names),
            sample=record("sample", rows=record("rows", **plain["rows"]), units=units),
        ),
        estimate=record(
            "estimate", components=sandwich, solved=None, **{name: plain[name] for name in facts}
        ),
        choice=record(
            "choice", cov_type=plain["cov_type"], cov_kwds=plain["cov_kwds"], use_t=asked_t
        ),
        covariance=_covariance(plain),
        use_t=use_t,
        remarks=plain.get("remarks", ()),
        **reported,
    )
    if plain["has_contrast_df"]:
        known = inference.fitted_contrasts(np.eye(len(inference.df)))
        inference.covariance.degrees = record("lost degrees", known=known, df=inference.df)
    return inference
