"""Root giving a file to the user in whose folder it lies, who may have put anything there."""

import os
import stat
from collections.abc import Container
from typing import NamedTuple

from agent.host import disk

# These flags follow no link, and do not block if the file turns out to be a pipe.
FOR_ROOT = os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK


class Owner(NamedTuple):
    uid: int
    gid: int


def is_only_here(fd: int, name: str, folder_fd: int) -> bool:
    """Whether what is open is a folder, or a plain file that has this name and no other."""
    # By name, since a second link could have been opened and then removed.
    named = os.stat(name, dir_fd=folder_fd, follow_symlinks=False)
    return os.path.samestat(named, os.fstat(fd)) and _is_plain(named)


def give(name: str, folder_fd: int, owner: Owner, givers: Container[int] = (0,)) -> None:
    """Make `owner` the owner of a file or folder that belongs to one of the `givers`.

    Links, special files and files with a second name stay as they are.
    """
    if not _is_plain(os.stat(name, dir_fd=folder_fd, follow_symlinks=False)):
        return
    with disk.opened(name, FOR_ROOT, folder_fd) as fd:
        if os.fstat(fd).st_uid in givers and is_only_here(fd, name, folder_fd):
            os.chown(fd, *owner)


def _is_plain(status: os.stat_result) -> bool:
    return stat.S_ISDIR(status.st_mode) or (stat.S_ISREG(status.st_mode) and status.st_nlink == 1)
