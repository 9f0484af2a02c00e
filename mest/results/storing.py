"""Where the saving package, which knows every model and so lies above results, plugs in."""

from collections.abc import Callable
from os import PathLike
from typing import IO, Any

File = str | PathLike[str] | IO[bytes]
Reduced = tuple[Callable[..., object], tuple[object, ...]]

write: Callable[[Any, File], None]
read: Callable[[File], Any]
reduce: Callable[[Any], Reduced]


def register(
    writer: Callable[[Any, File], None],
    reader: Callable[[File], Any],
    reducer: Callable[[Any], Reduced],
) -> None:
    global write, read, reduce
    write, read, reduce = writer, reader, reducer
