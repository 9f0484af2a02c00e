"""The saved form of results, and results without their rows.

A saved result is a pickle of one call, `restore(state)`. The state is a dict that holds
`format`, a version number, and two further pickles: `inference`, of plain values and NumPy
arrays, and `model`. Inference therefore loads even where the model's code cannot be imported.
Saved files name `restore`, the `_rebuild` functions and the classes of the built-in models, so
those must keep their places.
"""

from __future__ import annotations

import contextlib
import copy
import io
import os
import pickle
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mest._typing import Array
from mest.covariance.components import Components, NoTerms, UnitSummary
from mest.covariance.estimability import Estimability, Root, Solitary
from mest.covariance.registry import find_estimator
from mest.covariance.result import Covariance
from mest.covariance.stages import Stage
from mest.data.rows import Rows
from mest.data.units import Units
from mest.exceptions import DataError, MestError, warn
from mest.fitting.estimate import Estimate
from mest.results.covariances import from_unit_labels

if TYPE_CHECKING:
    from mest.results.results import EstimatingEquationResults as Results

FORMAT = 1


class _Pickler(pickle.Pickler):
    """Writes pandas objects as arrays, because pandas' own pickles change between versions."""

    def reducer_override(self, obj: Any) -> Any:
        if isinstance(obj, pd.RangeIndex):
            return _rebuild_range, (obj.start, obj.stop, obj.step, obj.name)
        if isinstance(obj, pd.MultiIndex):
            return _rebuild_levels, ([obj.get_level_values(i) for i in range(obj.nlevels)],)
        if isinstance(obj, pd.Index):
            return _rebuild_index, (_plain_values(obj), obj.name)
        if isinstance(obj, pd.Series):
            return _rebuild_series, (_plain_values(obj), obj.index, obj.name)
        if isinstance(obj, pd.DataFrame):
            columns = [_plain_values(obj.iloc[:, j]) for j in range(obj.shape[1])]
            return _rebuild_frame, (columns, obj.index, obj.columns)
        if isinstance(obj, pd.Categorical):
            return _rebuild_categorical, (obj.codes, obj.categories, obj.ordered)
        return NotImplemented


def _plain_values(values: Any) -> Any:
    if isinstance(values.dtype, pd.CategoricalDtype):
        return values.array
    return (
        values.to_numpy()
        if isinstance(values.dtype, np.dtype)
        else values.to_numpy(object, na_value=None)
    )


def _rebuild_range(start: int, stop: int, step: int, name: Any) -> pd.Index:
    return pd.RangeIndex(start, stop, step, name=name)


def _rebuild_levels(levels: list[pd.Index]) -> pd.Index:
    return pd.MultiIndex.from_arrays(levels)


def _rebuild_index(values: Any, name: Any) -> pd.Index:
    return pd.Index(
        values.tolist() if values.dtype == object else values, name=name, tupleize_cols=False
    )


def _rebuild_series(values: Any, index: pd.Index, name: Any) -> pd.Series:
    return pd.Series(values, index=index, name=name)


def _rebuild_frame(columns: list[Any], index: pd.Index, labels: pd.Index) -> pd.DataFrame:
    frame = pd.DataFrame(dict(enumerate(columns)), index=pd.RangeIndex(len(index)))
    frame.index, frame.columns = index, labels
    return frame


def _rebuild_categorical(codes: Array, categories: pd.Index, ordered: bool) -> Any:
    return pd.Categorical.from_codes(codes, categories, ordered)


def _dumps(obj: Any) -> bytes:
    buffer = io.BytesIO()
    _Pickler(buffer, protocol=4).dump(obj)
    return buffer.getvalue()


