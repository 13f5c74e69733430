"""A node's group may use it, unless that is a group that users are in without being chosen."""

import contextlib
import grp
import os
import pwd
import stat
from pathlib import Path

SERVICE_ACCOUNT = "packmule"  # the user and the group of the system's service
_EVERYONES = ("staff", "users", "everyone")


def set_mode(path: Path, mode: int) -> None:
    """Set the path's mode, but give a shared group no more rights than everyone has."""
    status = path.stat()
    if _is_shared(status.st_gid, status.st_uid):
        mode &= ~stat.S_IRWXG | (mode & stat.S_IRWXO) << 3
    if mode != stat.S_IMODE(status.st_mode):
        os.chmod(path, mode)


def shut_out_shared(path: Path) -> None:
    """Take away a shared group's extra rights to the path, if that can be done.

    Failure is ignored: the path may be another user's, or on a disk without modes.
    """
    with contextlib.suppress(OSError):
        set_mode(path, stat.S_IMODE(path.stat().st_mode))


def _is_shared(gid: int, owner_uid: int) -> bool:
    """Whether users are in this group without having been chosen for it.

    That holds for groups such as `staff`, and for the primary group of any user other than the one
    whom it is named after.
    """
    try:
        name = grp.getgrgid(gid).gr_name
    except KeyError:
        name = ""
    if name == SERVICE_ACCOUNT:
        return False
    users = pwd.getpwall()
    with contextlib.suppress(KeyError):  # a directory service may answer only about one user
        users = [*users, pwd.getpwuid(owner_uid)]
    return name in _EVERYONES or any(u.pw_gid == gid and u.pw_name != name for u in users)
