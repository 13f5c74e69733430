"""An outbox folder on disk.

No link is followed: other users may write in the folder, and the daemon can read what they cannot.
"""

import contextlib
import os
import pwd
import re
import secrets
import stat
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import BinaryIO

from agent.base.errors import PackmuleError
from agent.base.problems import Problem
from agent.host import disk, open_files
from agent.storage.index.sent import Stamp

DATABASE_LOGS = (b"-wal", b"-journal")
_ASIDE = re.compile(rb"\.packmule-([0-9a-f]{16})(?:-(.+))?", re.DOTALL)
_NAME_ROOM_BYTES = 228  # what the prefix of `_ASIDE` leaves of a name's 255 bytes
SPECIAL = Problem("outbox", "it is a link or a special file, so it is skipped", "copy it instead")
_BORROWED = Problem(
    "outbox",
    "it is a hard link to a file that not all who can write in its folder may read, so it is "
    "skipped",
    "copy it instead",
)
CHECK_ACCESS = "check its drive, and its permissions for the daemon's user"


@contextlib.contextmanager
def reading(root: Path, name: bytes) -> Iterator[BinaryIO]:
    with disk.opened_below(root, name, os.O_NONBLOCK) as fd, open(fd, "rb", closefd=False) as file:
        yield file


@contextlib.contextmanager
def reading_own(root: Path, name: bytes, private: Path) -> Iterator[BinaryIO]:
    """Open a file for reading, but refuse one that is not plain, or that `is_borrowed`."""
    with reading(root, name) as file:
        if not stat.S_ISREG(os.fstat(file.fileno()).st_mode):
            raise PackmuleError.of(SPECIAL)
        if is_borrowed(root, name, file, private):
            raise PackmuleError.of(_BORROWED)
        yield file


def is_borrowed(root: Path, name: bytes, file: BinaryIO, private: Path) -> bool:
    """Whether this may be a hard link by someone who could not read the file.

    Nothing says who made a link, so all who can write in its folder must be able to read it.
    What is in the `private` folder never goes.
    """
    status = os.fstat(file.fileno())
    if status.st_nlink < 2:
        return False
    with os.scandir(private) as entries:
        if any(os.path.samestat(status, each.stat(follow_symlinks=False)) for each in entries):
            return True
    if status.st_mode & stat.S_IROTH:
        return False
    with disk.opened_below(root, os.path.dirname(name), os.O_DIRECTORY) as fd:
        folder, has_acl = os.fstat(fd), _has_acl(fd)
    readers = status.st_gid if status.st_mode & stat.S_IRGRP else None
    owner_reads = folder.st_uid in (0, os.geteuid(), status.st_uid) or readers in _groups(folder)
    group_reads = not folder.st_mode & stat.S_IWGRP or (readers == folder.st_gid and not has_acl)
    return not (owner_reads and group_reads) or bool(folder.st_mode & stat.S_IWOTH)


def _groups(status: os.stat_result) -> list[int]:
    """List the groups of the file's owner."""
    with contextlib.suppress(KeyError):
        owner = pwd.getpwuid(status.st_uid)
        return os.getgrouplist(owner.pw_name, owner.pw_gid)
    return []


def _has_acl(fd: int) -> bool:
    if sys.platform == "linux":
        with contextlib.suppress(OSError):
            return "system.posix_acl_access" in os.listxattr(fd)
    return False


def delete(root: Path, name: bytes, stamp: Stamp) -> bool:
    """Delete a file unless it has changed since `stamp`, or is about to. Says whether it did.

    The file is moved aside for the last look.
    """
    folder, own = os.path.split(name)
    aside = f".packmule-{secrets.token_hex(8)}-".encode() + own[-_NAME_ROOM_BYTES:]
    with reading(root, name) as file, disk.opened_below(root, folder, os.O_DIRECTORY) as fd:
        if open_files.is_being_written(file) or not stamp.fits(file):
            return False
        os.rename(own, aside, src_dir_fd=fd, dst_dir_fd=fd)
        taken = Stamp.of(os.stat(aside, dir_fd=fd, follow_symlinks=False))
        if taken._replace(changed=stamp.changed) == stamp and not open_files.is_being_written(file):
            os.unlink(aside, dir_fd=fd)
            return True
        _put_back(fd, aside, own)
    return False


def is_gone(root: Path, name: bytes) -> bool:
    """Say whether the file has gone from a folder that is still there."""
    folder, own = os.path.split(name)
    with contextlib.suppress(OSError), disk.opened_below(root, folder, os.O_DIRECTORY) as fd:
        return not os.access(own, os.F_OK, dir_fd=fd, follow_symlinks=False)
    return False


def sync_deletions(root: Path, names: Iterable[bytes]) -> None:
    """Call this before deleted files are forgotten, or a power cut may bring them back as new."""
    for folder in {os.path.dirname(name) for name in names}:
        with contextlib.suppress(OSError), disk.opened_below(root, folder, os.O_DIRECTORY) as fd:
            disk.sync_folder(fd)


def put_back_if_aside(fd: int, own: bytes) -> None:
    """Restore this entry of a folder, if it is a file that a crash in `delete` left aside."""
    if left := _ASIDE.fullmatch(own):
        with contextlib.suppress(OSError):
            _put_back(fd, own, left[2] or left[1])


def _put_back(fd: int, aside: bytes, own: bytes) -> None:
    """Restore a file that was moved aside, under another name if its own is taken again."""
    try:
        os.link(aside, own, src_dir_fd=fd, dst_dir_fd=fd, follow_symlinks=False)
    except OSError as error:
        if isinstance(error, FileExistsError) or os.access(own, os.F_OK, dir_fd=fd):
            own = secrets.token_hex(4).encode() + b"-" + own[-_NAME_ROOM_BYTES:]
        os.rename(aside, own, src_dir_fd=fd, dst_dir_fd=fd)
        disk.sync_renamed(own, fd)
    else:
        os.unlink(aside, dir_fd=fd)
