"""Whether a database's new snapshot continues the one before, so that the older can give way.

The older snapshot is sealed, so it is known only by an *outline*: sums of its rows' checksums. The
new one continues it if it has every one of those rows, unchanged. Three kinds of edit are let pass,
since many loggers make them all the time: of a table's last row, of a small table of state, and of
*flags*. Those are columns with few values, or with some missing, beside one that tells rows apart.

When an older snapshot is kept, the rows that it has are *covered*, and later snapshots need not be
kept for those. So a logger that prunes its oldest rows as it goes does not fill the store.
"""

import contextlib
import hashlib
import itertools
import re
import sqlite3
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import msgpack

_OLDEST_ROWS = 256  # up to this many can be pruned between two snapshots, and the rest stay covered
_STATE_ROWS = 16
_FLAG_VALUES = 16
_MODULUS = 1 << 64
# The tables in which FTS and R-tree keep their indexes, and which they rewrite.
_INDEX = re.compile("_(data|idx|docsize|segments|segdir|stat|node|parent|rowid)")

_Row = tuple[object, ...]


class _Outline(NamedTuple):
    """The outline of one table. Its *body* is all rows but the last, in the order of their keys."""

    rows: int
    body_end: _Row | None  # the key of the body's last row
    body_sum: int
    covered_end: _Row | None  # the key of the last row that is covered
    covered_sum: int
    oldest: tuple[int, ...]  # the checksums of the first rows
    last_key: _Row | None
    last_values: tuple[int, ...]  # the checksum of each value in the last row
    # For a small table, the checksum of each column whose texts are all distinct.
    names: tuple[int, ...]
    flags: tuple[str, ...] = ()  # the columns that are left out of every checksum
    has_shrunk: bool = False  # it has lost rows at some time, which a table of state never does


class Comparison(NamedTuple):
    continues: bool
    outline: bytes  # the new snapshot's outline, for the next comparison


def compare(snapshot: Path, earlier_outline: bytes) -> Comparison:
    """Say whether a snapshot continues the one with this outline, and make its own outline.

    With no earlier outline, or with a table that cannot be read, it does not continue.
    """
    packed = msgpack.unpackb(earlier_outline, use_list=False) if earlier_outline else {}
    earlier = {name: _Outline(*fields) for name, fields in packed.items()}
    most_rows = max((outline.rows for outline in earlier.values()), default=0)
    uri = f"{snapshot.absolute().as_uri()}?immutable=1"  # it takes no lock, and makes no log
    try:
        with contextlib.closing(sqlite3.connect(uri, uri=True)) as db:
            db.text_factory = lambda text: text.decode(errors="backslashreplace")
            tables = {name: _Table(db, name, earlier.get(name)) for name in _table_names(db)}
            continues = bool(earlier_outline) and all(
                name in tables and tables[name].continues(most_rows) for name in earlier
            )
            for name, table in tables.items():
                # Sums can be compared only if they are of the same columns, so those rarely change.
                is_free = name in earlier and (not continues or earlier[name].rows <= _STATE_ROWS)
                if is_free and table.flags != table.find_flags():
                    tables[name] = _Table(db, name, None)
            outlines = {name: table.outline(not continues) for name, table in tables.items()}
            return Comparison(continues, msgpack.packb(outlines))
    except sqlite3.Error:
        return Comparison(False, b"")


def _table_names(db: sqlite3.Connection) -> list[str]:
    """List the tables that hold the user's own rows. A virtual table keeps its rows in others."""
    rows = db.execute("SELECT name, rootpage FROM sqlite_master WHERE type = 'table'").fetchall()
    virtual = [name for name, page in rows if not page]
    return [
        name
        for name, page in rows
        if page and not name.startswith("sqlite_")
        if not any(_INDEX.fullmatch(name.removeprefix(owner)) for owner in virtual)
    ]


