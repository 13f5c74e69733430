"""The files that runs of the hook are owed, whatever becomes of those in the inbox.

A user may move a file away before its hook has succeeded, and a hook may delete a log to which
later parts have been added. So a spare of each is kept until its run has succeeded.
"""

import contextlib
import os
import shutil
from collections.abc import Callable, Iterator
from pathlib import Path, PurePath
from typing import NamedTuple

from agent.base.checking import has_bytes
from agent.base.report_types import ItemReport
from agent.host import disk
from agent.inbox.folder import Inbox
from agent.inbox.mark import INCOMING

_OWED, _SPARE = "owed", ".spare-"
_COPY_BYTES = 1 << 20
_FREE_SHARE = 1 / 4  # with less of the drive free, a spare is only a second name of its file


class Lent(NamedTuple):
    """What one run of the hook is given."""

    path: Path
    offset: int | None  # where a log's part begins in `path`
    part: Path  # a file that has only the bytes of this delivery


class HookFiles:
    """The folder of spares, which is hidden in the inbox.

    Its methods wait for the drive, so they are not for the engine's thread. The thread that
    delivers keeps spares, and the hook's thread lends them.
    """

    def __init__(self, inbox: Inbox) -> None:
        self._folder = inbox.records / _OWED

    def keep(self, item_id: str, staged: Path, may_grow: bool) -> None:
        """Keep a spare of a staged file. Where there is no room for one, the file still lands.

        A copy is better than a second name, since programs such as gzip refuse a file with two.
        """
        spare = self._spare(item_id)
        with contextlib.suppress(OSError):
            self._folder.mkdir(mode=0o700, exist_ok=True)
            spare.unlink(missing_ok=True)
            usage = shutil.disk_usage(self._folder)
            is_roomy = usage.free - staged.stat().st_size > _FREE_SHARE * usage.total
            if may_grow or is_roomy or not usage.total:
                _copy_durably(staged, spare)
            else:
                os.link(staged, spare)

    def sync(self) -> None:
        with contextlib.suppress(OSError):
            for folder in (self._folder, self._folder.parent):
                disk.sync_path(folder)

    def release(self, item_id: str) -> None:
        with contextlib.suppress(OSError):
            self._spare(item_id).unlink()

    def sweep(self, owed_among: Callable[[list[str]], set[str]]) -> None:
        """Delete the spares that a crash, or a failed delivery, has left behind."""
        with contextlib.suppress(OSError):
            ids = [path.name.removeprefix(_SPARE) for path in self._folder.glob(f"{_SPARE}*")]
            for item_id in {*ids} - owed_among(ids) if ids else ():
                self.release(item_id)

    @contextlib.contextmanager
    def lent(self, item_id: str, report: ItemReport, needs_part: bool) -> Iterator[Lent]:
        """Give the file in the inbox if that has this delivery's bytes, and otherwise a copy.

        With neither, the hook is given a path at which there is no file. It may know from an
        earlier run that its work is done. Raises OSError.
        """
        path, offset, spare = Path(report["path"]), report.get("offset"), self._spare(item_id)
        self._fetch_left_behind(spare, path)
        is_there = is_in_place(report)
        if is_there and (offset is None or not needs_part):
            yield Lent(path, offset, path)
            return
        copy = self._folder / "lent" / PurePath(path).name
        shutil.rmtree(copy.parent, ignore_errors=True)
        try:
            for folder in (self._folder, copy.parent):
                folder.mkdir(mode=0o700, exist_ok=True)
            if _has(spare, report, None):
                _copy_or_link(spare, copy)
            elif is_there:
                with path.open("rb") as file:
                    copy.write_bytes(os.pread(file.fileno(), report["size"], offset or 0))
            elif not os.path.lexists(path):
                copy = path
            if not is_there:
                path, offset = copy, None if offset is None else 0
            yield Lent(path, offset, copy)
        finally:
            shutil.rmtree(self._folder / "lent", ignore_errors=True)

    def _fetch_left_behind(self, spare: Path, path: Path) -> None:
        """Move a spare here from the inbox in which its file landed, if that was another."""
        for earlier in (each / INCOMING / _OWED / spare.name for each in path.parents):
            if not spare.exists() and os.path.exists(earlier):
                self._folder.mkdir(mode=0o700, exist_ok=True)
                _copy_durably(earlier, begun := spare.with_suffix(".new"))
                begun.rename(spare)
                self.sync()
                with contextlib.suppress(OSError):
                    earlier.unlink()

    def _spare(self, item_id: str) -> Path:
        return self._folder / (_SPARE + item_id)


def is_in_place(report: ItemReport) -> bool:
    """Say whether a delivery's bytes are still where they landed. Raises OSError."""
    return _has(Path(report["path"]), report, report.get("offset"))


def _has(path: Path, report: ItemReport, offset: int | None) -> bool:
    try:
        return has_bytes(path, report, offset)
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
        return False


def _copy(source: Path, copy: Path) -> None:
    try:
        with source.open("rb") as original, copy.open("wb") as file:
            shutil.copyfileobj(original, file, _COPY_BYTES)
            file.flush()
            disk.set_modified(file.fileno(), source.stat().st_mtime_ns)
    except OSError:
        copy.unlink(missing_ok=True)
        raise


def _copy_durably(source: Path, copy: Path) -> None:
    _copy(source, copy)
    with disk.opened(copy, os.O_RDWR) as fd:
        disk.sync(fd)


def _copy_or_link(source: Path, copy: Path) -> None:
    """The drive may be full, and the hook may be what empties it."""
    try:
        _copy(source, copy)
    except OSError:
        os.link(source, copy)
