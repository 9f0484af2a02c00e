"""The models of format 1 and all that they held, as records of format 2."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd

from mest.models.base import EstimatingEquationModel
from mest.saving import records
from mest.saving.format1.unpickling import Old

# For each class of model: the old attributes that are now fields, and those that are derived.
# Whatever else a model has is public, or its author's.
_KEPT = {
    "EstimatingEquationModel": "_reported_names _smoothing_note _uses_smooth_psi=is_smoothed",
    "FunctionModel": "_psi=function _smooth_psi=smooth_function _missing _table",
    "Moments": "_level_names",
    "GLM": "_response _bread _trials _gain",
    "GEE": "_response _bread _trials _ddof _pooled",
    "IV": "_projected",
    "stack model": "_frame _members _notes _dependent",
    "causal": "_frame _members _arms",
}
_DERIVED = {
    "EstimatingEquationModel": (
        "_multiplier _square_multiplier _within_unit_multiplier _partitions _fit_options "
        "_is_analytic _is_continuous _is_concave _defines_jacobian _defines_smooth_psi "
        "_follows_weights"
    ),
    "FunctionModel": "_unit_tables _first_rows _first_counts _group_weights",
    "Moments": "_keys",
    "GLM": "_has_two_column_outcome _offset _precision",
    "GEE": "_has_two_column_outcome _offset _nest_order _nests_restart",
    "RLM": "_monotone _has_continuous_norm _cut",
    "RandomInterceptLogit": "_counts _group_weights",
}
# Old classes whose attributes, less any underscore, are the fields of a record.
_PLAIN = {
    "Rows": "rows",
    "Units": "units",
    "Design": "design",
    "NoTerms": "no terms",
    "ModelTerms": "terms",
    "Differentiation": "differentiation",
    "Dependent": "dependent",
    "Scale": "scale",
    "Dispersion": "dispersion",
    "Shift": "shift",
    "NamedDesign": "named design",
    "_Product": "product",
    "_InDesign": "in design",
    "_WeightsFrom": "weights from",
}
_RISK_SETS = ("event", "efron", "slot_strata", "enters", "leaves", "slot", "ties", "gone")


def record(kind: str, /, **fields: Any) -> Any:
    return records.build(kind, fields)


def _is_a(model: object, name: str) -> bool:
    names = ("DoublyRobust", "IPW", "GFormula") if name == "causal" else (name,)
    return isinstance(model, tuple(map(records.named, names)))


class Translator:
    """It remembers each object, so that what was shared still is.

    Attributes:
        unexamined: Members from before it was recorded which columns are residuals.
        per_unit_of_time: GEEs whose correlation was held as statsmodels holds it.
    """

    def __init__(self) -> None:
        self._done: dict[int, tuple[object, Any]] = {}
        self.unexamined: list[Any] = []
        self.per_unit_of_time: list[EstimatingEquationModel] = []

    def value(self, old: Any) -> Any:
        """The same object, unless it is a stand-in or a container of any."""
        if not isinstance(old, Old) and type(old) not in (list, tuple, dict):
            return old
        if id(old) not in self._done:
            self._done[id(old)] = old, old
            new = self._object(old) if isinstance(old, Old) else self._container(old)
            self._done[id(old)] = old, new
        return self._done[id(old)][1]

    def _container(self, old: Any) -> Any:
        before = list(old.values() if isinstance(old, dict) else old)
        after = [self.value(part) for part in before]
        if all(a is b for a, b in zip(after, before)):
            return old
        return dict(zip(old, after)) if isinstance(old, dict) else type(old)(after)

    def problem(self, old: Any) -> Any:
        if not isinstance(old, EstimatingEquationModel):
            return self.value(old)
        self.upgrade(old)
        return record("problem", model=old)

    def _object(self, old: Old) -> Any:
        name = type(old).__name__
        if name == "Response":
            return record("response", family=old.state["family"])
        if name == "Counts":
            return record("counts", **dict(zip(("kind", "power"), old.args)))
        if name == "Factor":
            return _factor(self.value(old.state))
        if name == "_WithEffects":
            return self._effects(dict(old.state))
        fields = {key.removeprefix("_"): self.value(value) for key, value in old.state.items()}
        for before, now in (("model", "problem"), ("inner", "inner"), ("predictor", "predictor")):
            if before in fields:
                fields[now] = self.problem(fields.pop(before))
        if name == "Projected":
            kept = _only(fields, "inner weight derivative projection")
            return record("projected", **kept)
        if name == "Member":
            return self._member(fields)
        if name == "Designs":
            kept = _only(fields, "recipe frame positions built linear looks_across_rows")
            return record("designs", **kept)
        if name == "EngineDesign":
            return record("engine design", **_only(fields, "columns text"))
        if name == "ColumnDesign":
            rows = fields.pop("rows")
            fields["positions"] = None if isinstance(rows, slice) else rows
            return record("column design", **{"rules": {}, **fields})
        if name not in _PLAIN:
            raise TypeError(f"it holds a {name} of an earlier mest")
        return records.build(_PLAIN[name], fields)

    def _member(self, fields: dict[str, Any]) -> Any:
        fields.pop("find_scale", None)
        fields["fitted_inputs"] = fields.get("fitted_inputs") or {}
        if fields.get("kept") is not None:
            return record("member", **fields)
        # Overrides did not reach its generated columns and offset, so those stay as they are.
        generated = fields["inputs"].columns if fields["inputs"] else ()
        self.unexamined.append(record("member", **fields | {"kept": (*generated, "offset")}))
        return self.unexamined[-1]

    def _effects(self, old: dict[str, Any]) -> Any:
        shared = self._shared(old)
        inner = self.problem(old["_inner"])
        if inner is None:
            lost = record(
                "lost model", reason="the data were removed", endog_names="", exog_names=[]
            )
            inner = record("lost problem", model=lost)
        is_smoothed = old.get("_uses_smooth_psi", False)
        traits = {"analytic": old["_is_analytic"], "continuous": old["_is_continuous"]}
        traits["has_smooth_psi"] = old["_defines_smooth_psi"] and not is_smoothed
        return record(
            "effects",
            inner=inner,
            name=inner.name,
            exog_names=shared.pop("exog_labels") or shared["source"].names.get("exog"),
            traits=record("traits", **traits),
            is_smoothed=is_smoothed,
            smoothing_note=old.get("_smoothing_note", inner.smoothing_note),
            **shared,
            **_only(old, "endog exog param_names"),
            **{name: old.get(f"_{name}") for name in ("centre", "effects", "gradient", "sizes")},
        )

    def _shared(self, old: dict[str, Any]) -> dict[str, Any]:
        """Take from a model's attributes those that make its sample and its source."""
        rows, units = self.value(old.pop("_rows")), self.value(old.pop("_units"))
        arrays = _only(old, "groups weights freq_weights") if old["nobs"] else {}
        labels, names = old.pop("_column_names"), old.pop("_given_names", None)
        # The first two releases forgot the given names with the rows, and did not check the design.
        is_unchecked = names is None
        if is_unchecked:
            is_default = all(re.fullmatch(r"const|x\d+", n) for n in labels.get("exog") or ())
            names = {**labels, "exog": None} if is_default else labels
        known = old.pop("_known_sources", None) or ()
        source = record(
            "source",
            names=names,
            formula=old.get("formula"),
            design=self.value(old.pop("_design", None)),
            keyword_columns=dict(old.pop("_keyword_columns", None) or ()),
            known_columns={name: (column, is_logged) for name, column, is_logged in known},
            is_unchecked=is_unchecked,
        )
        sample = record("sample", rows=rows, units=units, **arrays)
        return {"sample": sample, "source": source, "exog_labels": labels.get("exog")}

    def upgrade(self, model: EstimatingEquationModel) -> None:
        """Move what mest kept in a model's attributes into its parts, in place."""
        old = vars(model)
        if "__mest__" in old:
            return
        old["__mest__"] = {}
        fields = self._shared(old)
        for word in _words(model, _KEPT):
            before, _, now = word.partition("=")
            fields[now or before[1:]] = self.value(old.pop(before, None))
        for word in _words(model, _DERIVED):
            old.pop(word, None)
        fields |= self._particular(model, old)
        old.update({name: self.value(value) for name, value in old.items() if name != "__mest__"})
        records.set_fields(model, {name: v for name, v in fields.items() if v is not None})

    def _particular(self, model: EstimatingEquationModel, old: dict[str, Any]) -> dict[str, Any]:
        if _is_a(model, "GEE"):
            return self._gee(model, old)
        if _is_a(model, "Quantile") or _is_a(model, "QuantReg"):
            return _kernels(old)
        if _is_a(model, "RLM"):
            old.pop("_target")
            return {"n_counted": _counted_rows(old) if old["nobs"] else None}
        if _is_a(model, "cox"):
            sets = {name: old.pop(f"_{name}") for name in _RISK_SETS}
            return {"risk_sets": record("risk sets", **sets)}
        if _is_a(model, "causal"):
            return {"target": record("target", names=["effect", "mean0", "mean1"], leads=True)}
        if _is_a(model, "stack model"):
            target = {"names": old.pop("_target_names") or [], "psi": old.pop("_target", None)}
            target["bounds"] = old.pop("_target_bounds", None) or {}
            return {"target": record("target", **target, missing=old.pop("_missing", "raise"))}
        return {}

    def _gee(self, model: EstimatingEquationModel, old: dict[str, Any]) -> dict[str, Any]:
        clusters, structure, held = (old.pop(n, None) for n in ("_clusters", "_structure", "_held"))
        fields: dict[str, Any] = {}
        if held is not None:
            fields = {"is_anchored": True, "held": held[0], "instruments": held[1]}
        if type(structure).__name__ == "Delegated":
            fields["is_updated"] = structure.state.get("_is_updated")
            self.per_unit_of_time.append(model)
        if clusters is not None and np.ndim(old["time"]) == 1:
            times = pd.Index(list(clusters.state["times"]))
            if times.inferred_type == "string" or not times.is_monotonic_increasing:
                fields["time_dtype"] = pd.CategoricalDtype(times, ordered=True)
        return fields


