"""A place in memory for the control socket of a node whose state folder is read-only."""

import contextlib
import hashlib
import os
import stat
from pathlib import Path

_MEMORY = Path("/dev/shm")
_NAME = "control.sock"


def find(state: Path) -> Path | None:
    """Return the socket's path, if it has a folder that only the node's owner can have made."""
    with contextlib.suppress(OSError):
        status = (folder := _folder(state)).lstat()
        is_own = status.st_uid in (0, state.stat().st_uid) and not status.st_mode & 0o022
        if is_own and stat.S_ISDIR(status.st_mode):
            return folder / _NAME
    return None


def make(state: Path) -> Path:
    """Make its folder, open to those that the state folder is open to. Raises OSError."""
    status, folder = state.stat(), _folder(state)
    folder.mkdir(mode=0o700)
    os.chown(folder, -1, status.st_gid)
    folder.chmod(status.st_mode & 0o755)
    return folder / _NAME


def remove(state: Path) -> None:
    if path := find(state):
        with contextlib.suppress(OSError):
            path.unlink(missing_ok=True)
            path.parent.rmdir()


def _folder(state: Path) -> Path:
    digest = hashlib.sha256(os.fsencode(os.path.realpath(state))).hexdigest()
    return _MEMORY / f"packmule-{digest[:16]}"
