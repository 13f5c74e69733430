"""Reading contact traces: tables of contacts or of sightings, and lists of ups and downs."""

import dataclasses
import itertools
import math
import sys
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from agent.base.errors import PackmuleError
from agent.base.units import format_duration
from agent.model.neighbourhood import GATEWAYS
from agent.traces import guesses, tabular, times
from agent.traces.layout import HOW_TO_NAME, ColumnOptions, Table, as_named, by_header
from agent.traces.tabular import Row
from agent.traces.trace import Trace, TraceContact, repaired

_TIJ_HEADINGS = {"t": ("t", "time"), "i": ("i",), "j": ("j",)}
_TIJ = Table({"time": 0, "a": 1, "b": 2})
_ONE_MESSAGE_EVENTS = ("C", "S", "DE", "A", "DR", "R")
_STATES = ("up", "down")
_PREAMBLE_ROWS = 30
_UNSORTED = "rows out of order"

_Sieve = Callable[[Iterable[Row], Counter[str]], Iterable[Row]]


class _Format(NamedTuple):
    name: str
    table: Table
    skipped: int = 0  # the rows before its data
    sieve: _Sieve = lambda rows, _: rows  # leaves the rows that the table describes
    most_cells: float = math.inf
    guessed_tij: bool = False


def read_trace(
    paths: Sequence[Path], min_duration_s: float = 0, layout: ColumnOptions | None = None
) -> Trace:
    """Read and repair the files as one trace. A contact that both nodes logged counts once."""
    layout, repairs = layout or ColumnOptions(), Counter[str]()
    contacts, formats, warnings = list[TraceContact](), list[_Format](), list[str]()
    for path in paths:
        form, found = _read(path, layout, repairs)
        warnings += _check(path, form, found, layout)
        contacts += found
        formats.append(form)
    if layout.window_s and not any(_window_s(form.table, layout) for form in formats):
        raise PackmuleError("--window is for rows with a single time, such as `t i j`: drop it")
    if layout.duration_unit and not any("duration" in form.table.columns for form in formats):
        raise PackmuleError("--duration-unit is for a duration column, and none is in use: drop it")
    return dataclasses.replace(
        repaired(contacts, repairs, min_duration_s),
        formats=tuple(dict.fromkeys(form.name for form in formats)),
        warnings=tuple(warnings),
    )


def _read(
    path: Path, layout: ColumnOptions, repairs: Counter[str]
) -> tuple[_Format, list[TraceContact]]:
    rows = tabular.rows(path, "trace")
    first = list(itertools.islice(rows, _PREAMBLE_ROWS))
    if not first:
        raise PackmuleError(f"the trace {path} is empty")
    form = _named(first, layout) if layout.columns else _detect(first)
    data = form.sieve(_data(itertools.chain(first[form.skipped :], rows), form), repairs)
    reader = _events if "state" in form.table.columns else _contacts
    return form, list(reader(data, form.table, layout, repairs))


def _check(
    path: Path, form: _Format, found: list[TraceContact], layout: ColumnOptions
) -> Iterator[str]:
    if found and not any(_unit(form.table, role, layout) for role in ("start", "end", "time")):
        roles = form.table.columns.keys()
        moments = [c.start_s if "start" in roles else c.end_s for c in found]
        both_ends = roles >= {"start", "end"} or "state" in roles
        lengths = [c.end_s - c.start_s for c in found if both_ends and c.end_s > c.start_s]
        yield from guesses.check_seconds(path, moments, lengths)
    if found and "duration" in form.table.columns and not _unit(form.table, "duration", layout):
        guesses.check_durations(path, [c.end_s - c.start_s for c in found])
    if found and form.guessed_tij and layout == ColumnOptions():
        yield from guesses.check_tij(path, found)


def _data(rows: Iterable[Row], form: _Format) -> Iterator[Row]:
    header, start = form.table.header, form.table.columns.get("start")
    for row in rows:
        # A header comes again where files were joined end to end.
        is_header = (header and row.cells == header.cells) or row.cell(start).lower() == "start"
        if is_header or row.is_comment():
            continue
        # A last column may have a blank heading.
        if len(row.cells) > form.most_cells and not (header and row.width == header.width):
            raise row.error(
                f"{len(row.cells)} cells under {form.most_cells} headings; check its commas"
            )
        yield row


