"""Small records in files of their own, for what must outlast the index."""

import contextlib
import hashlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Generic, TypeVar

from agent.base.schema import FormatError
from agent.host import disk
from agent.storage.index import records
from agent.storage.payload import READINGS

T = TypeVar("T")


class RecordFolder(Generic[T]):
    """A folder with one record for each key. A record that cannot be read counts as absent.

    The folder is made when it is first written to. Its methods wait for the disk, so they are not
    for the engine's thread, and only one thread at a time may write.
    """

    def __init__(self, path: Path, kind: type[T], durable: bool = True) -> None:
        """Unless it is `durable`, a power cut may lose the records that were written last."""
        self._path, self._kind, self._durable = path, kind, durable

    def get(self, key: bytes) -> T | None:
        return self._read(self._file(key))

    def all(self) -> Iterator[T]:
        return filter(None, map(self._read, sorted(self._path.glob(".record-*"))))

    def put(self, key: bytes, record: T) -> None:
        """Replace a record, whole or not at all. Raises OSError."""
        self._path.mkdir(mode=0o700, exist_ok=True)
        unfinished = self._path / ".next"
        with unfinished.open("wb") as file:
            file.write(records.pack(record))
            file.flush()
            if self._durable:
                disk.sync(file.fileno())
        unfinished.replace(self._file(key))
        if self._durable:
            disk.sync_path(self._path)

    def discard(self, key: bytes) -> None:
        with contextlib.suppress(OSError):
            self._file(key).unlink()

    def _file(self, key: bytes) -> Path:
        return self._path / f".record-{hashlib.sha256(key).hexdigest()[:24]}"

    def _read(self, path: Path) -> T | None:
        for _ in range(READINGS if os.path.exists(path) else 0):
            with contextlib.suppress(OSError, FormatError):
                return records.unpack(self._kind, path.read_bytes())
        return None
