"""Find each fit's rows in the data, and prove the match from the values."""

from collections.abc import Collection, Hashable

import numpy as np
import pandas as pd

from mest._typing import Array
from mest.data.columns import as_floats, holds_numbers
from mest.data.factors import Factor
from mest.data.formula import parse
from mest.exceptions import DataError, listing
from mest.stacking.fitted import Fitted
from mest.stacking.recipes import Namespace

_ADVICE = (
    "Either data was edited since the fit, or the fit was made on a subset whose index was "
    "reset. Fit the model on data or on rows selected from it, keeping their labels."
)


def differs(first: Array, second: Array) -> Array:
    """Which rows disagree beyond single-precision rounding."""
    first, second = (np.asarray(a, dtype=float).reshape(len(a), -1) for a in (first, second))
    with np.errstate(invalid="ignore"):
        size = np.abs(second) + np.nan_to_num(np.abs(second)).mean(axis=0)
        is_close = (np.abs(first - second) <= 1e-6 * size) | (first == second)
        return ~(is_close | (np.isnan(first) & np.isnan(second))).all(axis=1)


def proportional(first: Array, second: Array) -> bool:
    """Whether one is a multiple of the other, and neither is zero."""
    with np.errstate(all="ignore"):
        factor = (first @ second) / (first @ first)
    return bool(np.isfinite(factor) and factor != 0) and not differs(first * factor, second).any()


def is_function_of(values: Array, other: Array, turns: int = 3) -> bool:
    """Whether `values` lie on a curve in `other` with few turns, at too many points for chance."""
    known = np.isfinite(values + other)
    order = np.argsort(other[known], kind="stable")
    x, y = other[known][order], values[known][order]
    if len(x) < 20:
        return False
    rises, tolerance = np.diff(y), 1e-9 * np.abs(y).mean()
    is_tied = np.diff(x) <= 1e-13 * np.abs(x).mean()
    signs = np.sign(rises[np.abs(rises) > tolerance])
    is_single_valued = not (np.abs(rises[is_tied]) > tolerance).any()
    return is_single_valued and len(signs) >= 19 and int(np.count_nonzero(np.diff(signs))) <= turns


def columns_differ(first: pd.Series, second: pd.Series) -> Array:
    if holds_numbers(first) and holds_numbers(second):
        if first.isna().all():
            return second.notna().to_numpy()
        return differs(as_floats(second, "data"), as_floats(first, "data"))
    left, right = (column.to_numpy(object, na_value=None) for column in (first, second))
    return left != right


def mismatch(name: str, what: str, labels: pd.Index) -> DataError:
    return DataError(
        f"Model {name!r} does not match data: {what} differs in rows {listing(labels)}. {_ADVICE}"
    )


def data_from_fits(fits: dict[str, Fitted]) -> pd.DataFrame:
    """The union of the fits' own rows, which must agree where they meet."""
    sizes = {fitted.problem.sample.nobs for fitted in fits.values()}
    if any(fitted.labels is None for fitted in fits.values()) and len(sizes) > 1:
        raise DataError(
            "Fits made on arrays of different lengths cannot be aligned. Fit them on pandas "
            "objects that keep their index."
        )
    labelled = [fitted.labels for fitted in fits.values() if fitted.labels is not None]
    index = labelled[0] if labelled else pd.RangeIndex(min(sizes))
    for labels in labelled:
        if not labels.equals(index):
            index = index.append(labels[~labels.isin(index)])
    columns: dict[Hashable, pd.Series] = {}
    filled: dict[Hashable, Array] = {}
    for name, fitted in fits.items():
        table = fitted.frame
        if table is None:
            table = pd.DataFrame({label: c for label, c in fitted.columns if label is not None})
        positions = locate(name, fitted, index)
        rows = np.arange(len(index)) if positions is None else positions
        for label, column in table.loc[:, ~table.columns.duplicated()].items():
            column = column.set_axis(rows)
            if label in columns:
                earlier, shared = columns[label], filled[label][rows]
                pair = earlier.loc[rows[shared]], column[shared]
                clash = columns_differ(*pair) if shared.any() else shared
                if clash.any():
                    raise DataError(
                        f"Model {name!r} and an earlier one disagree on {label!r} in rows "
                        f"{listing(index[rows[shared][clash]])}, so their labels do not name the "
                        "same rows. Keep the original index in subsets, and pass data=."
                    )
                column = earlier if shared.all() else pd.concat([earlier, column[~shared]])
            columns[label] = column
            filled.setdefault(label, np.zeros(len(index), dtype=bool))[rows] = True
    return pd.DataFrame(columns, index=pd.RangeIndex(len(index))).set_axis(index)


def locate(name: str, fitted: Fitted, index: pd.Index) -> Array | None:
    """The positions of a fit's rows in the data, or None if they are all of them, in order."""
    labels, nobs = fitted.labels, fitted.problem.sample.nobs
    if fitted.placement is not None:
        source, positions = fitted.placement
        if source.equals(index) or (labels is None and len(source) == len(index)):
            return positions
    if labels is None:
        if nobs == len(index):
            return None
        raise DataError(
            f"Model {name!r} was fitted to arrays of {nobs:,} rows, which cannot be "
            f"matched to the {len(index):,} rows of data. Fit it on pandas objects that keep "
            "their index."
        )
    if labels.equals(index):
        return None
    if not (index.is_unique and labels.is_unique):
        raise DataError(
            f"Model {name!r} cannot be aligned, because the index has duplicate labels. "
            "Call data.reset_index(drop=True) before fitting the models."
        )
    positions = index.get_indexer(labels)
    if (positions < 0).any():
        raise DataError(
            f"Model {name!r} was fitted to rows that data lacks: {listing(labels[positions < 0])}."
        )
    return positions


