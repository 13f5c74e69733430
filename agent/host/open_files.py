"""Telling whether another program has a file open for writing."""

import contextlib
import errno
import fcntl
import os
import signal
import sys
from typing import BinaryIO


def is_being_written(file: BinaryIO) -> bool | None:
    """Linux refuses a read lease on a file that is open for writing. None if we cannot tell.

    That is so on other systems, on network drives, and for another user's file without CAP_LEASE.
    """
    return _refuses_lease(file, fcntl.F_RDLCK)


def is_open(file: BinaryIO) -> bool | None:
    """Say in the same way whether the file is open elsewhere at all, even only for reading."""
    return _refuses_lease(file, fcntl.F_WRLCK)


def _refuses_lease(file: BinaryIO, kind: int) -> bool | None:
    if sys.platform != "linux":
        return None
    try:
        fcntl.fcntl(file, fcntl.F_SETSIG, signal.SIGURG)  # the usual SIGIO would end us
        fcntl.fcntl(file, fcntl.F_SETLEASE, kind)
        fcntl.fcntl(file, fcntl.F_SETLEASE, fcntl.F_UNLCK)
    except OSError as error:
        return True if error.errno == errno.EAGAIN and _has_leases(file) else None
    return False


def _has_leases(file: BinaryIO) -> bool:
    """NFS and SMB refuse most leases, whoever has the file open."""
    device = os.fstat(file.fileno()).st_dev
    with contextlib.suppress(OSError), open("/proc/self/mountinfo", errors="replace") as mounts:
        for line in mounts:
            if line.split()[2] == f"{os.major(device)}:{os.minor(device)}":
                return not line.partition(" - ")[2].startswith(("nfs", "cifs", "smb"))
    return True
