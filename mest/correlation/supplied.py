"""The `cov_struct` and `dep_data` that a GEE was given, as private copies that follow its rows."""

from __future__ import annotations

import contextlib
import copy
from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd

from mest._typing import Array, Raw
from mest.correlation.nesting import determines
from mest.data import formula
from mest.data.columns import as_frame, factorize, to_pandas
from mest.data.factors import Factor
from mest.data.labels import warn_about_near_duplicates
from mest.data.rows import Rows, take_rows
from mest.exceptions import DataError, warn

# One of statsmodels', which is untyped, or a user's subclass of one.
CovStruct: TypeAlias = Raw

_MODULE = "statsmodels.genmod.cov_struct"
_METHODS = (
    *("initialize", "update", "covariance_matrix", "covariance_matrix_solve"),
    *("_update_grid", "_update_nogrid", "update_grid", "update_nogrid", "covariance_matrix_grid"),
)
# What `initialize` and `update` work out from the last model's rows.
_DERIVED = ("designx_u", "designx_s", "designx_v", "ilabels", "id_matrix")


def own_cov_struct(cov_struct: Raw) -> tuple[CovStruct, bool]:
    """A private copy of the structure, and whether it stands for a fixed matrix."""
    from statsmodels.genmod import cov_struct as kinds

    if isinstance(cov_struct, np.ndarray | pd.DataFrame | list):
        fixed = kinds.Unstructured()
        is_labelled = isinstance(cov_struct, pd.DataFrame)
        fixed.dep_params = cov_struct.astype(float) if is_labelled else np.array(cov_struct, float)  # type: ignore[union-attr]
        return fixed, True
    if cov_struct is not None and not isinstance(cov_struct, kinds.CovStruct):
        raise DataError(
            "cov_struct must be an instance such as sm.cov_struct.Exchangeable(), with brackets, "
            f"or a correlation matrix, not {cov_struct!r}."
        )
    if isinstance(cov_struct, kinds.CategoricalCovStruct):
        raise DataError(
            f"{type(cov_struct).__name__} is for ordinal and nominal outcomes, which GEE does not "
            "take. For a binary outcome use Exchangeable."
        )
    return kinds.Independence() if cov_struct is None else detached(cov_struct), False


def is_a(struct: CovStruct, *names: str) -> bool:
    return any(cls.__name__ in names and cls.__module__ == _MODULE for cls in type(struct).__mro__)


def is_usual(struct: CovStruct, method: str) -> bool:
    """Whether a method is statsmodels', not a subclass's or an edit."""
    found = getattr(struct, method, None)
    return method not in vars(struct) and (found is None or found.__module__ == _MODULE)


def has_usual_methods(struct: CovStruct) -> bool:
    return all(is_usual(struct, method) for method in _METHODS)


def usual_name(struct: CovStruct) -> str:
    """The name of the statsmodels class that this acts just like, also as a subclass, or ""."""
    names = (cls.__name__ for cls in type(struct).__mro__ if cls.__module__ == _MODULE)
    return next(names, "") if has_usual_methods(struct) else ""


def absolute_distance(first: Array, second: Array) -> float:
    return np.abs(first - second).sum()


def detached(cov_struct: CovStruct) -> CovStruct:
    """A deep copy that leaves behind whichever model the structure was last used in."""
    attached = getattr(cov_struct, "model", None)
    struct = copy.deepcopy(cov_struct, {} if attached is None else {id(attached): None})
    # The default distance of Autoregressive is a local function, which could not be saved.
    distance = getattr(struct, "dist_func", None)
    if getattr(distance, "__qualname__", "").startswith("Autoregressive."):
        struct.dist_func = absolute_distance
    if getattr(struct, "designx", None) is not None:  # distances within the last model's clusters
        struct.designx = None
    for name in _DERIVED if is_a(struct, "Nested") else ():
        vars(struct).pop(name, None)
    if is_a(struct, "Equivalence") and hasattr(struct, "labels"):
        vars(struct).pop("pairs", None)
    elif is_a(struct, "Equivalence") and attached is not None:
        # A fit renumbers the pairs within their clusters.
        struct.pairs = {
            group: {name: (rows[a], rows[b]) for name, (a, b) in struct.pairs[group].items()}
            for group, rows in attached.group_indices.items()
        }
    return struct


def on_rows(struct: CovStruct, positions: Array, n: int) -> CovStruct:
    """The structure for some of `n` rows: whatever it holds for each of them is taken along."""
    taken = copy.copy(struct)
    for name, value in vars(struct).items():
        is_table = isinstance(value, np.ndarray | pd.Series | pd.DataFrame)
        shape = value.shape if is_table else (len(value),) if isinstance(value, list) else ()
        if shape[:1] == (n,) and name not in ("dep_params", "cov_adjust"):
            value = take_rows(value, positions)
            setattr(taken, name, take_rows(value.T, positions).T if shape == (n, n) else value)
    if is_a(struct, "Equivalence") and hasattr(struct, "pairs"):
        taken.pairs = _pairs_on_rows(struct.pairs, positions, n)
    return taken


def _by_index(struct: CovStruct, rows: Rows) -> CovStruct:
    """The structure with each Series or table that has the data's row labels in their order."""
    ordered = copy.copy(struct)
    for name, value in vars(struct).items() if rows.is_labelled else ():
        if isinstance(value, pd.Series | pd.DataFrame) and name != "dep_params":
            index = value.index
            if len(index) == len(rows.source) and index.is_unique and rows.source.isin(index).all():
                is_square = value.ndim == 2 and value.columns.equals(index)
                value = value.loc[rows.source]
                setattr(ordered, name, value[rows.source] if is_square else value)
    return ordered


