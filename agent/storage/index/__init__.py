"""The SQLite file: its schema, its version and its settings."""

import contextlib
import os
import sqlite3
from pathlib import Path

from agent.base.errors import PackmuleError

PAGE_BYTES = 4096  # SQLite's default, which no store departs from
LOG_BYTES = 256 << 10  # at this size the write-ahead log is folded in, and its space used again
# The log's header, and one page with a header of its own.
_SHORTEST_LOG_BYTES = 32 + 24 + PAGE_BYTES
_NO_SHARED_MEMORY = (sqlite3.SQLITE_IOERR_SHMOPEN, sqlite3.SQLITE_IOERR_SHMSIZE)

_FIRST = """
CREATE TABLE items (id BLOB PRIMARY KEY, record BLOB NOT NULL);
CREATE TABLE peers (name TEXT PRIMARY KEY, record BLOB NOT NULL);
CREATE TABLE graph (name TEXT PRIMARY KEY, record BLOB NOT NULL);
CREATE TABLE contacts (
    serial INTEGER PRIMARY KEY AUTOINCREMENT,
    peer TEXT NOT NULL,
    began REAL NOT NULL,
    ended REAL NOT NULL,
    offset_s REAL NOT NULL
);
CREATE TABLE facts (key TEXT PRIMARY KEY, record BLOB NOT NULL);
CREATE TABLE notices (
    serial INTEGER PRIMARY KEY AUTOINCREMENT,
    item BLOB UNIQUE NOT NULL,
    rank INTEGER NOT NULL,
    record BLOB NOT NULL
);
CREATE TABLE history (
    serial INTEGER PRIMARY KEY AUTOINCREMENT,
    id TEXT UNIQUE NOT NULL,
    report TEXT NOT NULL
);
"""
_SECOND = """
CREATE TABLE IF NOT EXISTS events (
    serial INTEGER PRIMARY KEY AUTOINCREMENT,
    channel TEXT NOT NULL,
    subject TEXT NOT NULL,
    body TEXT NOT NULL,
    failures INTEGER NOT NULL DEFAULT 0,
    due REAL NOT NULL DEFAULT 0,
    UNIQUE (channel, subject)
);
DROP INDEX IF EXISTS events_in_order;
CREATE INDEX events_in_order ON events (channel, due, serial);
CREATE TABLE outbox (name BLOB PRIMARY KEY, record BLOB NOT NULL);
"""
_THIRD = """
CREATE TABLE cancellations (
    serial INTEGER PRIMARY KEY AUTOINCREMENT,
    item BLOB UNIQUE NOT NULL,
    rank INTEGER NOT NULL,
    record BLOB NOT NULL,
    signer TEXT NOT NULL,
    place INTEGER NOT NULL
);
CREATE INDEX cancellations_by_signer ON cancellations (signer, place);
DELETE FROM notices WHERE rank < 2147483648 AND length(record) > 2048;
CREATE TABLE tags (item BLOB PRIMARY KEY, tags BLOB NOT NULL);
CREATE TABLE crated (
    id BLOB PRIMARY KEY,
    crate BLOB NOT NULL,
    name TEXT NOT NULL,
    record BLOB NOT NULL
);
CREATE INDEX crated_by_crate ON crated (crate);
CREATE INDEX crated_by_name ON crated (name);
ALTER TABLE outbox ADD COLUMN mark INTEGER;
CREATE INDEX outbox_by_mark ON outbox (mark);
"""
_FOURTH = """
CREATE TABLE deliveries (
    serial INTEGER PRIMARY KEY,
    id TEXT NOT NULL,
    crate TEXT,
    path TEXT NOT NULL,
    sender TEXT NOT NULL,
    names TEXT NOT NULL,
    date_s REAL NOT NULL,
    standing INTEGER NOT NULL,
    hook TEXT,
    report TEXT NOT NULL
);
CREATE INDEX to_search ON deliveries (serial, sender, date_s, standing, names);
CREATE INDEX deliveries_by_id ON deliveries (id);
CREATE INDEX deliveries_by_crate ON deliveries (crate) WHERE crate IS NOT NULL;
CREATE INDEX deliveries_by_path ON deliveries (path) WHERE standing = 0;
CREATE INDEX owed ON deliveries (path) WHERE hook IN ('pending', 'failed');
CREATE INDEX failed ON deliveries (serial) WHERE hook = 'failed';
CREATE INDEX skipped ON deliveries (path) WHERE hook = 'skipped';
CREATE INDEX sent_down ON history (serial) WHERE instr(report, '"delivered_to": [');
"""
# Step n takes a store from format n to n + 1. A released step is never changed.
_STEPS = (_FIRST, _SECOND, _THIRD, _FOURTH)
VERSION = len(_STEPS)
_MAX_VERSION = 255  # a higher number is damage, not the work of a later release


