"""The rows of a weighted model and of its weight models as one sample, with units that suit all."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from mest._typing import Array
from mest.data.inputs import make_units
from mest.data.rows import Rows
from mest.data.sample import Sample
from mest.exceptions import DataError, listing


class Part(NamedTuple):
    """One model's rows, with its groups and `freq_weights` on them."""

    who: str
    rows: Rows
    groups: pd.Series | None
    counts: Array | None


def positions_of(rows: Rows) -> Array:
    return np.arange(len(rows)) if rows.positions is None else rows.positions


def labelled_like(rows: Rows, other: Rows) -> Rows:
    """Rows of plain arrays go by position, in the other's data or among the rows that it uses."""
    if rows.is_labelled:
        return rows
    if len(rows.source) == len(other.source):
        return Rows(other.source, rows.positions)
    if len(rows.source) == len(other):
        return Rows(other.source, positions_of(other)[positions_of(rows)])
    raise DataError(
        f"Arrays of {len(rows.source):,} rows cannot be matched to {len(other.source):,} others. "
        "Build the model and its weight models on pandas objects that keep their index."
    )


def places_in(known: Rows, rows: Rows) -> Array:
    """Where each of `rows` is among the `known` ones, or -1."""
    if known.source.equals(rows.source):
        places = np.full(len(known.source), -1)
        places[positions_of(known)] = np.arange(len(known))
        return places[positions_of(rows)]
    labels, wanted = known.index, rows.index
    if labels.equals(wanted):
        return np.arange(len(labels))
    if not (labels.is_unique and wanted.is_unique):
        raise DataError(
            "The weights cannot be matched to the model's rows, because the index has duplicate "
            "labels. Call data.reset_index(drop=True) before building any of the models, or choose "
            "rows of the same table with subset=."
        )
    return labels.get_indexer(wanted)


def _union(parts: Sequence[Part]) -> Rows:
    """Within the weighted model's table if that holds them all, since its order may matter."""
    tables = [Rows(p.rows.source, frame=p.rows.frame) for p in (parts[-1], *parts[:-1])]
    whole = tables[0]
    for table in itertools.chain(tables, _merged(tables)):
        found = [places_in(table, part.rows) for part in parts]
        if all((places >= 0).all() for places in found):
            whole = table
            break
    if whole.frame is None:  # so that `cov_kwds` can still name columns
        whole = next(
            (t for t in tables if t.frame is not None and t.source.equals(whole.source)), whole
        )
    used = np.zeros(len(whole.source), dtype=bool)
    used[np.concatenate(found)] = True
    return whole.keep(used, as_missing=False)


def _merged(tables: list[Rows]) -> Iterator[Rows]:
    index = tables[0].source.append([table.source for table in tables[1:]])
    frames = [table.frame for table in tables if table.frame is not None]
    frame, is_first = None, ~index.duplicated()
    if len(frames) == len(tables) and all(f.columns.is_unique for f in frames):
        frame = pd.concat(frames, join="inner")[is_first]
    yield Rows(index[is_first], frame=frame)


def joint_sample(parts: Sequence[Part], asked: Part) -> tuple[Sample, list[Array]]:
    """The sample, and the place of each part's rows in it.

    The weighted model comes last. `asked` has its groups on the rows that it dropped as well.
    """
    rows = _union(parts)
    places = [places_in(rows, part.rows) for part in parts]
    counts = _counts(parts, places, rows.index)
    groupings = [
        (
            part.who,
            _on_union(rows, asked if part is parts[-1] and asked.groups is not None else part),
        )
        for part in (parts[-1], *parts[:-1])
        if part.groups is not None
    ]
    labels = _coarsest(groupings, rows, parts) if groupings else None
    groups = None if labels is None else labels.to_numpy(copy=True)
    return Sample(rows, make_units(labels, counts, rows.index), groups, None, counts), places