def _plain_options(options: dict[str, Any], with_rows: bool = False) -> dict[str, Any]:
    """The options that are single values or column names, and if asked arrays; never code."""

    def is_plain(value: Any) -> bool:
        if with_rows and isinstance(value, list | tuple | np.ndarray | pd.Series | pd.DataFrame):
            return True
        if isinstance(value, list | tuple):
            return len(value) <= 4 and all(isinstance(part, str) for part in value)
        return value is None or isinstance(value, str | int | float | np.number)

    return {name: value for name, value in options.items() if is_plain(value)}


def _cov_type_name(results: Results) -> str:
    return (
        results.cov_type if isinstance(results.cov_type, str) else results._covariance.description
    )


def _plain_estimability(found: Estimability | None) -> tuple[Any, ...] | None:
    return None if found is None else (*found[:-1], [tuple(way) for way in found.solitary])


def _rebuild_estimability(plain: tuple[Any, ...] | None) -> Estimability | None:
    if plain is None:
        return None
    noise, constant, loadings, solitary = plain
    return Estimability(noise, constant, loadings, tuple(Solitary(*way) for way in solitary))


def saved_state(results: Results) -> dict[str, Any]:
    estimate, covariance, model = results._estimate, results._covariance, results.model
    components = estimate.components
    saved_model, why_not = None, getattr(model, "reason", "")
    if not isinstance(model, LostModel):
        try:
            local = model._variant(_partitions=None) if model._partitions is not None else model
            terms = (
                components._terms if local is model else NoTerms("they stayed on the Dask workers.")
            )
            contrast_df = covariance.contrast_df
            has_own_df = contrast_df is not None and not isinstance(contrast_df, LostDegrees)
            live = (local, terms, estimate.solved if local is model else None)
            saved_model = _dumps((*live, has_own_df))
        except Exception as error:  # a lambda or a local class, usually
            why_not = f"its code could not be saved ({error})"
    if saved_model is None:
        with contextlib.suppress(MestError):
            components._scores  # noqa: B018  (so that other covariances survive)
    inference = {
        "class": type(results).__name__,
        "params": estimate.params,
        "names": estimate.names,
        "bread": components.bread,
        "meat": components.meat,
        "inverse": components._inverse,
        "scores": components._stored_scores,
        "nobs": components.nobs,
        "units": tuple(components._units),
        "row_codes": model._units.codes,
        "rows": dict(vars(model._rows), frame=None if saved_model else model._rows.frame),
        "derivative": estimate.derivative,
        "converged": estimate.converged,
        "n_dropped": estimate.n_dropped,
        "iterations": estimate.iterations,
        "notes": estimate.notes,
        "details": estimate.details,
        "covariance": (covariance.matrix, covariance.description, covariance.df, covariance.notes),
        "has_contrast_df": covariance.contrast_df is not None,
        "cov_type": _cov_type_name(results),
        "cov_kwds": _plain_options(results.cov_kwds, with_rows=True),
        "use_t": (results.use_t, results._asked_t),
        "reported": (
            results._params,
            results._names,
            results._gradient,
            results._cov,
            results._bse,
            results._df,
        ),
        "endog_names": model.endog_names,
        "why_not": why_not,
        # Files from early releases lack the rest.
        "present": components._present,
        "stages": [tuple(stage) for stage in components._stages],
        "root": None if components._root is None else tuple(components._root),
        "probed": components._probed,
        "estimability": _plain_estimability(covariance.estimability),
        "benchmark": covariance.benchmark,
        "remarks": list(results._remarks),
    }
    try:
        plain = _dumps(inference)
    except Exception:  # the table holds objects that cannot be pickled
        inference["rows"] = dict(vars(model._rows), frame=None)
        plain = _dumps(inference)
    return {"format": FORMAT, "inference": plain, "model": saved_model}


