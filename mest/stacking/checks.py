"""Look at what the users' functions of a solved stack do, for what the sandwich would miss."""

from __future__ import annotations

import inspect
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from types import FunctionType
from typing import Any

import numpy as np

from mest._typing import Array
from mest.exceptions import DataError, listing
from mest.models.gaps import compared_gaps
from mest.stacking.alignment import differs, matching_columns, numeric_columns
from mest.stacking.counterfactuals import refuse_undeclared_offset, unreached
from mest.stacking.prediction import Prediction
from mest.stacking.probing import Recording, record_input
from mest.stacking.ties import ties_units
from mest.stacking.views import Models, ModelView

_GAP_TEST = re.compile(r"isna|isnull|notna|notnull|isfinite")


@dataclass
class Review:
    """What was found.

    Attributes:
        codes: The independent units, or None if the rows are.
        checks_ties: False under a covariance whose dependence is not that of units.
    """

    models: Models
    codes: Array | None
    checks_ties: bool
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        # The columns of the data that hold what a function generates, and whose that is.
        self._copies: dict[Any, tuple[ModelView, str]] = {}
        columns = numeric_columns(self.models.data) if any(self._functions()) else []
        for view, role in self._functions():
            member, values = view._member, view._member.as_given(role, view._input(role))
            for name in matching_columns(values, [(n, member.own_rows(c)) for n, c in columns]):
                if np.ptp(values) > 0:
                    self._copies.setdefault(name, (view, role))

    def _functions(self) -> Iterator[tuple[ModelView, str]]:
        return ((view, role) for view in self.models.values() for role in view._member.functions)

    def of_inputs(self) -> None:
        for view, role in self._functions():
            recording = record_input(view, role)
            who = f"The function for {role} of model {view._member.name!r}"
            self._of_function(who, recording, (view, role))
            self._of_other_fits(view, role, recording)
            rows = len(recording.data)
            scores = (lambda v=view, n=rows: v._psi(n)) if role == "weights" else None
            if self.checks_ties and ties_units(recording, self.codes, scores, role == "weights"):
                self._note_ties(who)

    def of_target(self, recording: Recording) -> None:
        self._of_function("The target", recording, None)
        if self.checks_ties and ties_units(recording, self.codes):
            self._note_ties("The target")
        weights = self.models.weights
        if weights is not None and np.ptp(weights) > 0:
            for name in matching_columns(weights, numeric_columns(recording.data), rescaled=True):
                if (recording.power_of(name) == 1).any():
                    self.warnings.append(
                        f"The target multiplies by {name!r}, but the stack's weights multiply it "
                        "already, so they count twice. Leave them out of the target."
                    )

    def _note_ties(self, who: str) -> None:
        units = "rows" if self.codes is None else "groups"
        self.warnings.append(
            f"{who} ties rows together, but the standard errors take the {units} as independent. "
            "If it works within persons, as a cumulative product does, pass groups= that hold "
            "each whole. If it uses a summary such as a mean, give that an equation of its own."
        )

    def _of_function(self, who: str, recording: Recording, own: Any) -> None:
        for call in recording.calls:
            view = recording.models[call.name]
            prediction = Prediction(view, "mean", call.table, call.keywords)
            self.warnings += prediction.doubts(is_verified=own is not None)
            self.notes += prediction.notes()
            if overrides := prediction.overrides:
                if prediction.takes("offset"):
                    refuse_undeclared_offset(view, self.models, overrides)
                roles = [r for r in prediction.moving if r not in map(repr, overrides)]
                self.warnings += unreached(view, roles, overrides, self.codes)
        for name, (view, role) in self._copies.items():
            is_own = own is not None and (view, role) == own
            if not is_own and recording.is_changed_by({name: recording.data[name] * 1.001}):
                self.warnings.append(
                    f"{who} reads {name!r} from data, where it counts as known, though it is "
                    f"estimated for model {view._member.name!r}. Call its function instead."
                )

    def _of_other_fits(self, view: ModelView, role: str, recording: Recording) -> None:
        for name in (name for name, owner in self._copies.items() if owner == (view, role)):
            for other in (other._member for other in self.models.values()):
                is_apart = other is not view._member and other.name not in recording.reads
                if is_apart and other.reads(name) and not _declares(self.models[other.name], name):
                    self.warnings.append(
                        f"Model {other.name!r} takes {name!r} as known, though it is estimated for "
                        f"model {view._member.name!r}. Give it to depends for both."
                    )


def _declares(view: ModelView, name: Any) -> bool:
    member = view._member
    shift = member.shifts.get("offset")
    is_offset = shift is not None and shift.reads(name) and "offset" in member.functions
    column = member.own_rows(view._earlier.data[name].to_numpy())
    return is_offset or any(
        not differs(member.as_given(role, view._input(role)), column).any()
        for role in member.functions
    )


def _own_functions(target: Callable[..., Any]) -> list[FunctionType]:
    """The target and the functions of its module that it names."""
    found = [f for f in (getattr(target, "func", target),) if isinstance(f, FunctionType)]
    for func in found:
        named = inspect.getclosurevars(func)
        found += [
            other
            for other in (*named.nonlocals.values(), *named.globals.values())
            if isinstance(other, FunctionType) and other not in found
            if other.__module__ == func.__module__
        ]
    return found


def _tests_for_gaps(func: FunctionType, name: Any) -> bool:
    """Whether the code asks where a column is missing, and so may mean a gap to be False."""
    try:
        lines = inspect.getsource(func).splitlines()
    except OSError:
        return any(map(_GAP_TEST.search, func.__code__.co_names))
    word = "" if name is None else rf"(?<!\w){re.escape(str(name))}(?!\w)"
    return any(_GAP_TEST.search(line) and re.search(word, line) for line in lines)


def refuse_compared_gaps(recording: Recording, target: Callable[..., Any]) -> None:
    """NaN compares as False, whether it is in the data or is a prediction for a row with a gap."""
    data = recording.data
    unique = data.loc[:, ~data.columns.duplicated(keep=False) & (data.dtypes == np.float64)]
    columns: dict[Any, Array] = {
        ("data", name): unique[name].to_numpy() for name in unique.columns[unique.isna().any()]
    }
    for number, call in enumerate(recording.calls):
        if len(call.values) == len(data):
            columns["call", number] = np.asarray(call.values)

    def psi_with(filled: dict[Any, Array]) -> Array:
        table = recording.with_columns({n: v for (kind, n), v in filled.items() if kind == "data"})
        result = recording.replay(table, lambda j, values: filled.get(("call", j), values))
        return np.full_like(recording.result, np.nan) if result is None else result

    while found := compared_gaps(columns, psi_with):
        (kind, name), rows = found
        column = name if kind == "data" else None
        if not any(_tests_for_gaps(func, column) for func in _own_functions(target)):
            what = (
                f"values of {name!r}"
                if kind == "data"
                else f"predictions of model {recording.calls[name].name!r}"
            )
            raise DataError(
                f"The target compares the missing {what} as if they were numbers, in rows "
                f"{listing(data.index[rows])}. Drop those rows from data or mask them with "
                "np.where, or pass missing='none' if that is meant."
            )
        del columns[kind, name]
