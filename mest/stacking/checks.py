"""Look at what the users' functions of a solved stack do, for what the sandwich would miss."""

import inspect
import re
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from types import FunctionType
from typing import cast

import numpy as np

from mest._typing import Array, Raw
from mest.data.survey import Placement
from mest.exceptions import DataError, listing
from mest.fitting.gaps import compared_gaps
from mest.stacking import undeclared
from mest.stacking.alignment import matching_columns, numeric_columns
from mest.stacking.counterfactuals import Counterfactual
from mest.stacking.origins import Origins
from mest.stacking.probing import Recording, record_input
from mest.stacking.ties import ties_units
from mest.stacking.world import World

_GAP_TEST = re.compile(r"isna|isnull|notna|notnull|isfinite")
# By ("data", a column's label) or ("call", the number of a prediction).
_Columns = dict[Hashable, Array]


@dataclass
class Review:
    """What was found.

    Attributes:
        codes: The independent units, or None if the rows are.
        checks_ties: False under a covariance whose dependence is not that of units.
    """

    world: World
    codes: Array | None
    checks_ties: bool
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._origins = Origins(self.world)
        self._read: set[str] = set()

    def of_inputs(self) -> None:
        for state in self.world.values():
            if len(self.world) > 1:
                self.warnings += undeclared.in_fit(state.member, self._origins)
            for role, func in state.member.functions.items():
                recording = record_input(state, role)
                who = state.member.who(role)
                if recording.reads:  # otherwise it was reported when the stack was built
                    self.warnings += undeclared.in_function(who, func, recording, self._origins)
                self._of_predictions(recording, is_target=False)
                scores = state.psi if role == "weights" else None
                if self.checks_ties and ties_units(recording, self.codes, scores, bool(scores)):
                    self._note_ties(who)

    def of_models(self, has_target: bool) -> None:
        """Say which models stand apart, where that may be meant and so gets no warning."""
        members = [state.member for state in self.world.values()]
        if has_target or any(member.functions for member in members):
            sources = members if has_target else [m for m in members[:-1] if not m.functions]
            if unread := [member.name for member in sources if member.name not in self._read]:
                self.notes.append(
                    f"Nothing reads {listing(unread)} through models[...], so no other standard "
                    "error allows for those estimates."
                )
        is_weighted = (m.weights is not None and np.ptp(m.weights) > 0 for m in members)
        if has_target and self.world.weights is None and all(is_weighted):
            self.notes.append(
                "Every model has weights, but the target has none. To weight it too, pass weights= "
                "to stack."
            )

    def of_target(
        self, target: Callable[..., Raw], recording: Recording, survey: Placement | None
    ) -> None:
        self.warnings += undeclared.in_function("The target", target, recording, self._origins)
        self._of_predictions(recording, is_target=True)
        if self.checks_ties and ties_units(recording, self.codes):
            self._note_ties("The target")
        for weights in (self.world.weights, *(survey.weights_at_each_step if survey else ())):
            if weights is None or np.ptp(weights) == 0:
                continue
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

    def _of_predictions(self, recording: Recording, is_target: bool) -> None:
        self._read |= recording.reads
        for call in recording.calls:
            asked = Counterfactual(recording.world[call.name], call, self._origins, self.codes)
            self.warnings += asked.of_table() if is_target else ()
            self.warnings += asked.doubts(self.world)
            self.notes += asked.notes()


def _own_functions(target: Callable[..., Raw]) -> list[FunctionType]:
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


def _tests_for_gaps(func: FunctionType, name: Hashable) -> bool:
    """Whether the code asks where a column is missing, and so may mean a gap to be False."""
    try:
        lines = inspect.getsource(func).splitlines()
    except OSError:
        return any(map(_GAP_TEST.search, func.__code__.co_names))
    word = "" if name is None else rf"(?<!\w){re.escape(str(name))}(?!\w)"
    return any(_GAP_TEST.search(line) and re.search(word, line) for line in lines)


def refuse_compared_gaps(recording: Recording, target: Callable[..., Raw]) -> None:
    """NaN compares as False, whether it is in the data or is a prediction for a row with a gap."""
    data = recording.data
    unique = data.loc[:, ~data.columns.duplicated(keep=False) & (data.dtypes == np.float64)]
    gappy = unique.columns[unique.isna().any()]
    columns: _Columns = {("data", name): unique[name].to_numpy() for name in gappy}
    for number, call in enumerate(recording.calls):
        if len(call.values) == len(data):
            columns["call", number] = np.asarray(call.values)

    def psi_with(filled: _Columns) -> Array:
        table = recording.with_columns({n: filled.get(("data", n), data[n]) for n in gappy})
        result = recording.replay(table, lambda j, values: filled.get(("call", j), values))
        return np.full_like(recording.result, np.nan) if result is None else result

    while found := compared_gaps(columns, psi_with):
        (kind, name), rows = cast(tuple[str, int], found[0]), found[1]
        column = name if kind == "data" else None
        if not any(_tests_for_gaps(func, column) for func in _own_functions(target)):
            model = recording.calls[name].name if kind == "call" else None
            what = f"predictions of model {model!r}" if model else f"values of {name!r}"
            raise DataError(
                f"The target compares the missing {what} as if they were numbers, in rows "
                f"{listing(data.index[rows])}. Drop those rows from data or mask them with "
                "np.where, or pass missing='none' if that is meant."
            )
        del columns[kind, name]
