"""The progress line of long work."""

import contextlib
import contextvars
import sys
import time
from collections.abc import Iterator

from mest._options import options

_QUIET_SECONDS = 2.0


class Progress:
    """`doing` says what the work is at, and `passes` counts those over a Dask DataFrame."""

    def __init__(self, asked: bool | None) -> None:
        is_interactive = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
        self._enabled = is_interactive if asked is None else asked
        self._start = time.monotonic()
        self._next = self._start + (0.0 if asked else _QUIET_SECONDS)
        self.doing, self.passes, self.has_shown = "", 0, False

    def show(self, share: float) -> None:
        now = time.monotonic()
        if self._enabled and (now >= self._next or (share == 1 and self.has_shown)):
            self._next, self.has_shown = now + 0.2, True
            line = f"mest: {self.doing}, {share:4.0%}, {now - self._start:.0f} s"
            print(f"\r{line}", end="", file=sys.stderr, flush=True)


_CURRENT: contextvars.ContextVar[Progress | None] = contextvars.ContextVar("progress", default=None)


@contextlib.contextmanager
def reporting(asked: bool | None = None) -> Iterator[Progress]:
    """One progress line for all the work done inside."""
    if (current := _CURRENT.get()) is not None:
        yield current
        return
    progress = Progress(options.progress if asked is None else asked)
    token = _CURRENT.set(progress)
    try:
        yield progress
    finally:
        _CURRENT.reset(token)
        if progress.has_shown:
            print(file=sys.stderr)