class _Table:
    """A table of the new snapshot, which is compared with its earlier outline.

    Each row is summed once, when this is made. It lives only within one call of `compare`, on that
    caller's thread.
    """

    def __init__(self, db: sqlite3.Connection, name: str, earlier: _Outline | None) -> None:
        self._db, self._name = db, _quoted(name)
        query = "SELECT name, pk FROM pragma_table_info(?) ORDER BY pk"
        columns = {_quoted(column): place for column, place in db.execute(query, (name,))}
        key = [column for column, place in columns.items() if place]
        self._values = [column for column, place in columns.items() if not place]
        self.flags = earlier.flags if earlier else self.find_flags()
        self._columns = ", ".join(column for column in columns if column not in self.flags) or "0"
        self._earlier = earlier = earlier or _Outline(0, None, 0, None, 0, (), None, (), ())
        # This fails if the table is WITHOUT ROWID.
        with contextlib.suppress(sqlite3.OperationalError):
            db.execute(f"SELECT _rowid_ FROM {self._name} LIMIT 0")
            key = ["_rowid_"]
        self._key = key
        (self._rows,) = db.execute(f"SELECT count(*) FROM {self._name}").fetchone()
        covered, body = earlier.covered_end, earlier.body_end
        # Sum the rows that now lie in each of the earlier outline's ranges of keys.
        self._covered_sum = self._sum(("<=", covered)) if covered else 0
        self._uncovered_sum = self._sum((">", covered), ("<=", body)) if body else 0
        self._later_sum = self._sum((">", body or covered))

    def find_flags(self) -> tuple[str, ...]:
        def is_flag(column: str) -> bool:
            some = f"SELECT DISTINCT {column} FROM {self._name} LIMIT {_FLAG_VALUES + 1}"
            missing = f"SELECT 1 FROM {self._name} WHERE {column} IS NULL"
            query = (
                f"SELECT (SELECT count(*) FROM ({some})) <= {_FLAG_VALUES} OR EXISTS ({missing})"
            )
            return bool(self._db.execute(query).fetchone()[0])

        flags = tuple(filter(is_flag, self._values))
        return flags if len(flags) < len(self._values) else ()

    def continues(self, most_rows: int) -> bool:
        """Say whether the table still has its earlier rows, but for the edits that are let pass.

        `most_rows` is the number of rows in the earlier snapshot's largest table.
        """
        earlier = self._earlier
        is_counter = self._rows == 1 and any(self._select(("=", earlier.last_key)))
        is_state = self._rows == earlier.rows <= _STATE_ROWS < most_rows and not earlier.has_shrunk
        if is_state and (is_counter or {*earlier.names} & {*self._names()}):
            return True  # it is a counter, or has values under names that have stayed the same
        uncovered_sum = (earlier.body_sum - earlier.covered_sum) % _MODULUS
        return self._uncovered_sum == uncovered_sum and self._has_last_row()

    def outline(self, earlier_is_kept: bool) -> _Outline:
        earlier, width = self._earlier, len(self._key)
        covered_end, covered_sum = None, 0
        in_body_sum = (self._covered_sum + self._uncovered_sum) % _MODULUS
        if earlier_is_kept and self._was_only_pruned(earlier.body_sum, in_body_sum):
            covered_end, covered_sum = earlier.body_end, in_body_sum
        elif self._was_only_pruned(earlier.covered_sum, self._covered_sum):
            covered_end, covered_sum = earlier.covered_end, self._covered_sum
        last, before_last, *_ = *itertools.islice(self._select(descending=True), 2), None, None
        return _Outline(
            self._rows,
            before_last and before_last[:width],
            (in_body_sum + self._later_sum - (_checksum(last) if last else 0)) % _MODULUS,
            covered_end,
            covered_sum,
            tuple(map(_checksum, itertools.islice(self._select(), _OLDEST_ROWS))),
            last and last[:width],
            self._value_checksums(last) if last else (),
            self._names(),
            self.flags,
            earlier.has_shrunk or self._rows < earlier.rows,
        )

    def _was_only_pruned(self, sum_before: int, sum_now: int) -> bool:
        """Whether all that a range of keys has lost, or gained, is some of its oldest rows."""
        pruned_sums = itertools.accumulate(self._earlier.oldest, initial=0)
        return any((sum_before - each) % _MODULUS == sum_now for each in pruned_sums)

    def _has_last_row(self) -> bool:
        """Say whether the earlier last row is still there, unchanged or only edited.

        It counts as edited if it has kept its key and some value, and follows another row.
        """
        earlier = self._earlier
        if earlier.last_key is None:
            return True
        row = next(self._select(("=", earlier.last_key)), None)
        values = self._value_checksums(row) if row else None
        if values is None or values == earlier.last_values or earlier.rows == 1:
            return values == earlier.last_values
        return any(new == old for new, old in zip(values, earlier.last_values, strict=False))

    def _value_checksums(self, row: _Row) -> tuple[int, ...]:
        """Return the checksums of a row's values, but for those that only repeat its key."""
        key = row[: len(self._key)]
        return tuple(_checksum((value,)) for value in row[len(key) :] if value not in key)

    def _names(self) -> tuple[int, ...]:
        columns = zip(*self._select(), strict=True) if self._rows <= _STATE_ROWS else ()
        texts = (sorted({value for value in each if isinstance(value, str)}) for each in columns)
        return tuple(_checksum(tuple(each)) for each in texts if len(each) == self._rows)

    def _sum(self, *bounds: tuple[str, _Row | None]) -> int:
        return sum(map(_checksum, self._select(*bounds))) % _MODULUS

    def _select(self, *bounds: tuple[str, _Row | None], descending: bool = False) -> Iterator[_Row]:
        """Yield the rows within the bounds, each with its key first. A bound of None is none."""
        key, keys = ", ".join(self._key), [(sign, each) for sign, each in bounds if each]
        marks = ", ".join("?" * len(self._key))
        where = " AND ".join(f"({key}) {sign} ({marks})" for sign, _ in keys)
        order = ", ".join(f"{column} {'DESC' if descending else 'ASC'}" for column in self._key)
        query = f"SELECT {key}, {self._columns} FROM {self._name}"
        query += f" WHERE {where or 1} ORDER BY {order}"
        return self._db.execute(query, [value for _, each in keys for value in each])


def _quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def _checksum(row: _Row) -> int:
    return int.from_bytes(hashlib.blake2b(msgpack.packb(row), digest_size=8).digest(), "big")
