"""The inbox folder. A file appears in it whole or not at all, and never in another's place."""

import contextlib
import errno
import hashlib
import os
import re
import shutil
import stat
import tempfile
import threading
from collections.abc import Callable
from pathlib import Path

from agent.base.errors import PackmuleError, failing_as, reason
from agent.base.problems import Problem
from agent.base.units import format_size
from agent.host import disk
from agent.host.state_folder import StateFolder
from agent.inbox import publishing
from agent.inbox.mark import INCOMING, Mark
from agent.inbox.publishing import Move
from agent.inbox.read_back import ReadBack
from agent.security.envelope import File
from agent.storage.payload import ITEM_FILE

_A_WRONG_SETTING = (errno.ENOTDIR, errno.EEXIST, errno.EACCES, errno.EROFS)
_LEFT_OVER = re.compile(f"{ITEM_FILE.pattern}|trial-.*")
_ACCEPT = "if you moved, emptied or replaced it on purpose, run `packmule inbox --accept`"


class Inbox:
    """The folder that files are delivered to, which is known by its mark.

    Its methods wait for a drive that may be slow or gone, so they are not for the engine's thread.
    """

    def __init__(
        self,
        path: Path,
        folder: StateFolder,
        was_used: Callable[[Path], bool] = lambda _: False,
        unattended: bool = False,
    ) -> None:
        """Nobody sees an `unattended` node fail to start, or can tell it to accept a folder."""
        self.path = path.expanduser().absolute()
        self.records = self.path / INCOMING  # what must outlast the gateway's own state goes here
        self._store = folder.payload
        self._unusable = f"cannot use {self.path} as the inbox"
        self._or_accept = "" if unattended else f"; or, {_ACCEPT}"
        self.lock = threading.Lock()  # held during a look, since several threads may want one
        self._swept = False
        # Staged files that could not be deleted, as when the drive was away.
        self._litter: set[Path] = set()
        self._device = 0
        self.shares_the_stores_disk = False
        with failing_as(f"cannot read {folder.inbox_marks}"):
            self._mark = Mark(self.path, folder, lambda: was_used(self.path), unattended)
        try:
            if not unattended:
                self.staging()
        except OSError as error:  # any other trouble may pass, and pieces can come in meanwhile
            if self._mark.is_new and error.errno in _A_WRONG_SETTING:
                raise PackmuleError(f"{self._unusable}: {reason(error)}") from error

    def staging(self) -> Path:
        """Return the folder in which files are staged. Raises OSError if the inbox is away.

        It lies inside the inbox, because only a rename within one file system is atomic.
        """
        if (marked := self._mark.find()) is None:
            raise _AwayError(errno.ENOENT, "it is not there")
        self._device = marked.stat().st_dev
        self.shares_the_stores_disk = self._device == self._store.stat().st_dev
        if not self._swept:
            self._swept = True
            for path in (*marked.iterdir(), *marked.parent.iterdir()):
                if _LEFT_OVER.fullmatch(path.name):
                    with contextlib.suppress(OSError):
                        shutil.rmtree(path) if path.is_dir() else path.unlink()
        for path in list(self._litter):
            with contextlib.suppress(OSError):
                path.unlink(missing_ok=True)
                self._litter.discard(path)
        return marked

    def discard(self, staged: Path) -> None:
        """Delete a staged file if it is there, now or once the drive allows."""
        try:
            staged.unlink()
        except OSError as error:
            if error.errno != errno.ENOENT or not staged.parent.exists():
                self._litter.add(staged)

    def look(self, rehearse: bool = False) -> Problem | None:
        """Return what keeps files out of the inbox, if anything. Only a rehearsal writes."""
        try:
            staging = self.staging()
            if rehearse:
                self._rehearse(staging)
        except _AwayError:
            cause = (
                f"the inbox {self.path} is away or has lost its mark, so files wait in the store"
            )
            return Problem("inbox", cause, f"mount its drive{self._or_accept}")
        except OSError as error:
            cure = "check its drive, its room and its permissions"
            return Problem("inbox", self.cannot_write(error), cure)
        return None

    def accept(self) -> None:
        """Take what is now at the path for the inbox, because the operator says so."""
        with failing_as(self._unusable):
            if self._mark.find() is None:
                self._mark.make()

    def read_back(self, path: Path, file: File) -> ReadBack | None:
        """Return the proof that exactly this file is at this path in the inbox, or None."""
        with contextlib.suppress(OSError), disk.opened(path, os.O_NOFOLLOW | os.O_NONBLOCK) as fd:
            status = os.fstat(fd)
            is_inside = path.is_relative_to(self.path) and status.st_dev == self._device
            if is_inside and stat.S_ISREG(status.st_mode) and status.st_size == file.size_bytes:
                return ReadBack(path, fd, file)
        return None

    def cannot_write(self, error: OSError, size_bytes: int = 0) -> str:
        """Tell the operator why a file of this size could not be put in the inbox."""
        cause = reason(error)
        if error.errno == errno.EFBIG:
            cause = (
                f"its file system cannot hold a file of {format_size(size_bytes)} "
                "(FAT32 stops at 4 GiB), so move the inbox to one that can"
            )
        return f"cannot write to the inbox {self.path}: {cause}"

    def _rehearse(self, staging: Path) -> None:
        """Go through every step of a delivery, out of sight of programs that watch the inbox."""
        with tempfile.TemporaryDirectory(prefix="trial-", dir=staging) as name:
            trial, text = Path(name), os.urandom(2048).hex()
            with disk.written_beside(trial / "file", text) as staged:
                moves = [Move(staged, "sender", "file")]
                path = publishing.publish(trial, moves, lambda paths: paths)[staged]
            if isinstance(path, OSError):
                raise path
            sha256 = hashlib.sha256(text.encode()).digest()
            if not self.read_back(path, File("", len(text), sha256)):
                raise OSError(errno.EIO, "a file read back altered")
        if not os.access(self.path, os.W_OK | os.X_OK):
            raise OSError(errno.EACCES, os.strerror(errno.EACCES))


def require_room(folder: Path, size_bytes: int) -> None:
    """Raise OSError unless the bytes fit, so that a doomed attempt does not fill the disk.

    Some network shares report no size at all, and those pass.
    """
    usage = shutil.disk_usage(folder)
    if usage.total and usage.free <= size_bytes:
        raise OSError(errno.ENOSPC, "its disk has no room")


class _AwayError(OSError):
    pass
