"""A little disk space held back, for when another program fills the disk.

Delivering is what frees space, and delivering needs the index to take a few writes.
"""

import contextlib
import os
import sqlite3
from pathlib import Path

from agent.storage.index import LOG_BYTES

BALLAST_BYTES = 5 * LOG_BYTES


def lay(path: Path) -> None:
    if path.exists():
        return
    try:
        with open(os.open(path, os.O_WRONLY | os.O_CREAT, 0o600), "wb") as file:
            file.write(bytes(BALLAST_BYTES))
    except OSError:
        path.unlink(missing_ok=True)


def drop(path: Path) -> None:
    with contextlib.suppress(OSError):
        path.unlink()


def claim(db: sqlite3.Connection) -> None:
    """Turn free space into free pages of the index and its log, where nobody else can take it."""
    with contextlib.suppress(sqlite3.Error):
        db.execute("PRAGMA wal_checkpoint(RESTART)")
        with db:
            db.execute("REPLACE INTO facts VALUES ('ballast', zeroblob(?))", (3 * LOG_BYTES // 2,))
        with db:
            db.execute("DELETE FROM facts WHERE key = 'ballast'")
        db.execute("PRAGMA wal_checkpoint(RESTART)")


def claimed_bytes(db: sqlite3.Connection) -> int:
    query = "SELECT freelist_count * page_size FROM pragma_freelist_count, pragma_page_size"
    return int(db.execute(query).fetchone()[0])