def restore(state: dict[str, Any]) -> Results:
    if state["format"] > FORMAT:
        raise MestError(
            f"These results were saved in format {state['format']}, but this mest reads up to "
            f"format {FORMAT}. Upgrade mest."
        )
    saved = pickle.loads(state["inference"])
    units, model, why_not = UnitSummary(*saved["units"]), None, saved["why_not"]
    if state["model"] is not None:
        try:
            model, terms, solved, has_own_df = pickle.loads(state["model"])
        except Exception as error:  # its class is not defined in this program
            why_not = f"its code could not be loaded ({error})"
    if model is None:
        rows = Rows(**saved["rows"])
        labels = pd.RangeIndex(0) if units.labels is None else units.labels
        model = LostModel(why_not, saved, rows, Units(labels, saved["row_codes"], units.counts))
        terms, solved, has_own_df = NoTerms(f"the model is missing because {why_not}."), None, False
    root = saved.get("root") or (saved["params"], 0 * saved["params"], saved["meat"].diagonal())
    components = Components(
        saved["bread"],
        saved["meat"],
        saved["inverse"],
        nobs=saved["nobs"],
        units=units,
        terms=terms,
        scores=saved["scores"],
        present=saved.get("present"),
        stages=[Stage(*stage) for stage in saved.get("stages", ())],
        root=Root(*root),
    )
    components._probed = saved.get("probed", {})
    facts = {
        name: saved[name]
        for name in ("derivative", "converged", "n_dropped", "iterations", "notes", "details")
    }
    results = object.__new__(_results_class(saved["class"]))
    results.model = model
    results._estimate = Estimate(
        saved["params"], saved["names"], components, solved=solved, **facts
    )
    matrix, description, df, notes = saved["covariance"]
    results._covariance = Covariance(
        matrix,
        description,
        df,
        notes=notes,
        estimability=_rebuild_estimability(saved.get("estimability")),
        benchmark=saved.get("benchmark"),
    )
    results._remarks = saved.get("remarks", ())
    results.cov_type, results.cov_kwds = saved["cov_type"], saved["cov_kwds"]
    results.use_t, results._asked_t = saved["use_t"]
    results._params, results._names, results._gradient, results._cov, results._bse, results._df = (
        saved["reported"]
    )
    if saved["has_contrast_df"]:
        degrees = _SavedDegrees(results) if has_own_df else LostDegrees(results)
        results._covariance.contrast_df, results._covariance.joint_df = degrees, degrees.joint
    return results


def _results_class(name: str) -> Any:
    from mest.results.results import EstimatingEquationResults

    classes = [EstimatingEquationResults]
    for cls in classes:
        if cls.__name__ == name:
            return cls
        classes.extend(cls.__subclasses__())
    return EstimatingEquationResults


class _SavedDegrees:
    """Degrees of freedom for new contrasts, from the covariance worked out once more."""

    def __init__(self, results: Results) -> None:
        self._components, self._cov_type, self._options = (
            results.components,
            results.cov_type,
            results.cov_kwds,
        )

    def _covariance(self) -> Any:
        estimator: Any = find_estimator(self._cov_type, self._options)
        return estimator(self._components, **self._options)

    def __call__(self, contrasts: Array) -> Array:
        return self._covariance().contrast_df(contrasts)

    def joint(self, contrasts: Array) -> float:
        return self._covariance().joint_df(contrasts)


class LostDegrees:
    """Degrees of freedom for multiples of the reported parameters, which is all that is left."""

    def __init__(self, results: Results) -> None:
        self._known, self._df = results._fitted_contrasts(np.eye(len(results._df))), results._df

    def _matches(self, contrasts: Array) -> Array:
        def unit(rows: Array) -> Array:
            lengths = np.linalg.norm(rows, axis=1, keepdims=True)
            return rows / np.where(lengths > 0, lengths, 1.0)

        return np.abs(unit(contrasts) @ unit(self._known).T) > 1 - 1e-14

    def __call__(self, contrasts: Array) -> Array:
        alike = self._matches(contrasts)
        if not alike.any(axis=1).all():
            raise MestError(
                "The degrees of freedom of a new contrast need the model and its rows, which these "
                "results no longer hold. Test it with use_t=False or use_f=False, or fit again."
            )
        return self._df[alike.argmax(axis=1)]

    def or_fewest(self, contrasts: Array) -> Array:
        """For predictions and `transform`, whose errors are exact and which take no `use_t`."""
        alike = self._matches(contrasts)
        if not (is_known := alike.any(axis=1)).all():
            warn(
                "The degrees of freedom of a new contrast need the model and its rows, which these "
                "results no longer hold, so the fewest of any parameter stand in. The standard "
                "errors are exact. Fit again for the exact intervals."
            )
        return np.where(is_known, self._df[alike.argmax(axis=1)], np.fmin.reduce(self._df))

    def joint(self, contrasts: Array) -> float:
        least = float(self(contrasts).min())
        warn(
            "The degrees of freedom of a joint test need the model and its rows, which these "
            "results no longer hold, so the fewest of the single rows stand in. Fit again for the "
            "exact test."
        )
        return least


