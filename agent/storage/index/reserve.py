"""Disk space that the index holds on to, for when another program fills the disk.

Delivering is what frees space, and delivering needs the index to take writes. A camera on a full
card takes any block that is given back, so none is: the space is kept as free pages inside the
index, and as the length of its log. SQLite deletes the log when it closes, so between runs that
file has a second name, `ballast`.
"""

import contextlib
import os
import shutil
import sqlite3
from pathlib import Path

from agent.host import disk
from agent.host.state_folder import StateFolder
from agent.storage.index import LOG_BYTES, PAGE_BYTES, VERSION

PAGES_BYTES = 4 * LOG_BYTES
LOW_BYTES = 3 * LOG_BYTES // 2  # with less room than this in the index, old records are shed
_LOG_BYTES = 5 * LOG_BYTES
_LEAST_LOG_BYTES = 2 * LOG_BYTES
_STEP_BYTES = LOG_BYTES // 2
# With less free space, another program may take it before the log is folded in.
PLENTY_BYTES = 16 << 20
_PAGES_OF_A_ROW = 2  # a row that changes brings about this many pages to the log
_LAST_PAGES = 12  # a new row may split a page at each level of a table and of its indexes
_FREE_PAGES_AT = 36  # where the index's header has its count of free pages


def before_opening(folder: StateFolder) -> None:
    """Make the ballast the log again."""
    with contextlib.suppress(OSError):
        if _log(folder).exists():
            folder.ballast.unlink()
            return
        with folder.ballast.open("r+b") as file, folder.index.open("rb") as index:
            file.write(bytes(PAGE_BYTES))  # with no header, SQLite takes it for empty
            pages = int.from_bytes(os.pread(index.fileno(), 4, _FREE_PAGES_AT), "big")
            # Room is short, as after an upgrade.
            if pages * PAGE_BYTES + _free_bytes(folder) < LOG_BYTES:
                file.truncate(min(_LEAST_LOG_BYTES, file.seek(0, os.SEEK_END)))
            file.flush()
            disk.sync(file.fileno())
        folder.ballast.replace(_log(folder))


def before_closing(folder: StateFolder) -> None:
    with contextlib.suppress(OSError):
        os.link(_log(folder), folder.ballast)


def keep(db: sqlite3.Connection, folder: StateFolder, opening: bool = False) -> None:
    """Make up what has been used, as far as the disk allows. No transaction may be open."""
    _lengthen_log(folder, _LEAST_LOG_BYTES)
    is_bare = _is_bare(db)
    least_bytes = 2 * _STEP_BYTES if opening or is_bare else PLENTY_BYTES
    if is_bare and _free_bytes(folder) <= least_bytes < _free_bytes(folder) + _spare_bytes(folder):
        _shorten_log(db)
    if free_pages_bytes(db) < PAGES_BYTES // 2 and _free_bytes(folder) > least_bytes:
        _allow_growth(db, 2**40)
        with contextlib.suppress(sqlite3.OperationalError):
            _add_free_pages(db, folder, least_bytes)
    _lengthen_log(folder, _LOG_BYTES)
    # The log would take pages that the index then has no room for, and could never be emptied.
    _allow_growth(db, max(_free_bytes(folder) - _LOG_BYTES, 0))


def rows_in_a_step() -> int:
    """Return how many changed rows the log surely has room for, even if it cannot grow."""
    return (_LEAST_LOG_BYTES - LOG_BYTES) // PAGE_BYTES // _PAGES_OF_A_ROW


def free_pages_bytes(db: sqlite3.Connection) -> int:
    return int(db.execute("PRAGMA freelist_count").fetchone()[0]) * PAGE_BYTES


def has_pages_for_a_row(db: sqlite3.Connection) -> bool:
    """Say whether the index has, or may grow by, enough pages for a few new rows."""
    (most,), (pages,) = (db.execute(f"PRAGMA {n}page_count").fetchone() for n in ("max_", ""))
    return bool(free_pages_bytes(db) // PAGE_BYTES + most - pages >= _LAST_PAGES)


def empty_log(db: sqlite3.Connection) -> None:
    with contextlib.suppress(sqlite3.OperationalError):
        db.execute("PRAGMA wal_checkpoint(PASSIVE)")


def _is_bare(db: sqlite3.Connection) -> bool:
    """Say whether the reserve is missing and not just in use, as after a rebuild on a full disk."""
    (pages,) = db.execute("PRAGMA page_count").fetchone()
    return bool(pages * PAGE_BYTES < PAGES_BYTES and free_pages_bytes(db) < LOG_BYTES)


def _spare_bytes(folder: StateFolder) -> int:
    """Return how much of its length the log can do without."""
    with contextlib.suppress(OSError):
        return _log(folder).stat().st_size - _LEAST_LOG_BYTES
    return 0


def _shorten_log(db: sqlite3.Connection) -> None:
    """Have SQLite cut the log to its least length. It does so at the first write after a fold."""
    db.execute(f"PRAGMA journal_size_limit = {_LEAST_LOG_BYTES}")
    empty_log(db)
    with contextlib.suppress(sqlite3.OperationalError):
        db.execute(f"PRAGMA user_version = {VERSION}")
    db.execute("PRAGMA journal_size_limit = -1")


def _add_free_pages(db: sqlite3.Connection, folder: StateFolder, least_bytes: int) -> None:
    """Add free pages to the index, in steps, since each must fit in the log."""
    try:
        for step in range(PAGES_BYTES // _STEP_BYTES):
            if _free_bytes(folder) > least_bytes:
                with db:
                    db.execute("REPLACE INTO tags VALUES (?, zeroblob(?))", (step, _STEP_BYTES))
                empty_log(db)
    finally:
        (wiping,) = db.execute("PRAGMA secure_delete").fetchone()
        db.execute("PRAGMA secure_delete = OFF")
        with db:
            db.execute("DELETE FROM tags WHERE item < 256")  # numbers sort before any id
        db.execute(f"PRAGMA secure_delete = {wiping}")


def _allow_growth(db: sqlite3.Connection, size_bytes: int) -> None:
    (pages,) = db.execute("PRAGMA page_count").fetchone()
    db.execute(f"PRAGMA max_page_count = {min(pages + size_bytes // PAGE_BYTES, 2**30)}")


def _lengthen_log(folder: StateFolder, size_bytes: int) -> None:
    """Pad the log to this size, as far as the disk allows.

    SQLite locks the index and its shared memory, never the log, so this disturbs no lock.
    """
    with contextlib.suppress(OSError):
        if (lacking_bytes := size_bytes - _log(folder).stat().st_size) > 0:
            with _log(folder).open("ab", buffering=0) as file:
                file.write(bytes(min(lacking_bytes, _free_bytes(folder))))


def _log(folder: StateFolder) -> Path:
    return Path(f"{folder.index}-wal")


def _free_bytes(folder: StateFolder) -> int:
    return shutil.disk_usage(folder.path).free
