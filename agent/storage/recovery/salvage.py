"""Judging whether the index is damaged, and making a new one of all that is sound in it."""

import contextlib
import json
import shutil
import sqlite3
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from agent.base import schema
from agent.host import disk
from agent.host.state_folder import StateFolder
from agent.model.graph import NodeReport
from agent.model.neighbourhood import PeerRecord
from agent.protocol.documents import Notice
from agent.storage import index
from agent.storage.catalog import ListedFile
from agent.storage.index import records, reserve
from agent.storage.index.sent import Sent
from agent.storage.item import Item
from agent.storage.recovery import pages

FACT = "rebuilt"
# These errors say nothing of the file itself: the disk may be full or read-only, for example.
_OF_THE_HOST = {
    sqlite3.SQLITE_BUSY,
    sqlite3.SQLITE_CANTOPEN,
    sqlite3.SQLITE_FULL,
    sqlite3.SQLITE_IOERR,
    sqlite3.SQLITE_LOCKED,
    sqlite3.SQLITE_NOMEM,
    sqlite3.SQLITE_PERM,
    sqlite3.SQLITE_READONLY,
}
_OF_READING = (sqlite3.SQLITE_IOERR_READ, sqlite3.SQLITE_IOERR_SHORT_READ)
_SIDE_FILES = ("-wal", "-shm")


@dataclass(frozen=True)
class Rebuilt:
    cause: str
    at: float | None = None  # the time on the node's clock, or None until that is known


def suggests_damage(error: BaseException) -> bool:
    code = getattr(error, "sqlite_errorcode", 0)
    if isinstance(error, sqlite3.Error):
        return code in _OF_READING or code & 0xFF not in _OF_THE_HOST
    return isinstance(error, ValueError)  # a record, or a report's JSON, is garbled


def check(db: sqlite3.Connection, thorough: bool) -> None:
    """Check the index, and raise an error that `suggests_damage` if it is not sound.

    The thorough check reads every record.
    """
    (verdict,) = db.execute(f"PRAGMA {'integrity' if thorough else 'quick'}_check(1)").fetchone()
    if verdict != "ok":
        raise sqlite3.DatabaseError(verdict.rpartition("\n")[2])
    with contextlib.closing(index.open_index(None)) as model:
        for (table,) in model.execute("SELECT name FROM sqlite_master WHERE type = 'table'"):
            columns = f"PRAGMA table_info({table})"
            if db.execute(columns).fetchall() != model.execute(columns).fetchall():
                raise sqlite3.DatabaseError(f"the table {table} is altered")
            if thorough and table not in ("sqlite_sequence", "tags"):
                for row in db.execute(f"SELECT * FROM {table}"):
                    if _table_of(row) is None:
                        raise sqlite3.DatabaseError(f"a row of {table} is garbled")


def rebuild(folder: StateFolder, cause: str) -> None:
    """Make a new index from the sound rows of the damaged one.

    The damaged file is set aside, unless the new one needs its room.
    """
    partial, old = folder.index.with_suffix(".partial"), _files(folder.index)
    drop_old_index(folder)
    for path in _files(partial):
        path.unlink()
    needed_bytes = 3 * sum(path.stat().st_size for path in old) + 4 * reserve.PAGES_BYTES
    cramped = shutil.disk_usage(folder.path).free < needed_bytes
    with contextlib.closing(index.open_index(None if cramped else partial)) as db:
        fill(db, folder, cause)
        if cramped:
            for path in (*old, folder.ballast):
                path.unlink(missing_ok=True)
            index.create(partial)
            with contextlib.closing(sqlite3.connect(partial)) as copy:
                copy.execute("PRAGMA journal_mode = OFF")  # a journal would need the room twice
                db.backup(copy)
    with partial.open("rb") as file:
        disk.sync(file.fileno())
    partial.replace(_ready(folder))
    disk.sync_path(folder.path)
    finish(folder)


def fill(db: sqlite3.Connection, folder: StateFolder, cause: str) -> None:
    """Put the sound rows of the damaged index into a new one."""
    _copy_rows(folder.index, db)
    db.execute("REPLACE INTO facts VALUES (?, ?)", (FACT, records.pack(Rebuilt(cause))))
    db.commit()


def finish(folder: StateFolder) -> None:
    """Put a rebuilt index in place. A crash may have come before it was."""
    if _ready(folder).exists():
        for path in _files(folder.index):
            try:
                set_aside(folder, path)
            except OSError:  # it is of no more use to the node, and must not keep it from running
                path.unlink()
        disk.sync_path(folder.path)  # the old log must never meet the new file
        _ready(folder).replace(folder.index)
        disk.sync_path(folder.path)


def set_aside(folder: StateFolder, path: Path) -> None:
    folder.damaged.mkdir(mode=0o700, exist_ok=True)
    path.replace(folder.damaged / path.name)


def drop_old_index(folder: StateFolder) -> None:
    with contextlib.suppress(OSError):
        for path in _files(folder.damaged / folder.index.name):
            path.unlink()


def _ready(folder: StateFolder) -> Path:
    return folder.index.with_suffix(".rebuilt")


def _files(path: Path) -> list[Path]:
    return [each for end in (*_SIDE_FILES, "") if (each := Path(f"{path}{end}")).exists()]


def _copy_rows(damaged: Path, db: sqlite3.Connection) -> None:
    for rowid, row in pages.rows(damaged):
        if row and row[0] is None:  # a serial number is stored as the rowid
            row[0] = rowid
        if table := _table_of(row):
            row = [*row[:2], None] if table == "outbox" else row  # its mark is made anew
            db.execute(f"INSERT OR IGNORE INTO {table} VALUES ({', '.join('?' * len(row))})", row)


def _table_of(row: Sequence[object]) -> str | None:
    """Tell a row's table by its content alone, since a page does not say whose it is."""
    match row:
        case [bytes(key), bytes(record)] | [bytes(key), bytes(record), int() | None]:
            if (item := _read(Item, record)) and item.id == key:
                return "items"
            return "outbox" if _read(Sent, record) else None
        case [bytes(), bytes(), str(), bytes(record)] if _read(ListedFile, record):
            return "crated"
        case [str(), bytes(record)]:
            if _read(PeerRecord, record):
                return "peers"
            if _read(NodeReport, record):
                return "graph"
            with contextlib.suppress(schema.FormatError):
                records.decode(record)  # a fact can be any value, such as a flag or a list
                return "facts"
        case [int(), bytes(), int(), bytes(record)] if _read(Notice, record):
            return "notices"
        case [int(), bytes(), int(), bytes(record), str(), int()] if _read(Notice, record):
            return "cancellations"
        case [int(), str(key), str(report)] if _object_in(report).get("id") == key:
            return "history"
        case [int(), str(key), _, str(), str(), str(), _, int(), _, str(report)]:
            return "deliveries" if _object_in(report).get("id") == key else None
        case [int(), str(), int() | float(), int() | float(), int() | float()]:
            return "contacts"
        case [int(), str(), str(), str(body), int(), int() | float()] if _object_in(body):
            return "events"
    return None


def _read(kind: type[records.T], record: bytes) -> records.T | None:
    try:
        return records.unpack(kind, record)
    except schema.FormatError:
        return None


def _object_in(text: str) -> dict[str, object]:
    with contextlib.suppress(ValueError):
        if isinstance(value := json.loads(text), dict):
            return value
    return {}