class LostModel:
    """What loaded results hold in place of a model whose code is not available."""

    nobs = 0
    exog = None
    _partitions = None

    def __init__(self, reason: str, saved: dict[str, Any], rows: Rows, units: Units) -> None:
        self.reason, self._rows, self._units = reason, rows, units
        self.endog_names, self.exog_names = saved["endog_names"], saved["reported"][1]

    def _renamed(self, names: list[str]) -> LostModel:
        other = copy.copy(self)
        other.exog_names = names
        return other

    def _without_data(self) -> LostModel:
        other = copy.copy(self)
        other._rows, other._units = Rows(pd.RangeIndex(0)), Units(pd.RangeIndex(0))
        return other

    def _dependent_covariance(
        self, estimator: Any, components: Components, options: Any, names: Any
    ) -> Any:
        return from_unit_labels(estimator, components, options, self, names)  # type: ignore[arg-type]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or name == "reason":
            raise AttributeError(name)
        raise _MissingModel(f"This needs the model, which is missing because {self.reason}.")


class _MissingModel(MestError, AttributeError):
    pass


def remove_data(results: Results) -> None:
    estimate, old = results._estimate, results.components
    if results._covariance.contrast_df is not None:
        lost = LostDegrees(results)
        results._covariance = replace(results._covariance, contrast_df=lost, joint_df=lost.joint)
    units = UnitSummary(old.n_units, old._units.grouped)
    terms = NoTerms("the data were removed.")
    components = Components(
        old.bread,
        old.meat,
        old._inverse,
        nobs=old.nobs,
        units=units,
        terms=terms,
        stages=[stage._replace(present=None) for stage in old._stages],
        root=old._root,
    )
    components._probed = dict(old._probed)
    details = {name: value for name, value in estimate.details.items() if name != "rows"}
    results._estimate = replace(estimate, components=components, solved=None, details=details)
    results.model = results.model._without_data()
    results.cov_type, results.cov_kwds = _cov_type_name(results), _plain_options(results.cov_kwds)


def _opened(fname: Any, mode: str) -> Any:
    return (
        open(fname, mode) if isinstance(fname, str | os.PathLike) else contextlib.nullcontext(fname)
    )


def save(results: Results, fname: Any, without_rows: bool) -> None:
    if without_rows:
        results = copy.copy(results)
        results.remove_data()
    content = pickle.dumps(results, protocol=4)  # first, so that a failure leaves the file alone
    with _opened(fname, "wb") as file:
        file.write(content)


def load(fname: Any) -> Results:
    """Read results that `save` wrote. The file is a pickle, so load only files that you trust."""
    with _opened(fname, "rb") as file:
        try:
            results = pickle.load(file)
        except (pickle.UnpicklingError, EOFError, ImportError, IndexError, ValueError) as error:
            raise DataError(f"{fname!r} is damaged, or does not hold mest results.") from error
    if not isinstance(results, _results_class("EstimatingEquationResults")):
        raise DataError(f"{fname!r} holds a {type(results).__name__}, not mest results.")
    return results
