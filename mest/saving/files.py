"""Writing a file so that a failure leaves the old one whole."""

import os
import shutil
from pathlib import Path


def write_whole(fname: str | os.PathLike[str], content: bytes) -> None:
    path = Path(os.path.realpath(fname))
    if os.path.exists(fname):
        if not path.is_file():  # a pipe or a device, which must not be replaced
            Path(fname).write_bytes(content)
            return
        os.close(os.open(fname, os.O_WRONLY))  # a rename would get past its write protection
    temporary = path.with_name(f".mest-{os.urandom(8).hex()}.tmp")
    try:
        with open(temporary, "xb") as file:
            if path.exists():
                shutil.copymode(path, temporary)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, path)
    except OSError as error:
        error.filename = os.fspath(fname)
        raise
    finally:
        temporary.unlink(missing_ok=True)