def _named(first: list[Row], layout: ColumnOptions) -> _Format:
    table, skipped = as_named(first, layout.columns)
    name = ", ".join(f"{role} in column {place + 1}" for role, place in table.columns.items())
    if window_s := _window_s(table, layout):
        name += f", each row being the {format_duration(window_s)} before its time"
    if skipped:
        name += f", from line {first[skipped - 1].line + 1}"
    return _Format(name, table, skipped, most_cells=_width(table))


def _width(table: Table) -> float:
    """The most cells that a row may have. Columns named by number may lie past the header."""
    last = max(table.columns.values())
    return max(len(table.header.cells), last + 1) if table.header else math.inf


def _detect(first: list[Row]) -> _Format:
    one = _Format("ONE events", Table({"time": 0, "a": 2, "b": 3, "state": 4}), sieve=_one)
    tij = _Format("SocioPatterns t i j", _TIJ)
    for place, row in enumerate(first):
        if table := by_header(row):
            used = table.columns.values()
            unused = [repr(cell) for n, cell in enumerate(row.cells) if n not in used]
            name = f"CSV, ignoring the columns {', '.join(unused)}" if unused else "CSV"
            return _Format(name, table, place + 1, most_cells=_width(table))
        if row.columns(_TIJ_HEADINGS) == {"t": 0, "i": 1, "j": 2}:
            return tij._replace(table=Table(_TIJ.columns, row), skipped=place + 1)
        if row.cell(1).upper() == "CONN":
            return one
        if row.cell(2) == "<->" and not row.is_comment():
            columns = {"time": 0, "a": 1, "b": 3, "state": 4}
            return _Format("A <-> B events", Table(columns), sieve=_arrows)

    row = next((row for row in first if not row.is_comment()), first[0])
    width, timed = len(row.cells), [times.is_moment(row, column) for column in range(4)]
    if timed[0] and row.cell(1).upper() in _ONE_MESSAGE_EVENTS and width > 3:
        return one
    if timed[0] and (width == 3 or (width == 5 and not timed[3])):
        return tij._replace(guessed_tij=width == 3 and row.is_number(0) and row.is_number(2))
    # Other lists have such columns too, KONECT's `a b weight time` for one, and need a header.
    starts = [each.cell(2) for each in first if not each.is_comment()]
    plausible = row.separator in ",;" and (len(set(starts)) > 1 or len(starts) < 5)
    if plausible and width in (4, 5) and timed[2] and timed[3]:
        roles = "a", "b", "start", "end", "bytes"
        name = f"CSV with no header, taken as {','.join(roles[:width])}"
        return _Format(name, Table({role: n for n, role in enumerate(roles)}), most_cells=5)
    raise row.error(
        "cannot tell the format; expected a header a,b,start,end, or `TIME CONN A B up`, "
        f"or SocioPatterns' `t i j`. For another table, {HOW_TO_NAME}"
    )


def _one(rows: Iterable[Row], repairs: Counter[str]) -> Iterator[Row]:
    for row in rows:
        kind = row.cell(1).upper()
        if kind in _ONE_MESSAGE_EVENTS:
            repairs["message events skipped"] += 1
        elif kind == "CONN" and row.cell(4).lower() in _STATES:
            yield row
        else:
            raise row.error("expected `TIME CONN A B up` or `TIME CONN A B down`")


def _arrows(rows: Iterable[Row], _: Counter[str]) -> Iterator[Row]:
    for row in rows:
        if row.cell(2) != "<->" or row.cell(4).lower() not in _STATES:
            raise row.error("expected `@TIME A <-> B up` or `@TIME A <-> B down`")
        row.cells[0] = row.cells[0].removeprefix("@")
        yield row


def _unit(table: Table, role: str, layout: ColumnOptions) -> str | None:
    """The unit of a role's column, if one is known.

    A unit in the heading beats the user's option, so that files of several kinds can be merged.
    """
    return table.unit(role) or (role == "duration" and layout.duration_unit) or layout.time_unit


