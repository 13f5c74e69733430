"""SQLite databases in the outbox: knowing them and their side files, and taking snapshots."""

import contextlib
import os
import sqlite3
from collections.abc import Mapping
from pathlib import Path
from typing import BinaryIO

from agent.base.errors import PackmuleError
from agent.base.problems import Problem
from agent.host import open_files
from agent.outbox import folder
from agent.storage.index.sent import Stamp

_MAGIC = b"SQLite format 3\0"
_SIDES = (*folder.DATABASE_LOGS, b"-shm")
_USUAL_ENDINGS = (b".db", b".db3", b".sqlite", b".sqlite3")
_WAL_FLAG_AT = 18
_NAMES_ANOTHER_JOURNAL = bytes.fromhex("d9d505f920a163d7")  # these bytes end such a journal
_WAL_HEADER_BYTES = 32  # these change whenever the log begins anew
_PATIENCE_S = 5.0
_PASSES = 20
_COPY_BYTES = 1 << 20
_NEVER_STILL = Problem(
    "outbox",
    "its writer keeps the database locked, and changes it faster than it can be copied",
    "it is tried again: if that lasts, have the writer use WAL mode",
)


def is_database(root: Path, name: bytes) -> bool:
    with contextlib.suppress(OSError), folder.reading(root, name) as file:
        return has_header(file)
    return False


def may_be_side_file(name: bytes) -> bool:
    return name.endswith(_SIDES)


def may_be_database(name: bytes, file: BinaryIO) -> bool:
    """Say whether the file has a database's header or name. Raises OSError.

    An encrypted database has no header, so its name must do.
    """
    return name.lower().endswith(_USUAL_ENDINGS) or has_header(file)


def is_side_file(root: Path, name: bytes) -> bool:
    """Say whether the file is left out, because a snapshot has all of use that is in it.

    No snapshot can be taken of an encrypted database, so the log of one goes as a file of its own.
    """
    if not may_be_side_file(name):
        return False
    owner = _owner(name)
    if owner.lower().endswith(_USUAL_ENDINGS):
        return not (name.endswith(folder.DATABASE_LOGS) and _is_encrypted(root, owner))
    return is_database(root, owner)


def has_side_file_or_is_one(root: Path, name: bytes) -> bool:
    """Say whether the file is a database with a side file, or a side file with its database.

    A database and its log are of use only together.
    """
    return _has_side_file(root, name) or (may_be_side_file(name) and _exists(root, _owner(name)))


def is_in_use(root: Path, name: bytes) -> bool:
    """Say whether the database has a side file, or is known to be open for writing.

    If neither is so, it is a file like any other.
    """
    if _has_side_file(root, name):
        return True
    with contextlib.suppress(OSError), folder.reading(root, name) as file:
        return bool(open_files.is_being_written(file))
    return False


def has_header(file: BinaryIO) -> bool:
    return os.pread(file.fileno(), len(_MAGIC), 0) == _MAGIC


def _is_encrypted(root: Path, name: bytes) -> bool:
    with contextlib.suppress(OSError), folder.reading(root, name) as file:
        return os.pread(file.fileno(), len(_MAGIC), 0) not in (b"", _MAGIC)
    return False


def _owner(side_file: bytes) -> bytes:
    return side_file.rpartition(b"-")[0]


def _has_side_file(root: Path, name: bytes) -> bool:
    return any(_exists(root, name + ending) for ending in _SIDES)


def _exists(root: Path, name: bytes) -> bool:
    return os.path.lexists(root / os.fsdecode(name))


def stamp(name: bytes, files: Mapping[bytes, Stamp]) -> Stamp:
    """Return one stamp for a database and its logs.

    The logs' change times do not count, since a mere reader can set those.
    """
    own = files[name]
    beside = (files.get(name + ending) for ending in folder.DATABASE_LOGS)
    logs = [log for log in beside if log and log.size_bytes]
    if not logs:
        return own
    written = max(int(each.modified) for each in logs)
    return Stamp(
        own.size_bytes + sum(log.size_bytes for log in logs),
        str(max(int(own.modified), written)),
        str(int(own.changed) + written),
        own.inode,
    )


