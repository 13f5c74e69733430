"""Reading contact traces: our CSV, the ONE simulator's events, and SocioPatterns."""

import dataclasses
import functools
import itertools
import sys
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path

from agent.errors import PackmuleError
from agent.model.neighbourhood import GATEWAYS
from agent.traces import tabular
from agent.traces.tabular import Row
from agent.traces.trace import Contact, Trace, repaired

_CSV_COLUMNS = {
    "a": ("a", "nodea", "node1"),
    "b": ("b", "nodeb", "node2"),
    "start": ("start", "starts", "starttime"),
    "end": ("end", "ends", "endtime"),
    "bytes": ("bytes", "volume"),
}
_TIJ_COLUMNS = {"t": ("t", "time"), "i": ("i",), "j": ("j",)}
_ONE_MESSAGE_EVENTS = ("C", "S", "DE", "A", "DR", "R")
_TIJ_WINDOW_S = 20.0
_PREAMBLE_ROWS = 30
_ONE, _TIJ = "ONE events", "SocioPatterns t i j"
_UNSORTED = "rows out of order"

_Reader = Callable[[Iterable[Row], Counter[str]], Iterator[Contact]]


def read_trace(paths: Sequence[Path], min_duration_s: float = 0) -> Trace:
    """Several files merge into one trace: a contact that both its ends logged counts once."""
    repairs: Counter[str] = Counter()
    formats: dict[str, None] = {}
    contacts = itertools.chain.from_iterable(_read(path, repairs, formats) for path in paths)
    return dataclasses.replace(repaired(contacts, repairs, min_duration_s), formats=tuple(formats))


def _read(path: Path, repairs: Counter[str], formats: dict[str, None]) -> Iterator[Contact]:
    rows = tabular.rows(path, "trace")
    first = list(itertools.islice(rows, _PREAMBLE_ROWS))
    if not first:
        raise PackmuleError(f"the trace {path} is empty")
    reader, skipped, name = _detect(first)
    formats[name] = None
    data = (row for row in itertools.chain(first[skipped:], rows) if not _is_comment(row))
    return reader(data, repairs)


def _is_comment(row: Row) -> bool:
    return row.cells[0].startswith(("#", "%")) and not (row.is_number(2) and row.is_number(3))


def _detect(first: list[Row]) -> tuple[_Reader, int, str]:
    """The reader for a file that begins so, the rows before its data, and the format's name."""
    for place, row in enumerate(first):
        columns = row.columns(_CSV_COLUMNS)
        if len(columns) >= 3:
            if missing := [key for key in ("a", "b", "start", "end") if key not in columns]:
                raise row.error(f"there is no column {missing[0]!r}; expected a,b,start,end")
            unused = [repr(cell) for n, cell in enumerate(row.cells) if n not in columns.values()]
            name = f"CSV, ignoring the columns {', '.join(unused)}" if unused else "CSV"
            return functools.partial(_csv, columns=columns, width=len(row.cells)), place + 1, name
        if row.columns(_TIJ_COLUMNS) == {"t": 0, "i": 1, "j": 2}:
            return _sociopatterns, place + 1, _TIJ
        if row.cell(1).upper() == "CONN":
            return _one, 0, _ONE

    row = next((row for row in first if not _is_comment(row)), first[0])
    width = len(row.cells)
    if row.is_number(0) and row.cell(1).upper() in _ONE_MESSAGE_EVENTS and width > 3:
        return _one, 0, _ONE
    if row.is_number(0) and (width == 3 or (width == 5 and not row.is_number(3))):
        return _sociopatterns, 0, _TIJ
    # Other lists have such columns too, KONECT's `a b weight time` for one, and need a header.
    starts = [each.cell(2) for each in first if not _is_comment(each)]
    plausible = row.separator in ",;" and (len(set(starts)) > 1 or len(starts) < 5)
    if plausible and width in (4, 5) and row.is_number(2) and row.is_number(3):
        positions = {key: column for column, key in enumerate(_CSV_COLUMNS)}
        name = f"CSV with no header, taken as {','.join(list(positions)[:width])}"
        return functools.partial(_csv, columns=positions, width=5), 0, name
    raise row.error(
        "cannot tell the format; expected a header a,b,start,end, "
        "or `TIME CONN A B up`, or SocioPatterns' `t i j`"
    )


def _pair(row: Row, a: int, b: int) -> tuple[str, str]:
    pair = sys.intern(row.name(a, "a node")), sys.intern(row.name(b, "a node"))
    if GATEWAYS in pair:
        raise row.error(f"{GATEWAYS!r} cannot be a node's name")
    return pair


def _csv(
    rows: Iterable[Row], repairs: Counter[str], columns: dict[str, int], width: int
) -> Iterator[Contact]:
    last_s = -float("inf")
    for row in rows:
        if row.cell(columns["start"]).lower() == "start":  # files joined end to end
            continue
        if len(row.cells) > width:
            raise row.error(f"{len(row.cells)} cells under {width} headings; check its commas")
        start_s, end_s = (row.number(columns[key], key, dates=True) for key in ("start", "end"))
        volume = row.number(columns["bytes"], "bytes") if row.cell(columns.get("bytes")) else None
        if end_s < start_s:
            raise row.error("the contact ends before it starts")
        if volume is not None and volume < 0:
            raise row.error("bytes is negative")
        repairs[_UNSORTED] += start_s < last_s
        last_s = start_s
        yield Contact(start_s, end_s, *_pair(row, columns["a"], columns["b"]), volume)


def _sociopatterns(rows: Iterable[Row], repairs: Counter[str]) -> Iterator[Contact]:
    """`t i j`: in contact during the 20 s before t. Further columns are ignored."""
    last_s = -float("inf")
    for row in rows:
        end_s = row.number(0, "t")
        repairs[_UNSORTED] += end_s < last_s
        last_s = end_s
        yield Contact(end_s - _TIJ_WINDOW_S, end_s, *_pair(row, 1, 2))


def _one(rows: Iterable[Row], repairs: Counter[str]) -> Iterator[Contact]:
    """`TIME CONN A B up|down`. A contact that is never closed lasts until the last event."""
    events: list[tuple[float, str, str, bool]] = []
    for row in rows:
        at_s, kind = row.number(0, "the time"), row.cell(1).upper()
        if kind in _ONE_MESSAGE_EVENTS:
            repairs["message events skipped"] += 1
            continue
        if kind != "CONN" or row.cell(4).lower() not in ("up", "down"):
            raise row.error("expected `TIME CONN A B up` or `TIME CONN A B down`")
        repairs[_UNSORTED] += bool(events) and at_s < events[-1][0]
        a, b = sorted(_pair(row, 2, 3))
        events.append((at_s, a, b, row.cell(4).lower() == "up"))
    events.sort(key=lambda event: event[0])

    up_since: dict[tuple[str, str], float] = {}
    for at_s, a, b, is_up in events:
        if is_up:
            repairs["repeated ups ignored"] += (a, b) in up_since
            up_since.setdefault((a, b), at_s)
        elif (a, b) in up_since:
            yield Contact(up_since.pop((a, b)), at_s, a, b)
        else:
            repairs["unmatched downs dropped"] += 1
    repairs["unmatched ups closed at the end"] += len(up_since)
    for (a, b), start_s in up_since.items():
        yield Contact(start_s, events[-1][0], a, b)
