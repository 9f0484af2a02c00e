"""The checks of times and events that the models of time to event share."""

import numpy as np
import pandas as pd

from mest._typing import Array, Raw
from mest.binding.problem import ModelProblem
from mest.data.columns import as_floats
from mest.exceptions import DataError, listing

_ROUNDING = 1e-11


def without_rounding(*times: Array) -> list[Array]:
    """With values such as 0.1 + 0.2 and 0.3 made equal, since ties decide who is at risk."""
    distinct, places = np.unique(np.concatenate(times), return_inverse=True)
    is_new = np.diff(distinct, prepend=-np.inf) > _ROUNDING * np.abs(distinct)
    merged = distinct[is_new][np.cumsum(is_new) - 1][places]
    return np.split(merged, np.cumsum([len(part) for part in times])[:-1])


def _refuse(problem: ModelProblem, bad: Array, what: str, remedy: str) -> None:
    if bad.any():
        raise DataError(f"{what} in rows {listing(problem.sample.rows.index[bad])}. {remedy}")


def read_spells(problem: ModelProblem) -> tuple[Array, Array | None]:
    """The model's `endog` and `entry`, checked. A row is at risk in (entry, time]."""
    time, name = problem.endog, problem.model.endog_names
    if time.ndim != 1:
        raise DataError(
            f"{problem.name} takes one column of times, not {listing(name)}. Give the events as "
            "status= and any start times as entry=."
        )
    entry, origin = problem.numeric_column("entry"), "Count time from an origin that precedes them."
    _refuse(problem, np.isnan(time), f"The time {name!r} is missing", "Pass missing='drop'.")
    _refuse(problem, time < 0, f"The time {name!r} is negative", origin)
    if entry is not None:
        _refuse(problem, np.isnan(entry), "entry is missing", "Pass missing='drop'.")
        _refuse(problem, entry < 0, "entry is negative", origin)
        _refuse(
            problem,
            time - entry <= _ROUNDING * time,
            f"entry is not before the time {name!r}",
            "A row is at risk after its entry, up to and including its time. Drop such rows, or "
            "give an event on the day of entry a slightly later time.",
        )
    return time, entry


def read_status(problem: ModelProblem, remedy: str = "") -> Array:
    """Whether each row ends in an event. `remedy` is added to the error for other values."""
    status = _status(problem)
    if (other := ~status.isin([0, 1])).any():
        found = status.drop_duplicates().tolist()
        event = max(found, key=str)
        advice = f"Say which value is the event, as in status=data[column] == {event!r}."
        if set(found) == {1, 2}:
            advice = "If 1 is censored and 2 an event, subtract 1, as in status=data[column] - 1."
        raise DataError(
            f"status must be 1 for an event and 0 for a censored row, but holds {listing(found)}, "
            f"as in rows {listing(problem.sample.rows.index[other.to_numpy()], 4)}. "
            f"{advice}{remedy}"
        )
    events = (status == 1).to_numpy()
    if not _counted(problem, events):
        raise DataError(
            "There are no events: status is 0 in every row that counts. It must be 1 for an event."
        )
    return events


def read_causes(problem: ModelProblem, cause: Raw) -> tuple[Array, Array]:
    """Whether each row ends in any event, and whether in one of `cause`."""
    status = _status(problem)
    found, censored = status.drop_duplicates().tolist(), status.isin([0, "0"]).to_numpy()
    if np.ndim(cause) or cause in (0, "0"):
        raise DataError(
            f"cause must be one value of status other than 0, which is censoring, not {cause!r}."
        )
    if status.dtype.kind == "f":
        odd = ~((status >= 0) & (status == status.round())).to_numpy()
        _refuse(problem, odd, "status is neither 0 nor a cause", "Number the causes 1, 2, ….")
    elif not censored.any():
        # A label such as "censored" would pass for a competing event.
        raise DataError(
            f"status must be 0 for a censored row, but holds only {listing(found)}. Replace the "
            "label for censoring with 0. If no row is censored, number the causes 1, 2, …."
        )
    if not _counted(problem, own := (status == cause).to_numpy()):
        raise DataError(
            f"There are no events of cause {cause!r} in the rows that count. status holds "
            f"{listing(found)}."
        )
    return ~censored, own


def _status(problem: ModelProblem) -> pd.Series:
    if (status := problem.model.status) is None:
        raise DataError(f"{problem.name} needs status, which is 0 for a censored row.")
    values = problem.numeric_column("status") if status.dtype.kind == "f" else status
    return pd.Series(values.copy())  # older pandas cannot compare read-only objects


def _counted(problem: ModelProblem, rows: Array) -> bool:
    return bool((problem.sample.row_weights[rows] != 0).any())


def read_times(times: Raw) -> Array:
    """The times that were asked for, in their order."""
    if times is None or isinstance(times, str) or np.ndim(times) > 1 or not np.size(times):
        raise DataError(f"times must be the times to report, such as [1, 5], not {times!r}.")
    values = as_floats(times if np.ndim(times) else [times], "times").ravel()
    if (bad := ~(np.isfinite(values) & (values >= 0))).any():
        raise DataError(f"times must be finite and not negative, but hold {listing(values[bad])}.")
    if (again := pd.Index(without_rounding(values)[0]).duplicated()).any():
        raise DataError(f"times repeats {listing(values[again])}. Give each time once.")
    return values


def refuse_beyond(times: Array, last: float, where: str = "") -> None:
    """`last` is the longest follow-up among the rows that count; `where` is as " for arm=1"."""
    if (beyond := times > last * (1 + _ROUNDING)).any():
        raise DataError(
            f"Follow-up{where} ends at {last:.12g}, so the data say nothing of times "
            f"{listing(times[beyond])}. Choose times of at most {last:.12g}"
            + (", or merge those rows with others." if where else ".")
        )
