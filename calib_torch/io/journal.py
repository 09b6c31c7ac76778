"""An append-only file of finished work, which survives being cut off at any byte."""

import os
import struct
import time
import zlib
from pathlib import Path
from typing import Self

import numpy as np

from ..errors import InputError, warn
from .atomic import PathLike, write_atomically

__all__ = ["Journal"]

_MAGIC = "calib_torch checkpoint"
_VERSION = 1
_HEAD = struct.Struct("<QI")  # a record's length in bytes, and its CRC-32
_SECONDS_BETWEEN_SYNCS = 5.0


class Journal:
    """A line that names the job, and then records that each hold a vector of float64.

    `read` gives the records in order, and `append` drops whatever has not been read. `fingerprint`
    maps each aspect of the job to a short digest, so that a refusal can say which one differs.

    Work that a later release may do in other steps has a `revision`. A journal of the same "data"
    from another revision cannot be followed, so it is emptied with a notice.
    """

    def __init__(
        self, path: PathLike, fingerprint: dict[str, str], revision: int | None = None
    ) -> None:
        self.path = Path(path).expanduser()
        fields = [_MAGIC, str(_VERSION), *(f"{key}={value}" for key, value in fingerprint.items())]
        fields += [] if revision is None else [f"revision={revision}"]
        heading = ";".join(fields) + "\n"
        if not self.path.exists():
            write_atomically(self.path, heading)
        self._file = open(self.path, "r+b")  # noqa: SIM115
        try:
            self._lock()
            found = self._file.readline(4096).decode(errors="replace").strip().split(";")
            if revision is not None and fields[-1] not in found:
                self._check(found, [*fields[:2], f"data={fingerprint['data']}"])
                self._restart(heading)
            else:
                self._check(found, fields)
        except BaseException:
            self._file.close()
            raise
        self._size = self.path.stat().st_size
        self._reading, self._synced = True, time.monotonic()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()

    def _lock(self) -> None:
        try:
            import fcntl

            fcntl.lockf(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except (BlockingIOError, PermissionError):
            raise InputError(
                f"Another run is using the checkpoint {self.path}. Wait for it, or choose "
                "another output."
            ) from None
        except (ImportError, OSError):
            pass  # Windows, and some network file systems, have no such locks.

    def _restart(self, heading: str) -> None:
        warn(
            f"The checkpoint {self.path} is from an older or newer calib_torch, whose steps this "
            "one cannot follow. The run starts again."
        )
        # Emptied first, so that a crash never leaves the old records under the new heading.
        self._file.truncate(self._file.tell())
        self._file.seek(0)
        self._file.write(heading.encode())
        self._file.truncate()

    def _check(self, found: list[str], wanted: list[str]) -> None:
        if found[0] != _MAGIC or len(found) < 2:
            raise InputError(f"{self.path} is not a checkpoint. Choose another path.")
        if found[1] != wanted[1]:
            raise InputError(
                f"The checkpoint {self.path} has format {found[1]}, which is newer than this "
                "calib_torch. Upgrade it."
            )
        if differing := [field.split("=")[0] for field in wanted if field not in found]:
            raise InputError(
                f"The checkpoint {self.path} comes from a run with other "
                f"{' and '.join(differing)}. Restore them to resume, or delete the checkpoint to "
                "start again."
            )

    def read(self) -> np.ndarray | None:
        """The next whole record, or None when there are no more."""
        self._start = self._file.tell()
        if self._reading and len(head := self._file.read(_HEAD.size)) == _HEAD.size:
            length, checksum = _HEAD.unpack(head)
            body = self._file.read(min(length, self._size))
            if length and len(body) == length and zlib.crc32(body) == checksum:
                return np.frombuffer(body, "<f8").copy()
        self.unread()
        return None

    def unread(self) -> None:
        """Drop the record that `read` last gave, and all after it."""
        if self._reading:
            self._reading = False
            self._file.seek(self._start)
            self._file.truncate()

    def append(self, record: np.ndarray) -> None:
        """Add a record after those that were read."""
        body = record.astype("<f8").tobytes()
        self._file.write(_HEAD.pack(len(body), zlib.crc32(body)) + body)
        self._file.flush()
        if time.monotonic() - self._synced > _SECONDS_BETWEEN_SYNCS:
            os.fsync(self._file.fileno())
            self._synced = time.monotonic()