def _window_s(table: Table, layout: ColumnOptions) -> float:
    """How long a sighting is taken to have lasted. 0 for tables of other kinds."""
    is_sighting = "time" in table.columns and not table.columns.keys() & {"state", "bytes"}
    return (layout.window_s or guesses.TIJ_WINDOW_S) if is_sighting else 0.0


def _seconds_in(table: Table, role: str, layout: ColumnOptions) -> Callable[[Row], float]:
    column, unit = table.columns[role], _unit(table, role, layout)
    beside = table.unit("start") or table.unit("end") or "s"

    def seconds(row: Row) -> float:
        if not unit and beside != "s" and row.is_number(column):
            option = "--duration-unit" if role == "duration" else "--time-unit"
            meant = "d" if (role, beside) == ("duration", times.SERIAL) else beside
            raise row.error(f"{role} has no unit: give {option} {meant}, or s")
        if role == "duration":
            return times.duration_s(row, column, unit)
        return times.moment_s(row, column, role, unit, layout.date_order)

    return seconds


def _span_in(table: Table, layout: ColumnOptions) -> Callable[[Row], tuple[float, float]]:
    if "time" in table.columns:
        time, window_s = _seconds_in(table, "time", layout), _window_s(table, layout)
        return lambda row: ((at_s := time(row)) - window_s, at_s)
    roles = [role for role in ("start", "end", "duration") if role in table.columns]
    first, second = (_seconds_in(table, role, layout) for role in roles)
    if "duration" not in roles:
        return lambda row: (first(row), second(row))
    # Rounded, so that contacts that touch still do.
    if "start" in roles:
        return lambda row: (at_s := first(row), max(round(at_s + second(row), 6), at_s))
    return lambda row: (min(at_s := first(row), round(at_s - second(row), 6)), at_s)


def _pair(row: Row, table: Table) -> tuple[str, str]:
    a, b = row.name(table.columns["a"], "a node"), row.name(table.columns["b"], "a node")
    if GATEWAYS in (a, b):
        raise row.error(f"{GATEWAYS!r} cannot be a node's name")
    return sys.intern(a), sys.intern(b)


def _contacts(
    rows: Iterable[Row], table: Table, layout: ColumnOptions, repairs: Counter[str]
) -> Iterator[TraceContact]:
    span, sized, last_s = _span_in(table, layout), table.columns.get("bytes"), -math.inf
    for row in rows:
        start_s, end_s = span(row)
        volume = row.number(sized, "bytes") if sized is not None and row.cell(sized) else None
        if end_s < start_s:
            raise row.error(
                "the contact ends before it starts; if that is a duration, name it with --columns"
            )
        if volume is not None and volume < 0:
            raise row.error("bytes is negative")
        repairs[_UNSORTED] += start_s < last_s
        last_s = start_s
        yield TraceContact(start_s, end_s, *_pair(row, table), volume)


def _events(
    rows: Iterable[Row], table: Table, layout: ColumnOptions, repairs: Counter[str]
) -> Iterator[TraceContact]:
    """Pair up and down events into contacts. One never closed lasts until the last event."""
    time = _seconds_in(table, "time", layout)
    events: list[tuple[float, str, str, bool]] = []
    for row in rows:
        at_s, state = time(row), row.cell(table.columns["state"]).lower()
        if state not in _STATES:
            raise row.error(f"state {state[:40]!r} is neither up nor down")
        repairs[_UNSORTED] += bool(events) and at_s < events[-1][0]
        a, b = sorted(_pair(row, table))
        events.append((at_s, a, b, state == "up"))
    events.sort(key=lambda event: event[0])

    up_since: dict[tuple[str, str], float] = {}
    for at_s, a, b, is_up in events:
        if is_up:
            repairs["repeated ups ignored"] += (a, b) in up_since
            up_since.setdefault((a, b), at_s)
        elif (a, b) in up_since:
            yield TraceContact(up_since.pop((a, b)), at_s, a, b)
        else:
            repairs["unmatched downs dropped"] += 1
    repairs["unmatched ups closed at the end"] += len(up_since)
    for (a, b), start_s in up_since.items():
        yield TraceContact(start_s, events[-1][0], a, b)
