"""An outbox folder on disk, and the record of what has been sent from it.

No link is followed: other users may write in the folder, and the daemon can read what they cannot.
"""

import contextlib
import errno
import fcntl
import os
import secrets
import signal
import sqlite3
import stat
import sys
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import BinaryIO, NamedTuple

from agent import schema
from agent.errors import reason

_UNFINISHED = (b".tmp", b".part", b".partial", b".crdownload", b"~")


class Stamp(NamedTuple):
    """Differs whenever the file may have changed."""

    size_bytes: int
    modified: str  # as text, since a wrong clock can give more than 64 bits
    changed: str
    inode: int

    @classmethod
    def of(cls, status: os.stat_result) -> "Stamp":
        return cls(status.st_size, str(status.st_mtime_ns), str(status.st_ctime_ns), status.st_ino)


@dataclass(frozen=True)
class Sent:
    item: bytes
    stamp: Stamp
    sha256: bytes
    born: str = ""  # tells a file that was made anew, though inodes are reused
    gone_at: float | None = None  # it may be on a disk that is only unplugged


@dataclass
class Listing:
    """Names are paths within the outbox, as the file system has them."""

    files: dict[bytes, Stamp] = field(default_factory=dict)
    problems: dict[bytes, str] = field(default_factory=dict)


class SentLog:
    def __init__(self, db: sqlite3.Connection) -> None:
        self._db = db

    def all(self) -> dict[bytes, Sent]:
        rows = self._db.execute("SELECT name, record FROM outbox")
        return {name: schema.unpack(Sent, record) for name, record in rows}

    def put(self, records: dict[bytes, Sent | None]) -> None:
        for name, record in records.items():
            if record is None:
                self._db.execute("DELETE FROM outbox WHERE name = ?", (name,))
            else:
                self._db.execute("REPLACE INTO outbox VALUES (?, ?)", (name, schema.pack(record)))


def scan(root: Path) -> Listing:
    listing, folders = Listing(), [b""]
    while folders:
        folder = folders.pop()
        try:
            with _opened(root, folder, os.O_DIRECTORY) as fd, os.scandir(fd) as entries:
                for entry in entries:
                    own = os.fsencode(entry.name)
                    if _is_skipped(own):
                        continue
                    with contextlib.suppress(FileNotFoundError):
                        name, status = os.path.join(folder, own), entry.stat(follow_symlinks=False)
                        if stat.S_ISDIR(status.st_mode):
                            folders.append(name)
                        elif stat.S_ISREG(status.st_mode):
                            listing.files[name] = Stamp.of(status)
                        else:
                            listing.problems[name] = (
                                "it is a link or a special file, so it is skipped"
                            )
        except OSError as error:
            listing.problems[folder] = f"cannot read the folder: {reason(error)}"
    return listing


def _is_skipped(own: bytes) -> bool:
    return own.startswith(b".") or own == b"lost+found" or own.lower().endswith(_UNFINISHED)


@contextlib.contextmanager
def reading(root: Path, name: bytes) -> Iterator[BinaryIO]:
    with _opened(root, name, os.O_NONBLOCK) as fd, open(fd, "rb", closefd=False) as file:
        yield file


def is_as_stamped(file: BinaryIO, stamp: Stamp) -> bool:
    return Stamp.of(os.fstat(file.fileno())) == stamp


def is_being_written(file: BinaryIO) -> bool:
    """Linux refuses a read lease on a file that is open for writing. Elsewhere we cannot tell."""
    if sys.platform == "linux":
        try:
            fcntl.fcntl(file, fcntl.F_SETSIG, signal.SIGURG)  # the usual SIGIO would end us
            fcntl.fcntl(file, fcntl.F_SETLEASE, fcntl.F_RDLCK)
            fcntl.fcntl(file, fcntl.F_SETLEASE, fcntl.F_UNLCK)
        except OSError as error:
            return error.errno == errno.EAGAIN and _has_leases(file)
    return False


def _has_leases(file: BinaryIO) -> bool:
    """NFS and SMB refuse most leases, whoever has the file open."""
    device = os.fstat(file.fileno()).st_dev
    with contextlib.suppress(OSError), open("/proc/self/mountinfo", errors="replace") as mounts:
        for line in mounts:
            if line.split()[2] == f"{os.major(device)}:{os.minor(device)}":
                return not line.partition(" - ")[2].startswith(("nfs", "cifs", "smb"))
    return True


def delete(root: Path, name: bytes, stamp: Stamp) -> bool:
    """Unless it has changed since, or is about to. It is moved aside for the last look."""
    folder, own = os.path.split(name)
    aside = f".packmule-{secrets.token_hex(8)}".encode()
    with reading(root, name) as file, _opened(root, folder, os.O_DIRECTORY) as fd:
        if is_being_written(file) or not is_as_stamped(file, stamp):
            return False
        os.rename(own, aside, src_dir_fd=fd, dst_dir_fd=fd)
        taken = Stamp.of(os.stat(aside, dir_fd=fd, follow_symlinks=False))
        if taken._replace(changed=stamp.changed) == stamp and not is_being_written(file):
            os.unlink(aside, dir_fd=fd)
            return True
        try:
            os.link(aside, own, src_dir_fd=fd, dst_dir_fd=fd, follow_symlinks=False)
            os.unlink(aside, dir_fd=fd)
        except OSError:  # the name is taken again, or there are no links here
            os.rename(aside, aside[-8:] + b"-" + own[-240:], src_dir_fd=fd, dst_dir_fd=fd)
    return False


@contextlib.contextmanager
def _opened(root: Path, name: bytes, flags: int) -> Iterator[int]:
    fd = os.open(root, os.O_RDONLY | os.O_DIRECTORY)
    try:
        parts = name.split(b"/") if name else []
        for depth, part in enumerate(parts, 1):
            kind = flags if depth == len(parts) else os.O_DIRECTORY
            fd, parent = os.open(part, os.O_RDONLY | os.O_NOFOLLOW | kind, dir_fd=fd), fd
            os.close(parent)
        yield fd
    finally:
        os.close(fd)
