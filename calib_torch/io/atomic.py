"""Writing a file whole or not at all."""

import os
import secrets
from pathlib import Path

from ..errors import InputError

__all__ = ["ExistsError", "PathLike", "write_atomically"]

PathLike = str | os.PathLike[str]


class ExistsError(InputError, FileExistsError):
    """A result is already there, and the user did not ask to replace it."""


def write_atomically(path: PathLike, content: bytes | str, overwrite: bool = True) -> Path:
    """Write beside `path` and rename, so that a crash or a full disk leaves the old file whole."""
    path = Path(path).expanduser()
    if not overwrite and path.exists():
        raise ExistsError(f"{path} already exists. Choose another path, or pass overwrite=True.")
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f".{path.name}.{secrets.token_hex(4)}.part")
    try:
        with open(scratch, "xb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(scratch, path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        scratch.unlink(missing_ok=True)
    return path