def snapshot(root: Path, name: bytes, target: Path, private: Path, at_rest: bool) -> bool:
    """Copy a database to `target`. Returns False if it changed at a bad moment.

    The database's own files are never written. One that is `at_rest` is copied as it lies, and
    recovered as after a crash. So its writer need not wait, and may have been killed. SQLite makes
    the copy of any other, unless the writer keeps it out.
    """
    try:
        with folder.reading_own(root, name, private) as file:
            # With no log, a reader would make one as its own, and the writer could then not use it.
            is_wal = os.pread(file.fileno(), 1, _WAL_FLAG_AT) == b"\2"
            lacks_log = is_wal and not _exists(root, name + b"-wal")
        # SQLite would read a log that is a link. Closing one later would drop SQLite's locks.
        for log in (name + ending for ending in folder.DATABASE_LOGS):
            with contextlib.suppress(FileNotFoundError), folder.reading_own(root, log, private):
                pass
        path = root.resolve() / os.fsdecode(name)
        is_copied = not (at_rest or lacks_log) and _back_up(path, target)
        if not (is_copied or _copy_as_it_lies(root, name, target, private)):
            if at_rest or lacks_log:
                return False
            raise PackmuleError.of(_NEVER_STILL)
        _make_whole(target)
    except sqlite3.Error as error:
        cause = f"cannot take a snapshot of the database: {error}"
        cure = "it is tried again: if that lasts, check it with `PRAGMA integrity_check`"
        raise PackmuleError.of(Problem("outbox", cause, cure)) from None
    return True


def _copy_as_it_lies(root: Path, name: bytes, target: Path, private: Path) -> bool:
    """Copy a database and its logs, until they are found unchanged. Says whether they ever were.

    The copies are then what a crash would have left at some moment between the last two passes. A
    write-ahead log may go on growing meanwhile, since its checksums end it at a whole transaction.
    """
    began_with = None
    for _ in range(_PASSES):
        has_changed, wal_header = False, b""
        for ending in (b"", *folder.DATABASE_LOGS):
            copy = Path(f"{target}{ending.decode()}")
            try:
                with folder.reading_own(root, name + ending, private) as file:
                    differed = _bring_up_to_date(copy, file)
                    if ending == b"-wal":
                        differed, wal_header = False, os.pread(file.fileno(), _WAL_HEADER_BYTES, 0)
            except FileNotFoundError:
                if not ending:
                    raise
                differed = copy.exists()
                copy.unlink(missing_ok=True)
            has_changed |= differed
        if not has_changed and wal_header == began_with:
            return True
        began_with = wal_header
    return False


def _bring_up_to_date(copy: Path, file: BinaryIO) -> bool:
    """Make the copy like the file, and say whether it differed."""
    differed, offset = not copy.exists(), 0
    with copy.open("w+b" if differed else "r+b") as target:
        while chunk := file.read(_COPY_BYTES):
            if target.read(len(chunk)) != chunk:
                differed = True
                target.seek(offset)
                target.write(chunk)
            offset += len(chunk)
        differed |= bool(target.read(1))
        target.truncate(offset)
    return differed


def _back_up(path: Path, target: Path) -> bool:
    """Have SQLite make the copy. Returns False if the writer keeps its lock."""
    uri = f"{path.as_uri()}?mode=ro&readonly_shm=1"
    with (
        contextlib.closing(sqlite3.connect(uri, timeout=_PATIENCE_S, uri=True)) as source,
        contextlib.closing(sqlite3.connect(target)) as copy,
    ):
        source.text_factory = os.fsdecode
        source.execute("BEGIN")
        # This read takes the lock, for which `backup` would wait for ever.
        try:
            source.execute("PRAGMA schema_version").fetchone()
        except sqlite3.OperationalError as error:
            # A writer that locks the database for good makes no index for its log either.
            if error.sqlite_errorcode & 0xFF in (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_CANTOPEN):
                return False
            raise
        if source.execute("PRAGMA database_list").fetchone()[2] != str(path):
            raise sqlite3.DatabaseError("a link has taken its place")
        copy.execute("PRAGMA synchronous = OFF")
        source.backup(copy)
    return True


def _make_whole(path: Path) -> None:
    """Turn a copy and its logs into one file, which opens on a read-only drive too."""
    with contextlib.suppress(FileNotFoundError), open(f"{path}-journal", "rb") as journal:
        journal.seek(max(journal.seek(0, os.SEEK_END) - len(_NAMES_ANOTHER_JOURNAL), 0))
        # SQLite would go and delete that other journal.
        if journal.read() == _NAMES_ANOTHER_JOURNAL:
            raise sqlite3.DatabaseError("a transaction over several databases is unfinished")
    with contextlib.closing(sqlite3.connect(path)) as db:
        db.execute("PRAGMA synchronous = OFF")
        db.execute("PRAGMA journal_mode = DELETE")
