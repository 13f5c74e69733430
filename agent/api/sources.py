"""Finding and reading what a user asks to send."""

import contextlib
import os
import stat
import sys
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

from agent.api.client import MAX_CHUNK_BYTES
from agent.base.errors import PackmuleError, failing_as
from agent.storage.names import as_text


class ChangedError(PackmuleError):
    pass


@dataclass(frozen=True)
class LocalFile:
    """A file or a stream to send, and the name that it gets in the inbox."""

    name: str
    path: Path | None  # None for standard input
    size_bytes: int | None  # None for a stream
    modified_ns: int | None = None

    def chunks(self) -> Iterator[bytes]:
        with _reading(self.path or "standard input"), contextlib.ExitStack() as stack:
            file = stack.enter_context(self.path.open("rb")) if self.path else sys.stdin.buffer
            if self.size_bytes is None:
                yield from iter(lambda: file.read(MAX_CHUNK_BYTES), b"")
            else:
                yield from self._one_version(file)

    def _one_version(self, file: BinaryIO) -> Iterator[bytes]:
        """Yield the file's bytes, and raise ChangedError if it was rewritten meanwhile.

        The file may grow while it is read, as long as what was read is still its beginning.
        """
        before, crc = _stamp(file), 0
        while chunk := file.read(MAX_CHUNK_BYTES):
            crc = zlib.crc32(chunk, crc)
            yield chunk
        if _stamp(file) != before and _crc_so_far(file) != crc:
            raise ChangedError(
                f"{self.path} changed while it was read, so it is not queued: "
                "send it when it is at rest, or by the outbox"
            )


def collect(arguments: list[str]) -> tuple[list[LocalFile], list[Path]]:
    """What to send, and what was passed over. Fails before anything is queued."""
    if arguments.count("-") > 1:
        raise PackmuleError("standard input can be sent only once: give one `-`")
    sources: list[LocalFile] = []
    skipped: list[Path] = []
    for argument in arguments:
        path = Path(argument)
        if argument == "-":
            sources.append(LocalFile("stdin", None, None))
        elif not argument:
            raise PackmuleError("an empty path names no file: check the command line")
        elif not path.is_dir():
            sources.append(single(path))
        else:
            found, name = len(sources), _own_name(path)
            for inner in _walk(path):
                if inner.is_file():
                    sources.append(_file(inner, f"{name}/{as_text(str(inner.relative_to(path)))}"))
                else:
                    skipped.append(inner)
            if len(sources) == found:
                raise PackmuleError(f"the folder {path} has no files: there is nothing to send")
    return sources, skipped


def single(path: Path) -> LocalFile:
    return _file(path, _own_name(path))


def _stamp(file: BinaryIO) -> tuple[int, int, int]:
    status = os.fstat(file.fileno())
    return status.st_size, status.st_mtime_ns, status.st_ctime_ns


def _crc_so_far(file: BinaryIO) -> int:
    crc, end = 0, file.tell()
    for start in range(0, end, MAX_CHUNK_BYTES):
        crc = zlib.crc32(os.pread(file.fileno(), min(MAX_CHUNK_BYTES, end - start), start), crc)
    return crc


def _own_name(path: Path) -> str:
    return as_text(os.path.basename(os.path.abspath(path)))


def _walk(folder: Path) -> Iterator[Path]:
    """Yield all that lies below the folder, except the subfolders themselves.

    A link to a folder is yielded and not followed, since it may form a loop.
    """
    with _reading(folder):
        entries = sorted(folder.iterdir())
    for entry in entries:
        if entry.is_dir() and not entry.is_symlink():
            yield from _walk(entry)
        else:
            yield entry


def _file(path: Path, name: str) -> LocalFile:
    with _reading(path):
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            return LocalFile(name, path, None)
        path.open("rb").close()
    return LocalFile(name, path, status.st_size, status.st_mtime_ns)


def _reading(what: Path | str) -> contextlib.AbstractContextManager[None]:
    return failing_as(f"cannot read {what}", "check the path and its permissions")
