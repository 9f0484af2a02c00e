"""Name the line of a user's code at which a trace was lost, and a spelling that would keep it."""

import inspect
import itertools
import linecache
import os
import re
import sys
import traceback
from types import FrameType
from typing import NamedTuple

_LIBRARIES = {"mest", "numpy", "scipy", "pandas", "statsmodels", "patsy", "formulaic"}

# The first pattern that is found in "the package that was called: the code" gives the advice.
_SPELLINGS = (
    (r"^scipy\.stats.*logcdf", "scipy.special.log_ndtr(x) or the like, not scipy.stats"),
    (r"^scipy\.stats.*(cdf|sf)", "scipy.special.ndtr(x), expit(x) or the like, not scipy.stats"),
    (r"^scipy\.stats.*(ppf|isf)", "scipy.special.ndtri(p) or the like, not scipy.stats"),
    (r"^scipy\.stats", "the formula out with np.exp and scipy.special, not scipy.stats"),
    (r"^pandas.*(@|\.dot\()", "frame.to_numpy() @ params"),
    (r"^pandas.*groupby", "np.bincount(codes, weights=x) for sums by group"),
    (r"^pandas", "it with arrays, as in column.to_numpy(), and store no result in a table"),
    (r": \S*\bfull\(", "np.ones(n) * x, or put x itself in the list of columns"),
    (r": \S*\b(as(any|contiguous)?)?array\(", "np.stack([a, b]), or drop the conversion"),
    (r": \S*\b(select|piecewise)\(", "np.where(condition, x, y)"),
    (r": math\.", "np.exp(x), np.log(x) and so on, not math's functions"),
    (r": float\(|\.(item|tolist)\(\)$", "the same without the conversion to float"),
    (r": (?!np\.|numpy\.).*\.dot\(", "X @ params"),
    (r": \w+\[-?\d+\]\s*([-+*/]?=|$)", "the new value to a name of its own"),
    (r"\bout=", "x = np.subtract(x, y) or the like, without out="),
    (r": [\w.]+\[.*\]\s*([-+*/]?=|$)", "np.column_stack([...]) or np.where, not an array to fill"),
)
_OTHERWISE = "that step with NumPy's arithmetic and scipy.special"


class Place(NamedTuple):
    """A user's line, the expression on it that was running, and the module which that called."""

    file: str
    number: int
    line: str
    expression: str
    called: str

    def __str__(self) -> str:
        return f"line {self.number} of {self.file}" + f" (`{self.line}`)" * bool(self.line)

    @property
    def spelling(self) -> str:
        text = f"{self.called}: {self.expression}"
        return next((say for sign, say in _SPELLINGS if re.search(sign, text)), _OTHERWISE)


def _module(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__", ""))


def _users_place(stack: list[tuple[FrameType, int]]) -> Place | None:
    """The innermost of the user's own frames, from (frame, instruction) pairs, outermost first."""
    outside = [
        i
        for i, (frame, _) in enumerate(stack)
        if (package := _module(frame).partition(".")[0]) not in _LIBRARIES
        and package not in sys.stdlib_module_names
    ]
    if not outside:
        return None
    own = [i for i in outside if "-packages" not in stack[i][0].f_code.co_filename]
    depth = own[-1] if own else outside[0]
    frame, instruction = stack[depth]
    code = frame.f_code
    first, last, start, end = next(itertools.islice(code.co_positions(), instruction // 2, None))
    number = first or code.co_firstlineno
    line = linecache.getline(code.co_filename, number, frame.f_globals)
    expression = line.encode()[start : end if first == last else None].decode(errors="ignore")
    called = _module(stack[depth + 1][0]) if depth + 1 < len(stack) else ""
    shown = line.strip() if len(line.strip()) <= 80 else expression.strip()[:80]
    return Place(os.path.basename(code.co_filename), number, shown, expression.strip(), called)


def place_of_call(outermost: FrameType | None) -> Place | None:
    """Where the user's code is now, among the calls made from the frame `outermost`."""
    outwards = (frame for frame, _ in traceback.walk_stack(inspect.currentframe()))
    inside = itertools.takewhile(lambda frame: frame is not outermost, outwards)
    return _users_place([(frame, frame.f_lasti) for frame in inside][::-1])


def place_of_error(error: BaseException) -> Place | None:
    stack, entry = [], error.__traceback__
    while entry is not None:
        stack.append((entry.tb_frame, entry.tb_lasti))
        entry = entry.tb_next
    return _users_place(stack)


def blame(cause: str, place: Place | None, spelling: str | None = None) -> str:
    """What follows "because of" in a note."""
    if place is None:
        return cause
    return f"{cause} at {place}. For exact derivatives, write {spelling or place.spelling}"
