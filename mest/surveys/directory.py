"""The design of a Dask DataFrame, from one pass that lists its strata and PSUs."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from mest._typing import Array, Raw
from mest.data.columns import get_column
from mest.data.rows import Rows
from mest.data.survey import Directory, SurveyDesign
from mest.exceptions import DataError, listing
from mest.surveys import reading

KEYS = ["strata", "psu"]


def cell_labels(rows: Rows, columns: Mapping[str, str]) -> pd.DataFrame:
    """Each row's stratum and PSU, as plain values that mean the same in every partition."""
    labels = {
        role: reading.read_labels(rows, columns[role], role).to_numpy()
        if role in columns
        else np.zeros(len(rows), dtype=int)
        for role in KEYS
    }
    return pd.DataFrame(labels)


def find_cells(directory: Directory, labels: pd.DataFrame) -> Array:
    known = pd.MultiIndex.from_frame(directory.cells[KEYS])
    found = known.get_indexer(pd.MultiIndex.from_frame(labels))
    if (found < 0).any():
        unknown = labels[found < 0].drop_duplicates()[[k for k in KEYS if k in directory.columns]]
        raise DataError(
            "The model has rows in strata or PSUs that the survey design lacks: "
            f"{listing(unknown.to_dict('records'), 3)}. Make the Survey of the whole sample."
        )
    return found


def _tally(frame: pd.DataFrame, columns: Mapping[str, str]) -> pd.DataFrame | None:
    if not len(frame):
        return None
    rows = Rows(frame.index, frame=frame)
    weights = reading.read_weights(rows, columns["weights"]) if "weights" in columns else 1.0
    fpc = reading.numbers(rows, columns["fpc"], "fpc") if "fpc" in columns else 0.0
    table = cell_labels(rows, columns).assign(rows=1, weight=weights, low=fpc, high=fpc)
    return _merged(table, sort=False)


def _merged(table: pd.DataFrame, sort: bool) -> pd.DataFrame:
    rules = {"rows": "sum", "weight": "sum", "low": "min", "high": "max"}
    return table.groupby(KEYS, sort=sort, as_index=False).agg(rules)


def read_directory(
    data: Raw, given: Mapping[str, Raw], lonely: str
) -> tuple[SurveyDesign, pd.Index | None]:
    """The design, and the labels of its strata."""
    import dask

    columns = {role: name for role, name in given.items() if name is not None}
    if not hasattr(data, "columns") or not all(isinstance(n, str) for n in columns.values()):
        raise DataError("On Dask, a Survey takes a DataFrame and the names of its columns.")
    if "fpc" in columns and "weights" not in columns:
        raise DataError("On Dask, fpc does not imply the weights. Pass weights= too.")
    for name in columns.values():
        get_column(pd.DataFrame(columns=data.columns), name)
    parts = data[list(dict.fromkeys(columns.values())) or list(data.columns[:1])].to_delayed()
    tallies = dask.compute(*(dask.delayed(_tally)(part, columns) for part in parts))
    if all(tally is None for tally in tallies):
        raise DataError("The data have no rows.")
    cells = _merged(pd.concat(tallies), sort=True)
    strata, labels = reading.coded(cells["strata"], "strata")
    reading.coded(cells["psu"], "psu")  # to warn of labels that look alike
    names, is_clustered = labels if "strata" in columns else None, "psu" in columns
    sizes = np.bincount(strata) if is_clustered else cells["rows"].to_numpy()
    fpc = np.append(cells["low"], cells["high"])
    design = SurveyDesign(
        strata=strata,
        sizes=sizes,
        fractions=reading.sampling_fractions(fpc, np.tile(strata, 2), sizes, names),
        is_clustered=is_clustered,
        lonely=lonely,
        directory=Directory(
            {role: name for role, name in columns.items() if role != "fpc"},
            cells[[*KEYS, "rows", "weight"]],
        ),
    )
    return design, names
