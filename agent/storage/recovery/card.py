"""Going on with a card that takes no more writes, as a worn one does.

The index is then copied into memory, and nothing on the card is changed. What the node has can
still leave, and it can still say how it is. But it makes no promise, since a power cut takes it
back to what the card has: it stores no piece, delivers nothing, and refuses commands that change
anything. When the card takes writes again, the copy is written back in one transaction.

A card that is so full that the index cannot even be opened is treated alike. But files that have
been delivered are deleted from it, since that is what makes room.
"""

import contextlib
import errno
import os
import shutil
import sqlite3

from agent.base.errors import PackmuleError, reason
from agent.base.problems import Problem
from agent.host import disk
from agent.host.state_folder import StateFolder
from agent.storage.index import migrate, open_index, reserve
from agent.storage.recovery import salvage

_TRIAL = "write-test"
# A card that has locked itself may still be mounted for writing, and then gives I/O errors.
_REFUSALS = (errno.EROFS, errno.EIO, errno.EPERM)
_FAILED_WRITES = (sqlite3.SQLITE_READONLY, sqlite3.SQLITE_IOERR_WRITE, sqlite3.SQLITE_IOERR_FSYNC)
_MOST_FAILURES = 2  # of commits in a row; a single I/O error may be chance
_LOOK_S, _TRY_S, _TRY_AFTER_FAILURE_S = 1.0, 5.0, 600.0


class CardChangedError(Exception):
    """The card has stopped taking writes, or has begun to again, so the index is opened anew."""


class Card:
    """Whether the state folder's disk takes writes. Only the engine's thread may call it."""

    def __init__(self, folder: StateFolder) -> None:
        self._folder = folder
        self.refusal = ""  # why it takes none; empty while it does
        self.is_read_only = False  # if not, a refusal is for want of room
        self._failures, self._look_at_s = 0, 0.0

    @property
    def problem(self) -> Problem | None:
        cause = (
            f"its card or disk is {self._state}, so it stores nothing new, and may send a file "
            "again after each restart"
        )
        cure = f"what can be read still leaves: once that has arrived, {self._cure}"
        return Problem("card", cause, cure) if self.refusal else None

    @property
    def _state(self) -> str:
        return f"{'read-only' if self.is_read_only else 'full'} ({self.refusal})"

    @property
    def _cure(self) -> str:
        return "replace the card, or run fsck" if self.is_read_only else "free 3 MB on it"

    def free_bytes(self) -> int:
        return shutil.disk_usage(self._folder.path).free

    def require_writable(self) -> None:
        if self.refusal:
            cause = f"the disk of {self._folder.path} is {self._state}"
            raise PackmuleError.of(Problem("card", cause, self._cure))

    def examine(self) -> None:
        """Call this just before the index is opened."""
        if code := self._try():
            self.refusal = os.strerror(code)
        else:
            self.refusal = "its index cannot be written" if self._failures >= _MOST_FAILURES else ""
        self.is_read_only = bool(self.refusal)

    def note_if_full(self) -> bool:
        """Call this if the index does not open. Returns True if it is to be kept in memory."""
        if self.free_bytes() < reserve.PAGES_BYTES:
            self.refusal, self.is_read_only = "it has no room for its index", False
        return bool(self.refusal)

    def note_commit(self) -> None:
        self._failures = 0

    def explains(self, error: BaseException) -> bool:
        """Whether this failure of a step means that the index must move to memory, or back."""
        if isinstance(error, CardChangedError):
            return True
        if self.refusal or not isinstance(error, OSError | sqlite3.Error):
            return False
        if (code := self._try()) or getattr(error, "sqlite_errorcode", 0) in _FAILED_WRITES:
            self._failures += 1
        return self._failures >= _MOST_FAILURES or code not in (0, errno.EIO)

    def has_changed(self, db: sqlite3.Connection, now_s: float) -> bool:
        """Look at the card if that is due, and write the index back to it if that can be done.

        A sound card is not written to for this. If it returns True, open the index anew.
        """
        if now_s < self._look_at_s or db.in_transaction:
            return False
        self._look_at_s = now_s + (_TRY_S if self.refusal else _LOOK_S)
        if not self.refusal:
            return bool(self._try(writing=False))
        if self._try() or (not self.is_read_only and self.free_bytes() < reserve.PAGES_BYTES):
            return False
        try:
            self._write_back(db)
        except (OSError, sqlite3.Error):
            self._look_at_s = now_s + _TRY_AFTER_FAILURE_S
            return False
        self._failures = 0
        return True

    def copy_index(self) -> sqlite3.Connection:
        """Return the index in memory, or as much of it as is sound."""
        damage = "it was missing or empty"
        for _ in range(2 if self._folder.index.exists() else 0):  # one read may be bad
            with contextlib.ExitStack() as undo:
                copy = undo.enter_context(contextlib.closing(open_index(None)))
                try:
                    self._read_into(copy)
                    migrate(copy)
                    salvage.check(copy, thorough=True)
                except sqlite3.Error as error:
                    damage = reason(error)
                else:
                    undo.pop_all()
                    return copy
        salvage.fill(copy := open_index(None), self._folder, damage)
        return copy

    def _read_into(self, copy: sqlite3.Connection) -> None:
        """Without locks or shared memory, SQLite reads the index's log and writes nothing."""
        path = self._folder.index
        how = "vfs=unix-none" if os.path.exists(f"{path}-wal") else "immutable=1"
        with contextlib.closing(sqlite3.connect(f"{path.as_uri()}?mode=ro&{how}", uri=True)) as db:
            db.execute("PRAGMA locking_mode = EXCLUSIVE")
            db.backup(copy)

    def _write_back(self, copy: sqlite3.Connection) -> None:
        reserve.before_opening(self._folder)
        with contextlib.closing(open_index(self._folder.index)) as db:
            try:
                copy.backup(db)
            finally:
                reserve.before_closing(self._folder)

    def _try(self, writing: bool = True) -> int:
        """Return the error that refuses a write, or 0. The file stays, so this needs no room."""
        try:
            fd = os.open(self._folder.path / _TRIAL, os.O_WRONLY | os.O_CREAT, 0o600)
            try:
                if writing:
                    os.pwrite(fd, b"\n", 0)
                    disk.sync(fd)
            finally:
                os.close(fd)
        except OSError as error:
            return error.errno if error.errno in _REFUSALS else 0
        return 0
