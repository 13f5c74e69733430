"""The inbox folder. A file appears in it whole or not at all, and never in another's place."""

import contextlib
import errno
import hashlib
import os
import re
import shutil
import stat
import tempfile
from collections.abc import Callable, Container, Sequence
from pathlib import Path

from agent.base.errors import PackmuleError, failing_as, reason
from agent.base.problems import Problem
from agent.host import disk
from agent.host.state_folder import StateFolder
from agent.inbox import publishing, read_back
from agent.inbox.mark import Mark
from agent.inbox.publishing import Move
from agent.storage.payload import ITEM_FILE

_A_WRONG_SETTING = (errno.ENOTDIR, errno.EEXIST, errno.EACCES, errno.EROFS)
_LEFT_OVER = re.compile(f"{ITEM_FILE.pattern}|trial-.*")
_ACCEPT = "if you moved, emptied or replaced it on purpose, run `packmule inbox --accept`"


class Inbox:
    """Its methods wait for a drive that may be slow or gone, so they are not for the engine."""

    def __init__(
        self,
        path: Path,
        folder: StateFolder,
        was_used: Callable[[Path], bool] = lambda _: False,
        unattended: bool = False,
    ) -> None:
        """Nobody sees an `unattended` node fail to start, or can tell it to accept a folder."""
        self.path = path.expanduser().absolute()
        self._store = folder.payload
        self._unusable = f"cannot use {self.path} as the inbox"
        self._or_accept = "" if unattended else f"; or, {_ACCEPT}"
        self._swept = False
        self._litter: set[Path] = set()  # that could not be deleted, as when the drive was away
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
        """Inside the inbox, because only a rename within one file system is atomic."""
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
        """Now, or once the drive allows."""
        try:
            staged.unlink()
        except OSError:
            self._litter.add(staged)

    def look(self, rehearse: bool = False) -> Problem | None:
        """What keeps files out, if anything. Only a rehearsal writes."""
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
            cause = f"cannot write to the inbox {self.path}: {reason(error)}"
            return Problem("inbox", cause, "check its drive, its room and its permissions")
        return None

    def accept(self) -> None:
        """On the operator's word, what is at the path now is the inbox."""
        with failing_as(self._unusable):
            if self._mark.find() is None:
                self._mark.make()

    def holds(self, path: Path, size_bytes: int, sha256: bytes) -> bool:
        """Whether just this file is in the inbox, going by its drive and not by the cache."""
        try:
            with open(os.open(path, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK), "rb") as file:
                status = os.fstat(file.fileno())
                if not (
                    path.is_relative_to(self.path)
                    and stat.S_ISREG(status.st_mode)
                    and (status.st_dev, status.st_size) == (self._device, size_bytes)
                ):
                    return False
                return read_back.checksum(file.fileno(), size_bytes) == sha256
        except OSError:
            return False

    def publish(
        self, moves: Sequence[Move], before: Callable[[dict[Path, Path]], Container[Path]]
    ) -> dict[Path, Path | OSError]:
        """As `publishing.publish`, each to a safe form of its name."""
        return publishing.publish(self.path, moves, before)

    def _rehearse(self, staging: Path) -> None:
        """Every step of a delivery, out of sight of programs that watch the inbox."""
        with tempfile.TemporaryDirectory(prefix="trial-", dir=staging) as name:
            trial, text = Path(name), os.urandom(2048).hex()
            with disk.written_beside(trial / "file", text) as staged:
                moves = [Move(staged, "sender", "file")]
                path = publishing.publish(trial, moves, lambda paths: paths)[staged]
            if isinstance(path, OSError):
                raise path
            if not self.holds(path, len(text), hashlib.sha256(text.encode()).digest()):
                raise OSError(errno.EIO, "a file read back altered")
        if not os.access(self.path, os.W_OK | os.X_OK):
            raise OSError(errno.EACCES, os.strerror(errno.EACCES))


def require_room(folder: Path, size_bytes: int) -> None:
    """So that a doomed attempt does not fill the disk. Some shares report no size at all."""
    usage = shutil.disk_usage(folder)
    if usage.total and usage.free <= size_bytes:
        raise OSError(errno.ENOSPC, "its disk has no room")


class _AwayError(OSError):
    pass