def _only(fields: dict[str, Any], names: str) -> dict[str, Any]:
    return {name: fields[name] for name in names.split() if name in fields}


def _words(model: object, table: dict[str, str]) -> list[str]:
    return [word for name, words in table.items() if _is_a(model, name) for word in words.split()]


def _factor(old: dict[str, Any]) -> Any:
    tables = ("columns", "objects", "modules", "transforms")
    slots = {name: {f"{slot[1:]}_": v for slot, v in old[name].items()} for name in tables}
    code = re.sub(r"(?<![\w'\"])_(slot\d+)\b", r"\1_", old["_code"])
    return record("factor", name=old["name"], code=code, width=old.get("_width", 1), **slots)


def _counted_rows(old: dict[str, Any]) -> float:
    counts = np.ones(old["nobs"]) if old["freq_weights"] is None else old["freq_weights"]
    return float(counts.sum() if old["weights"] is None else counts @ (old["weights"] > 0))


def _kernels(old: dict[str, Any]) -> dict[str, Any]:
    levels, kernels, line = (old.pop(name, None) for name in ("_levels", "_kernels", "_line"))
    if old["q"] is None:  # a long list went with the rows
        old["q"] = levels.tolist()
    if kernels is None:
        return {}
    named = zip(("centre", "width", "share", "intercept", "slope"), (*kernels, *(line or ())))
    shape = old["nobs"], len(levels)
    return {"kernels": {name: np.broadcast_to(values, shape) for name, values in named}}
