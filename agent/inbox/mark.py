"""Telling the inbox from whatever else may be at its path, such as a bare mount point.

A node makes a folder with a random name in the inbox, once, and remembers the name. Files are
staged in that folder. So when the drive goes, at whatever moment, there is nowhere to stage a file
and nothing to rename.
"""

import contextlib
import json
import os
import re
import secrets
from collections.abc import Callable
from pathlib import Path

from agent.host import disk
from agent.host.state_folder import StateFolder

INCOMING = ".incoming"
_MARK = re.compile("mark-[0-9a-f]{16}")
_NOTE = "Packmule knows its inbox by this folder, and delivers nothing while it is missing.\n"
_FSTAB = Path("/etc/fstab")


class Mark:
    """The marked folder in one inbox, and the node's record of that folder's name.

    It marks a path by itself only if that is surely the inbox, and never while a drive that
    `/etc/fstab` lists for the path is not mounted. Its methods wait for the drive, so they are not
    for the engine's thread. It has no lock of its own.
    """

    def __init__(
        self,
        inbox: Path,
        folder: StateFolder,
        was_used: Callable[[], bool],
        unattended: bool = False,
    ) -> None:
        """`was_used` is asked if there is no record: have files been delivered to this path?"""
        self._inbox = inbox
        self._folder = folder
        self._unattended = unattended
        self._spellings = (os.path.abspath(inbox), os.path.realpath(inbox))
        names = _load(folder.inbox_marks)
        self._names, self._is_garbled = names or {}, names is None
        self._name = next(filter(None, map(self._names.get, self._spellings)), "")
        self.is_new = not (self._name or self._is_garbled or was_used())

    def find(self) -> Path | None:
        """Return the marked folder, or None if the inbox is away. A new inbox gets its mark."""
        if self._name and (marked := self._inbox / INCOMING / self._name).is_dir():
            self._remember()
            return marked
        return self.make() if self._is_surely_meant() else None

    def make(self) -> Path:
        """Take what is at the path for the inbox. Any earlier mark no longer counts."""
        marked = self._inbox / INCOMING / f"mark-{secrets.token_hex(8)}"
        self._inbox.mkdir(parents=True, exist_ok=True)
        marked.parent.mkdir(mode=0o700, exist_ok=True)
        marked.mkdir()
        try:
            for each in (marked.parent, self._inbox, self._inbox.parent):
                with contextlib.suppress(PermissionError):
                    disk.sync_path(each)
        except OSError:
            marked.rmdir()
            raise
        # The note is only there so that pruning empty folders spares the mark.
        with contextlib.suppress(OSError):
            (marked / ".keep").write_text(_NOTE)
        self._name, self.is_new = marked.name, False
        self._remember()
        return marked

    def _remember(self) -> None:
        """Record the mark's name, if the state disk takes it.

        A failure is ignored, since deliveries are what frees a full state disk.
        """
        keys = (*self._spellings, self._on_drive()) if self._unattended else self._spellings
        if (names := self._names | dict.fromkeys(keys, self._name)) != self._names:
            with contextlib.suppress(OSError):
                disk.write_over(self._folder.inbox_marks, json.dumps(names, indent=1) + "\n")
                self._names = names

    def _is_surely_meant(self) -> bool:
        if _lacks_its_drive(self._inbox):
            return False
        if self._inbox == self._folder.inbox and not os.path.lexists(self._inbox):
            # The default inbox is missing, as after restoring a backup. A mount point would be
            # there.
            return True
        if self._unattended:  # a bare mount point lies on another drive than the inbox did
            return not self._name or self._on_drive() in self._names
        # An inbox from before there were marks is known by its staging folder.
        unmarked = not (self._name or self._is_garbled)
        return self.is_new or (unmarked and (self._inbox / INCOMING).is_dir())

    def _on_drive(self) -> str:
        """Return the inbox's path, with the mount point that it is now under."""
        path = Path(os.path.realpath(self._inbox))
        return f"{path} on {next(p for p in (path, *path.parents) if os.path.ismount(p))}"


def _load(record: Path) -> dict[str, str] | None:
    """Read the marks' names, by the inbox's path. Returns None if the record is garbled."""
    try:
        names: dict[str, str] = json.loads(record.read_bytes())
        return names if names and all(map(_MARK.fullmatch, names.values())) else None
    except FileNotFoundError:
        return {}
    except (ValueError, AttributeError, TypeError):
        return None


def _lacks_its_drive(inbox: Path) -> bool:
    """Whether the system means to mount something at or above the path, and has not."""
    try:
        points = [row[1] for row in _rows(_FSTAB)]
        mounted = {os.path.realpath(row[1]) for row in _rows(Path("/proc/self/mounts"))}
    except OSError:
        return False
    absent = {os.path.realpath(point) for point in points if point.startswith("/")} - mounted
    escaped = Path(os.path.realpath(inbox).replace(" ", r"\040"))
    return any(map(escaped.is_relative_to, absent - {"/"}))


def _rows(table: Path) -> list[list[str]]:
    rows = (line.split() for line in table.read_text(errors="replace").splitlines())
    return [row for row in rows if len(row) > 1 and not row[0].startswith("#")]
