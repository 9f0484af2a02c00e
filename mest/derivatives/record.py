"""What a traced evaluation meets on its way: steps, poles, and reasons to stop or to doubt it."""

import inspect
import itertools
import traceback
from dataclasses import dataclass
from types import FrameType
from typing import NoReturn, SupportsFloat

import pandas as pd

from mest.derivatives.blame import blame, place_of_call
from mest.derivatives.terms import Untraceable

_WITH_ARRAYS = "it with arrays that are in the order of data, as in column.to_numpy()"
# Where the stand-in can differ from an array, the likeliest first: the cause and a spelling.
_DOUBTS = {
    "labels": ("pandas matching rows by their labels", _WITH_ARRAYS),
    "update": ("an update in place", "x = x - y or np.where, and change no array that is shared"),
    "gaps": ("a pandas column with gaps, which its sums and means skip", "np.where to mask them"),
    "rounding": ("rounding, whose many small steps add up to a slope", "it without rounding"),
}


@dataclass(slots=True, eq=False)
class Trace:
    """One evaluation's record.

    Attributes:
        k: The number of parameters.
        spare_columns: How many more columns of rows may be written out to merge terms.
        poles_passed: A count that changes when a denominator changes sign. None if nothing that
            was met has a pole.
        doubts: If they are asked for, the first place of each kind in `_DOUBTS`.
        follows_dot: Whether psi should be given arrays whose `dot` can be followed.
        met_dot: Whether such arrays might have kept the trace.
    """

    k: int
    caller: FrameType | None
    spare_columns: int
    doubts: dict[str, str] | None
    follows_dot: bool = False
    met_dot: bool = False
    has_steps: bool = False
    poles_passed: float | None = None
    stopped_by: str | None = None
    _index: pd.Index | None = None

    def stop(self, operation: str) -> NoReturn:
        # Recorded as well as raised, because the code in between may catch the exception.
        self.stopped_by = self.stopped_by or blame(operation, place_of_call(self.caller))
        raise Untraceable(self.stopped_by)

    def stop_at_conversion(self) -> NoReturn:
        """For `__array__`, whose caller is the code that asked for an array."""
        frames = traceback.walk_stack(inspect.currentframe())
        asker = next(itertools.islice(frames, 2, None))[0]
        self.met_dot |= not self.stopped_by and "dot" in asker.f_code.co_names
        self.stop("a conversion to a plain array")

    def note_poles(self, count: SupportsFloat | None) -> None:
        if count is not None:
            self.poles_passed = (self.poles_passed or 0.0) + float(count)

    def doubt(self, kind: str) -> None:
        if self.doubts is not None and kind not in self.doubts:
            cause, spelling = _DOUBTS[kind]
            if (place := place_of_call(self.caller)) is not None:
                self.doubts[kind] = blame(cause, place, spelling)

    def doubt_labels(self, operands: tuple[object, ...]) -> None:
        for operand in operands:
            if isinstance(operand, pd.Series | pd.DataFrame):
                self._index = operand.index if self._index is None else self._index
                if not operand.index.equals(self._index):
                    self.doubt("labels")
                if operand.isna().to_numpy().any():
                    self.doubt("gaps")

    def likeliest_doubt(self, *kinds: str) -> str | None:
        doubts = self.doubts or {}
        return next((doubts[kind] for kind in kinds or _DOUBTS if kind in doubts), None)