def verify_outcome(
    name: str, fitted: Fitted, rows: pd.DataFrame, namespace: Namespace, generated: Collection[str]
) -> None:
    """Compare the left of a statsmodels formula, evaluated on `rows`, with what the fit holds."""
    assert fitted.formula is not None and fitted.outcome is not None
    held = fitted.outcome.reshape(len(rows), -1)
    try:
        terms = parse(fitted.formula.partition("~")[0] + "~ 1")[0]
        factors = [Factor(code, rows.columns, namespace) for term in terms for code in term]
        values = [factor.evaluate(rows) for factor in factors if not factor.transforms]
    except DataError:
        values = []
    numbers = [value.numbers for value in values if value.numbers is not None]
    if len(values) == 1 and not numbers:
        # Labels may have been recoded, so ask only that equal ones stayed equal.
        theirs = pd.Series(held.argmax(axis=1) if held.shape[1] > 1 else held[:, 0])
        bad = (theirs != theirs.groupby(values[0].codes).transform("first")).to_numpy()
    elif sum(part.shape[1] for part in numbers) == held.shape[1]:
        bad = differs(np.column_stack(numbers), held)
    else:
        verify_frame(name, fitted, rows, generated)
        return
    if bad.any() and any(column in generated for f in factors for column in f.columns.values()):
        raise DataError(
            f"The functions given to depends do not reproduce the outcome of model {name!r} in "
            f"rows {listing(rows.index[bad])}."
        )
    if bad.any():
        raise mismatch(name, "the outcome", rows.index[bad])


def shared_columns(first: pd.DataFrame, second: pd.DataFrame) -> pd.Index:
    """The labels that each has just once."""
    left, right = (table.columns.drop_duplicates(keep=False) for table in (first, second))
    return left.intersection(right)


def verify_frame(name: str, fitted: Fitted, rows: pd.DataFrame, generated: Collection[str]) -> None:
    """Compare the columns that the fit's own table shares with the data."""
    if fitted.frame is None:
        return
    for label in shared_columns(fitted.frame, rows):
        if label in generated or (fitted.formula is not None and str(label) not in fitted.formula):
            continue
        if (bad := columns_differ(fitted.frame[label], rows[label])).any():
            raise mismatch(name, repr(label), rows.index[bad])


def matching_columns(
    values: Array, columns: list[tuple[Hashable, Array]], rescaled: bool = False
) -> list[Hashable]:
    """The names of the columns that hold these values, or with `rescaled` a multiple of them."""

    def matches(column: Array, rows: slice) -> bool:
        if rescaled:
            return not values[rows].any() or proportional(column[rows], values[rows])
        return not differs(column[rows], values[rows]).any()

    return [n for n, c in columns if matches(c, slice(200)) and matches(c, slice(None))]


def numeric_columns(rows: pd.DataFrame) -> list[tuple[Hashable, Array]]:
    unique = rows.loc[:, ~rows.columns.duplicated(keep=False)]
    return [(n, as_floats(c, "data")) for n, c in unique.items() if c.dtype.kind in "biuf"]


def trace_columns(name: str, fitted: Fitted, rows: pd.DataFrame, n: int) -> list[list[Hashable]]:
    """For each outcome and regressor of an array fit, the columns of the data that it is."""
    available = dict(numeric_columns(rows))
    by_label = {str(label): label for label in available}
    sources = []
    for label, values in fitted.columns:
        source = by_label.get(str(label)) if isinstance(label, str) else None
        if source is not None and (bad := differs(available[source], values)).any():
            advice = " If the fit holds a transformed copy of it, give that another name."
            raise DataError(f"{mismatch(name, repr(label), rows.index[bad])}{advice}")
        found = [] if source is None else [source]
        if not found and np.ptp(values) > 0:
            total, slack = values.sum(), 1e-7 * np.abs(values).sum()
            alike = [c for c, v in available.items() if np.isclose(v.sum(), total, 1e-7, slack)]
            found = [c for c in alike if not differs(available[c], values).any()]
            shuffled = [
                c for c in alike if not differs(np.sort(available[c]), np.sort(values)).any()
            ]
            if not found and shuffled and len(np.unique(values)) > 10:
                raise DataError(
                    f"Model {name!r} holds the values of {shuffled[0]!r} in another order than "
                    f"data. {_ADVICE}"
                )
        sources.append(found)
    looks_reset = fitted.labels is not None and fitted.labels.equals(pd.RangeIndex(len(rows)))
    if looks_reset and len(rows) < n and not any(sources):
        raise DataError(
            f"The rows of model {name!r} cannot be verified: its labels run from 0 as if reset, "
            "and none of its columns is in data. Add one to data, or fit it with a formula."
        )
    return sources
