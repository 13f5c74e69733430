"""Whether a database's new snapshot continues the one before, so that the older can give way.

The older snapshot is sealed, so it is known only by an *outline*: how many rows each table had,
and the checksums of some of them. The new one continues it if no row is missing, and the sampled
rows are the same. A logger may change two things, as most do all the time: a table's last row, and
a small table of state beside its data. An edit of any other row passes if it is not in the sample.

When an older snapshot is kept, the next outline leaves out the rows that the kept one has. So a
logger that keeps only its newest month costs one snapshot a month, and not one for each deletion.
"""

import contextlib
import hashlib
import re
import sqlite3
from pathlib import Path
from typing import NamedTuple

import msgpack

_SAMPLES = 16  # of each table, beside its last two rows
_STATE_ROWS = 16
_SEARCH_INDEX = re.compile("_(data|idx|docsize|segments|segdir|stat)")  # FTS rewrites these

_Key = tuple[object, ...]
_Sample = tuple[_Key, bytes]  # a row's key and checksum


class _Outline(NamedTuple):
    """Of one table. The counted rows and the samples are those that come after `covered`."""

    all_rows: int
    covered: _Sample | None  # the last row that an earlier snapshot, which was kept, has too
    counted_rows: int
    samples: tuple[_Sample, ...]


class Verdict(NamedTuple):
    continues: bool
    outline: bytes  # of the new snapshot, for the next comparison


def compare(snapshot: Path, earlier_outline: bytes) -> Verdict:
    """Without an outline, or with a table that cannot be read, the answer is no."""
    try:
        with contextlib.closing(sqlite3.connect(snapshot)) as db:
            db.text_factory = lambda text: text.decode(errors="replace")
            tables = {name: _Table(db, name) for name in _table_names(db)}
            packed = msgpack.unpackb(earlier_outline, use_list=False) if earlier_outline else {}
            earlier = {name: _Outline(*fields) for name, fields in packed.items()}
            continues = bool(earlier_outline) and _continue(tables, earlier)
            outlines = {
                name: table.outline(earlier.get(name), earlier_is_kept=not continues)
                for name, table in tables.items()
            }
            return Verdict(continues, msgpack.packb(outlines))
    except sqlite3.Error:
        return Verdict(False, b"")


def _table_names(db: sqlite3.Connection) -> list[str]:
    """Those that hold the user's own rows. A virtual table keeps its rows in others."""
    rows = db.execute("SELECT name, rootpage FROM sqlite_master WHERE type = 'table'").fetchall()
    virtual = [name for name, page in rows if not page]
    return [
        name
        for name, page in rows
        if page and not name.startswith("sqlite_")
        if not any(_SEARCH_INDEX.fullmatch(name.removeprefix(owner)) for owner in virtual)
    ]


class _Table:
    """A table of the new snapshot, with its rows in the order of their keys."""

    def __init__(self, db: sqlite3.Connection, name: str) -> None:
        self._db, self._name = db, _quoted(name)
        try:
            db.execute(f"SELECT _rowid_ FROM {self._name} LIMIT 0")
            self._key = ["_rowid_"]
        except sqlite3.OperationalError:  # it is WITHOUT ROWID
            query = "SELECT name FROM pragma_table_info(?) WHERE pk ORDER BY pk"
            self._key = [_quoted(column) for (column,) in db.execute(query, (name,))]
        self._order = ", ".join(self._key)
        self.all_rows = self._count(None, None)

    def continues(self, earlier: _Outline) -> bool:
        if not (samples := earlier.samples):
            return True
        if self._count(earlier.covered, samples[-1]) < earlier.counted_rows:
            return False
        return all(map(self._has, samples[:-1] or samples))

    def outline(self, earlier: _Outline | None, earlier_is_kept: bool) -> _Outline:
        covered = None
        if earlier and self._key == ["_rowid_"]:  # under other keys, new rows come in between
            candidates = (earlier.covered, *(earlier.samples[-2:] if earlier_is_kept else ()))
            covered = next(
                (each for each in reversed(candidates) if each and self._has(each)), None
            )
        count = self._count(covered, None)
        places = {count * step // _SAMPLES for step in range(_SAMPLES)} | {count - 2, count - 1}
        samples, before, before_place = [], covered, -1
        for place in sorted(place for place in places if 0 <= place < count):
            samples.append(before := self._sample(before, place - before_place - 1))
            before_place = place
        return _Outline(self.all_rows, covered, count, tuple(samples))

    def _has(self, sample: _Sample) -> bool:
        where, values = self._where(("=", sample))
        row = self._db.execute(f"SELECT * FROM {self._name} {where}", values).fetchone()
        return row is not None and _checksum(row) == sample[1]

    def _count(self, after: _Sample | None, up_to: _Sample | None) -> int:
        where, values = self._where((">", after), ("<=", up_to))
        return int(
            self._db.execute(f"SELECT count(*) FROM {self._name} {where}", values).fetchone()[0]
        )

    def _sample(self, after: _Sample | None, skipped_rows: int) -> _Sample:
        where, values = self._where((">", after))
        query = f"SELECT {self._order}, * FROM {self._name} {where} ORDER BY {self._order}"
        row = self._db.execute(f"{query} LIMIT 1 OFFSET {skipped_rows}", values).fetchone()
        if row is None:
            raise sqlite3.DataError("a key does not read as it was written")
        return row[: len(self._key)], _checksum(row[len(self._key) :])

    def _where(self, *bounds: tuple[str, _Sample | None]) -> tuple[str, list[object]]:
        keys = [(sign, sample[0]) for sign, sample in bounds if sample]
        terms = [f"({self._order}) {sign} ({', '.join('?' * len(key))})" for sign, key in keys]
        return f"WHERE {' AND '.join(terms) or 1}", [value for _, key in keys for value in key]


def _continue(tables: dict[str, _Table], earlier: dict[str, _Outline]) -> bool:
    most_rows = max((outline.all_rows for outline in earlier.values()), default=0)
    for name, outline in earlier.items():
        if (table := tables.get(name)) is None:
            return False
        is_state = table.all_rows == outline.all_rows <= _STATE_ROWS < most_rows
        if not (is_state or table.continues(outline)):
            return False
    return True


def _quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def _checksum(row: tuple[object, ...]) -> bytes:
    return hashlib.blake2b(msgpack.packb(row), digest_size=8).digest()