def _counts(parts: Sequence[Part], places: Sequence[Array], index: pd.Index) -> Array | None:
    counted = [part for part in parts if part.counts is not None]
    if not counted:
        return None
    advice = "They count identical rows, so give every model the same."
    counts = np.full(len(index), np.nan)
    for part, rows in zip(parts, places):
        if part.counts is None:
            raise DataError(
                f"{part.who.capitalize()} has no freq_weights, but {counted[0].who} has. {advice}"
            )
        if (bad := (counts[rows] != part.counts) & ~np.isnan(counts[rows])).any():
            raise DataError(
                f"The freq_weights of {part.who} differ from those of {counted[0].who} in rows "
                f"{listing(index[rows[bad]])}. {advice}"
            )
        counts[rows] = part.counts
    return counts


def _on_union(rows: Rows, part: Part) -> pd.Series:
    """A part's groups, indexed by the places of the rows for which they are known."""
    assert part.groups is not None
    places = places_in(rows, part.rows)
    return part.groups.set_axis(places)[(places >= 0) & part.groups.notna().to_numpy()]


def _splits(fine: pd.Series, coarse: pd.Series) -> pd.Series:
    """The labels of `fine` whose rows lie in several groups of `coarse`."""
    fine = fine[fine.index.isin(coarse.index)]
    codes, theirs = pd.factorize(fine)[0], pd.factorize(coarse.loc[fine.index])[0]
    group_of = np.empty(len(codes), dtype=int)
    group_of[codes] = theirs
    return fine[group_of[codes] != theirs].drop_duplicates()


def _extended(
    labels: pd.Series, others: Sequence[pd.Series], rows: Rows, parts: Sequence[Part]
) -> pd.Series:
    """With the labels of further rows, from a column that holds the same or from finer groups."""
    for frame, source in ((part.rows.frame, part.rows.source) for part in parts):
        if frame is None or len(labels) == len(rows):
            continue
        places = places_in(Rows(source), rows)
        known = labels[places[labels.index] >= 0]
        new = np.setdiff1d(np.flatnonzero(places >= 0), labels.index)
        for _, column in frame.items() if len(known) and len(new) else ():
            if _holds(column, places[known.index[:50]], known.iloc[:50]) and _holds(
                column, places[known.index], known
            ):
                labels = pd.concat([labels, column.iloc[places[new]].set_axis(new).dropna()])
                break
    for finer in others:
        is_known = finer.index.isin(labels.index)
        if not is_known.all() and not len(_splits(finer, labels)):
            codes, source_of = pd.factorize(finer)[0], np.full(len(finer), -1)
            source_of[codes[is_known]] = finer.index[is_known]
            is_new = ~is_known & (source_of[codes] >= 0)
            found = labels.loc[source_of[codes[is_new]]].set_axis(finer.index[is_new])
            labels = pd.concat([labels, found]) if len(found) else labels
    return labels


def _holds(column: pd.Series, positions: Array, labels: pd.Series) -> bool:
    return np.array_equal(
        column.iloc[positions].to_numpy(object, na_value=None), labels.to_numpy(object)
    )


def _coarsest(
    groupings: list[tuple[str, pd.Series]], rows: Rows, parts: Sequence[Part]
) -> pd.Series:
    """The groups in which those of every model lie whole."""
    given = [labels for _, labels in groupings]
    for (who, labels), (other, theirs) in itertools.combinations(groupings, 2):
        if len(split := _splits(theirs, labels)) and len(_splits(labels, theirs)):
            raise DataError(
                f"The groups of {who} and of {other} conflict: those of the first split "
                f"{listing(split, 4)} of the second, and the reverse. Give both the same groups, "
                "or one of them groups in which the other's lie whole."
            )
    extended = [_extended(labels, given, rows, parts) for labels in given]
    for labels in extended:
        if len(labels) == len(rows) and not any(len(_splits(g, labels)) for g in given):
            return labels.sort_index().reset_index(drop=True)
    who, labels = min(zip((who for who, _ in groupings), extended), key=lambda pair: len(pair[1]))
    unknown = rows.index.delete(labels.index)
    raise DataError(
        f"The groups of {who} are not known for rows {listing(unknown)}, which another of the "
        "models uses. Give the model and all its weight models those groups."
    )