def refuse_newer(path: Path) -> None:
    """Raise if the index is in a newer format. One that cannot be read is left to `open_index`."""
    with contextlib.suppress(sqlite3.Error), _read_only(path) as db:
        _check_version(path, db.execute("PRAGMA user_version").fetchone()[0])


def damage(path: Path) -> str:
    """Return SQLite's complaint about a store that no daemon has open, or an empty string."""
    try:
        with _read_only(path) as db:
            verdict: str = db.execute("PRAGMA quick_check(1)").fetchone()[0]
    except sqlite3.OperationalError:  # the file is absent, or not ours to read
        return ""
    except sqlite3.Error as error:
        return str(error)
    return "" if verdict == "ok" else verdict


def _read_only(path: Path) -> contextlib.closing[sqlite3.Connection]:
    """Open the index read-only: an ordinary connection would fold in the log that a crash left."""
    how = "&immutable=1"
    # Over a log with no whole page in it, SQLite would keep trying for ten seconds.
    with contextlib.suppress(OSError):
        if os.path.getsize(f"{path}-wal") >= _SHORTEST_LOG_BYTES:
            how = "&readonly_shm=1" if os.path.exists(f"{path}-shm") else ""
    return contextlib.closing(sqlite3.connect(f"{path.absolute().as_uri()}?mode=ro{how}", uri=True))


def _check_version(path: Path | None, version: int) -> None:
    if not 0 <= version <= _MAX_VERSION:
        raise sqlite3.DatabaseError("its format number is garbled")
    if version > VERSION:
        raise PackmuleError(
            f"{path} is in format {version} and this Packmule reads up to {VERSION}: upgrade it"
        )


def open_index(path: Path | None) -> sqlite3.Connection:
    """Open the index, and bring it up to the current format. With no path, it is in memory."""
    if path:
        create(path)
    try:
        return _connect(path, "NORMAL")
    except sqlite3.OperationalError as error:
        if error.sqlite_errorcode not in _NO_SHARED_MEMORY:
            raise
    # This mode needs no -shm file, for which a full disk has no room.
    return _connect(path, "EXCLUSIVE")


def migrate(db: sqlite3.Connection) -> None:
    """Bring the index up to the current format, in one transaction."""
    (version,) = db.execute("PRAGMA user_version").fetchone()
    if steps := "".join(_STEPS[version:]):
        db.executescript(f"BEGIN; {steps} PRAGMA user_version = {VERSION}; COMMIT;")


def create(path: Path) -> None:
    """Create the file if it is missing, for its owner only. SQLite's side files get that mode."""
    if not path.exists():
        os.close(os.open(path, os.O_WRONLY | os.O_CREAT, 0o600))


def _connect(path: Path | None, locking: str) -> sqlite3.Connection:
    # The connection is used by one thread at a time, but not always by the one that opened it.
    db = sqlite3.connect(path or ":memory:", check_same_thread=False)
    try:
        db.execute(f"PRAGMA locking_mode = {locking}")
        (version,) = db.execute("PRAGMA user_version").fetchone()
        _check_version(path, version)
        db.execute("PRAGMA journal_mode = WAL")
        db.execute("PRAGMA synchronous = FULL")
        db.execute(f"PRAGMA wal_autocheckpoint = {LOG_BYTES // PAGE_BYTES}")
        db.execute("PRAGMA fullfsync = ON")
        migrate(db)
    except BaseException:
        db.close()
        raise
    return db
