"""Which column of a trace holds what: as the user names them, or as its header does."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from agent.base.errors import PackmuleError
from agent.base.values import suggest
from agent.traces import times
from agent.traces.tabular import Row, word_of

HOW_TO_NAME = "name the columns, as in --columns a=id1,b=id2,start=3,duration=4"

_HEADINGS = {
    "a": ("a", "nodea", "node1"),
    "b": ("b", "nodeb", "node2"),
    "start": ("start", "starts", "starttime"),
    "end": ("end", "ends", "endtime"),
    "bytes": ("bytes", "volume"),
}
_SPARE_HEADINGS = {role: _HEADINGS[role] for role in ("start", "end")}
_SPARE_HEADINGS["duration"] = "duration", "durations"
# The sets of columns that can say when a contact is, the preferred first.
_SPANS = ("start", "end"), ("start", "duration"), ("end", "duration")
_TIMINGS = *_SPANS, ("time",), ("time", "state")
_TIMING_ROLES = tuple(dict.fromkeys(role for timing in _TIMINGS for role in timing))
_ROLES = ("a", "b", *_TIMING_ROLES, "bytes")
_MOMENTS = ("start", "end", "time")


@dataclass(frozen=True)
class ColumnOptions:
    """What the user said of the trace files' columns and units. The rest is detected."""

    columns: Mapping[str, str | int] = field(default_factory=dict)  # a heading, or a place from 0
    time_unit: str | None = None
    duration_unit: str | None = None
    date_order: str | None = None
    window_s: float | None = None


@dataclass(frozen=True)
class Table:
    """Which column of one file has each role, and the file's header row if it has one."""

    columns: Mapping[str, int]
    header: Row | None = None

    def unit(self, role: str) -> str | None:
        """The unit that the heading of this role's column gives, if it gives one."""
        return _split_unit(self.header.cell(self.columns.get(role)))[1] if self.header else None


def parse_columns(text: str) -> dict[str, str | int]:
    columns: dict[str, str | int] = {}
    for pair in re.split(r",(?=[^,=]*=)", text.strip(", ")):  # a heading may have a comma
        role, _, column = (part.strip() for part in pair.partition("="))
        if not column:
            raise PackmuleError("write each as ROLE=COLUMN, like a=id1,b=id2,start=3,duration=4")
        if (role := role.lower()) not in _ROLES:
            raise PackmuleError(f"there is no role {role[:40]!r}; {suggest(role, _ROLES)}")
        if role in columns:
            raise PackmuleError(f"{role} is given twice: leave one out")
        columns[role] = int(column) - 1 if re.fullmatch("[0-9]{1,9}", column) else column
        if columns[role] == -1:
            raise PackmuleError("columns count from 1")
    if not _timings(columns):
        given = " and ".join(role for role in columns if role in _TIMING_ROLES)
        choices = "; ".join(map(" and ".join, _TIMINGS))
        raise PackmuleError(f"{given} do not go together. Name one of: {choices}")
    if "state" in columns and "bytes" in columns:
        raise PackmuleError("state and bytes do not go together: leave one out")
    return columns


def by_header(row: Row) -> Table | None:
    """The table that this row heads, or None if it is not a header with our usual headings."""
    known = _known(row, {})
    return _table(row, known, {}) if len(known) >= 3 else None


def as_named(first: Sequence[Row], named: Mapping[str, str | int]) -> tuple[Table, int]:
    """Find the user's named columns in a file's first rows.

    Returns the table, and how many rows come before its data.
    """
    if headings := [column for column in named.values() if isinstance(column, str)]:
        header = max(first, key=lambda row: sum(bool(_places(row, h)) for h in headings))
        places = {role: _place(header, column) for role, column in named.items()}
        return _table(header, _known(header, places), places), first.index(header) + 1

    places = {role: int(column) for role, column in named.items()}
    if _missing(places, places):
        header = max(first, key=lambda row: len(_known(row, places)))
        return _table(header, _known(header, places), places), first.index(header) + 1
    column = next(places[role] for role in _MOMENTS if role in places)
    for place, row in enumerate(first):
        if not row.is_comment() and times.is_moment(row, column):
            above = first[place - 1] if place else None
            is_header = above and not above.is_comment() and len(above.cells) >= len(row.cells)
            return Table(_distinct(row, places), above if is_header else None), place
    raise PackmuleError(f"{first[0].path} has no times in column {column + 1}: check --columns")


def _table(header: Row, known: Mapping[str, int], named: Mapping[str, int]) -> Table:
    found = {**known, **named}
    if missing := _missing(found, named):
        raise header.error(
            f"there is no column {missing!r}; expected a,b,start,end, or {HOW_TO_NAME}"
        )
    timing = next(each for each in _timings(named) if found.keys() >= {*each})
    roles = ("a", "b", *timing, *(() if "state" in timing else ("bytes",)))
    return Table(_distinct(header, {role: found[role] for role in roles if role in found}), header)


def _timings(named: Mapping[str, object]) -> list[tuple[str, ...]]:
    """The sets of timing columns that include every timing role that the user named."""
    return [each for each in _TIMINGS if named.keys() & _TIMING_ROLES <= {*each}]


def _missing(found: Mapping[str, int], named: Mapping[str, int]) -> str | None:
    lacks = [[r for r in ("a", "b", *each) if r not in found] for each in _timings(named)]
    return lacks[0][0] if all(lacks) else None


def _distinct(row: Row, columns: Mapping[str, int]) -> Mapping[str, int]:
    roles: dict[int, str] = {}
    for role, column in columns.items():
        if roles.setdefault(column, role) != role:
            raise row.error(f"{roles[column]} and {role} are the same column: check --columns")
    return columns


def _known(row: Row, named: Mapping[str, int]) -> dict[str, int]:
    """The columns that have our own headings, apart from the roles and places that were named."""
    found = row.columns({role: words for role, words in _HEADINGS.items() if role not in named})
    if not (found.keys() | named.keys()) >= {"start", "end"}:
        bare = Row(row.path, row.line, [_split_unit(cell)[0] for cell in row.cells], row.separator)
        spare = {r: words for r, words in _SPARE_HEADINGS.items() if r not in {*found, *named}}
        found |= bare.columns(spare)
    return {role: column for role, column in found.items() if column not in named.values()}


def _split_unit(heading: str) -> tuple[str, str | None]:
    """Split a heading such as `start (ms)` or `duration_min` into its name and its unit."""
    match = re.fullmatch(r"(.*[^\W_])[\s_(\[]+([^\W_]+)[)\]]?", heading)
    unit = match and times.known_unit(match[2])
    return (match[1], unit) if match and unit else (heading, None)


def _places(row: Row, heading: str) -> list[int]:
    exact = [place for place, cell in enumerate(row.cells) if cell == heading]
    word = word_of(heading)
    return exact or [n for n, cell in enumerate(row.cells) if word and word_of(cell) == word]


def _place(header: Row, column: str | int) -> int:
    if isinstance(column, int):
        return column
    places = _places(header, column)
    if not places:
        cure = suggest(column, filter(None, header.cells))[:200]
        raise header.error(f"--columns: there is no heading {column[:80]!r}; {cure}")
    if places[1:]:
        raise header.error(f"two columns are named {column!r}: give --columns a number instead")
    return places[0]
