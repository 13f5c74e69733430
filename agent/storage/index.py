"""The SQLite file: its schema, its version and its settings."""

import os
import sqlite3
from pathlib import Path

from agent.errors import PackmuleError

VERSION = 1
LOG_BYTES = 256 << 10  # at this size the write-ahead log is folded in, and its space used again

_SCHEMA = f"""
BEGIN;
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
CREATE TABLE events (
    serial INTEGER PRIMARY KEY AUTOINCREMENT,
    channel TEXT NOT NULL,
    subject TEXT NOT NULL,
    body TEXT NOT NULL,
    failures INTEGER NOT NULL DEFAULT 0,
    due REAL NOT NULL DEFAULT 0,
    UNIQUE (channel, subject)
);
CREATE INDEX events_in_order ON events (channel, serial);
PRAGMA user_version = {VERSION};
COMMIT;
"""


def open_index(path: Path) -> sqlite3.Connection:
    if not path.exists():
        os.close(os.open(path, os.O_WRONLY | os.O_CREAT, 0o600))  # SQLite's side files follow it
    # Used by one thread at a time, but not always by the one that opened it.
    db = sqlite3.connect(path, check_same_thread=False)
    try:
        (version,) = db.execute("PRAGMA user_version").fetchone()
        if version > VERSION:
            raise PackmuleError(
                f"{path} is in format {version} and this Packmule reads up to {VERSION}: upgrade it"
            )
        db.execute("PRAGMA journal_mode = WAL")
        db.execute("PRAGMA synchronous = FULL")
        db.execute(f"PRAGMA wal_autocheckpoint = {LOG_BYTES // 4096}")
        db.execute("PRAGMA fullfsync = ON")
        if version == 0:
            db.executescript(_SCHEMA)
    except BaseException:
        db.close()
        raise
    return db