def warn_about_reordered_labels(struct: CovStruct, frame: pd.DataFrame | None) -> None:
    """`Equivalence` drops the index of its labels, so only the data can show that it differed.

    Labels nearly always follow from a column, such as the visit. The sign of a mistake is that
    they do so in the order of the index, and in that of the rows not, or from a finer column.
    """
    labels = getattr(struct, "labels", None) if is_a(struct, "Equivalence") else None
    if frame is None or not isinstance(labels, np.ndarray) or labels.shape != (len(frame),):
        return
    if frame.index.is_monotonic_increasing or not frame.index.is_unique:
        return
    as_given = pd.factorize(labels)[0]
    by_index = as_given[np.argsort(factorize(frame.index.to_series())[0]).argsort()]
    columns = {}
    for name, column in frame.items():
        with contextlib.suppress(TypeError):  # lists or arrays
            columns[name] = pd.factorize(column)[0]

    def simplest(labels: Array) -> tuple[float, Raw]:
        """The fewest values of any column that the labels follow from, and its name."""
        found = [(c.max(), name) for name, c in columns.items() if determines(c, labels)]
        return min([(len(frame) / 4, None), *found], key=lambda pair: pair[0])

    count, followed = simplest(by_index)
    if count < simplest(as_given)[0]:
        warn(
            "Equivalence keeps its labels without their index, so they are matched to the rows by "
            f"position. They seem to be in another order: by index they would follow "
            f"{followed!r}. Pass labels=labels.loc[data.index]."
        )


def on_used_rows(struct: CovStruct, rows: Rows) -> CovStruct:
    """The structure for the rows in use, whether it was made for those, the subset or the data."""
    struct = _by_index(struct, rows)
    if rows.positions is None:
        return struct
    if rows.subset is not None and len(rows) < len(rows.subset) < len(rows.source):
        struct = on_rows(struct, np.searchsorted(rows.subset, rows.positions), len(rows.subset))
    return on_rows(struct, rows.positions, len(rows.source))


def _pairs_on_rows(pairs: Mapping[Raw, Raw], positions: Array, n: int) -> Mapping[Raw, Raw]:
    if not len(positions):
        return {}
    if len(np.unique(positions)) < len(positions):
        raise DataError("The pairs of Equivalence cannot follow freq_weights. Give it labels.")
    last = max(np.max(both, initial=0) for classes in pairs.values() for both in classes.values())
    # Each row is paired with itself, so the last one tells which rows were counted.
    if last < len(positions) or last >= n:
        return pairs
    place = np.full(n, -1)
    place[positions] = np.arange(len(positions))
    taken: dict[Raw, Raw] = {}
    for group, classes in pairs.items():
        for name, both in classes.items():
            moved = place[np.asarray(both, dtype=int)]
            if (kept := (moved >= 0).all(axis=0)).any():
                taken.setdefault(group, {})[name] = tuple(moved[:, kept])
    return taken


def nests_as_numbers(dep_data: Raw) -> Raw:
    """`Nested` only asks which labels are equal, so labels of any type can be codes."""
    dep_data = to_pandas(dep_data)
    if dep_data is None or isinstance(dep_data, str):
        return dep_data
    table = pd.DataFrame(dep_data).copy(deep=False)
    for j, name in enumerate(table.columns):
        codes, distinct = factorize(table.iloc[:, j])
        warn_about_near_duplicates(distinct, f"{name!r} in dep_data")
        table.isetitem(j, np.where(codes < 0, np.nan, codes))
    is_labelled = isinstance(dep_data, pd.Series | pd.DataFrame)
    return table if is_labelled else table.to_numpy()


def dep_data_from(given: Raw, data: Raw, struct: CovStruct, namespace: Mapping[str, Raw]) -> Raw:
    """`dep_data` as `from_formula` takes it: also a list of columns, or the right of a formula."""
    is_list = isinstance(given, list | tuple) and all(isinstance(name, str) for name in given)
    if not is_list and not isinstance(given, str):
        return given
    frame = as_frame(data)
    if is_list and len(given) == len(frame) and given[0] not in frame:
        return given
    if is_list:
        return pd.concat(
            [Rows(frame.index, frame=frame).select(n, "dep_data") for n in given], axis=1
        )
    if given in frame.columns or given in frame.index.names:
        return given
    terms = formula.parse(given)[1]
    if not is_a(struct, "Nested"):
        bound = formula.Formulas.bind({}, {"dep_data": terms}, frame.columns, namespace)
        built = formula.build(
            bound, Rows(pd.RangeIndex(len(frame)), frame=frame.reset_index(drop=True)), {}, "drop"
        )
        table = pd.DataFrame(built.tables["dep_data"]).reindex(range(len(frame)))
        return table.set_axis(frame.index)
    # A term is one level of nesting, not a run of dummies, and an intercept is no level.
    nests = {}
    for term in filter(None, terms):
        factors = [Factor(code, frame.columns, namespace) for code in term]
        values = [factor.evaluate(frame, categorical=True) for factor in factors]
        for factor, value in zip(factors, values):
            warn_about_near_duplicates(value.levels, f"{factor.name!r} in dep_data")
        parts = np.column_stack([v.numbers if v.codes is None else v.codes for v in values])  # type: ignore[misc]
        codes = np.unique(parts, axis=0, return_inverse=True)[1].ravel()
        nests[":".join(term)] = np.where(np.any([v.missing() for v in values], 0), np.nan, codes)
    return pd.DataFrame(nests, frame.index) if nests else None
