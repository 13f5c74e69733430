"""The items to send over a trace: read from a file, or made up to suit it."""

import itertools
import random
import statistics
from pathlib import Path
from typing import NamedTuple

from agent.base.errors import PackmuleError
from agent.base.units import parse_duration, parse_size
from agent.protocol.documents import MAX_LIFETIME_S
from agent.protocol.pieces import MAX_ITEM_BYTES
from agent.traces import tabular, times
from agent.traces.tabular import Row
from agent.traces.trace import Nodes, Trace

MAX_ITEMS = 100_000

_COLUMNS = {
    "source": ("source", "sender", "from"),
    "time": ("time", "times", "at"),
    "size": ("size", "sizebytes", "bytes"),
    "deadline": ("deadline", "deadlines"),
}
_LONGEST_DEADLINE_S = 100 * 3600.0

Range = tuple[float, float]


class Demand(NamedTuple):
    """One item of a workload: who sends how much, when, and by what deadline."""

    source: str
    time_s: float
    size_bytes: int
    deadline_s: float  # counted from time_s


def read_workload(
    path: Path, trace: Trace, gateway: str, date_order: str | None = None
) -> list[Demand]:
    rows = tabular.rows(path, "workload")
    first = list(itertools.islice(rows, 30))
    header = next((n for n, row in enumerate(first) if len(row.columns(_COLUMNS)) >= 3), None)
    columns, width = {key: column for column, key in enumerate(_COLUMNS)}, 4
    if header is not None:
        columns, width = first[header].columns(_COLUMNS), len(first[header].cells)
        if missing := [key for key in _COLUMNS if key not in columns]:
            raise first[header].error(f"there is no column {missing[0]!r}")
        first = first[header + 1 :]

    nodes, demands = Nodes(trace), list[Demand]()
    for row in itertools.chain(first, rows):
        if row.cells[0].startswith("#") and not row.is_number(columns["time"]):
            continue
        if len(row.cells) > width:
            raise row.error("too many cells; expected source,time,size,deadline")
        if len(demands) == MAX_ITEMS:
            raise PackmuleError(f"{path} has over {MAX_ITEMS:,} items: use a part of it")
        demands.append(_demand(row, columns, nodes, date_order))
        if demands[-1].source == gateway:
            raise row.error(f"the source {gateway} is the gateway: name another with --gateway")
    if not demands:
        raise PackmuleError(f"the workload {path} has no items")
    if outside(demands, trace) == len(demands):
        raise PackmuleError(
            f"no item of {path} falls within the trace, which runs from {trace.start_s:.0f} to "
            f"{trace.end_s:.0f}: use the trace's clock, in seconds or as dates"
        )
    return demands


def outside(demands: list[Demand], trace: Trace) -> int:
    """How many items are over before the trace starts, or begin after it ends."""
    start_s, end_s = trace.start_s, trace.end_s
    return sum(d.time_s > end_s or d.time_s + d.deadline_s < start_s for d in demands)


def _middle_s(trace: Trace) -> float:
    """The start of the middle contact. Going by time, one row dated 1970 would move it decades."""
    return trace.contacts[len(trace.contacts) // 2].start_s


def _demand(row: Row, columns: dict[str, int], nodes: Nodes, date_order: str | None) -> Demand:
    time_s = times.moment_s(row, columns["time"], "time", date_order=date_order)
    size_bytes = row.quantity(columns["size"], "size", parse_size)
    deadline_s = row.quantity(columns["deadline"], "deadline", parse_duration)
    if not 1 <= size_bytes <= MAX_ITEM_BYTES:
        raise row.error("size must be from 1 byte to 1 TB")
    if not 0 < deadline_s <= MAX_LIFETIME_S:
        raise row.error("deadline counts from time, and must be more than 0 and at most 3650d")
    source = row.name(columns["source"], "source")
    try:
        return Demand(nodes.find(source), time_s, round(size_bytes), deadline_s)
    except PackmuleError as error:
        raise row.error(str(error)) from error


def usual_sizes(trace: Trace, gateway: str, bytes_per_s: float) -> Range:
    """Half to three times what a contact with the gateway moves: where relays start to matter."""
    volumes = sorted(
        (c.end_s - c.start_s) * bytes_per_s if c.volume_bytes is None else c.volume_bytes
        for c in trace.contacts
        if gateway in (c.a, c.b)
    )
    usual = statistics.mean(volumes[: max(len(volumes) * 9 // 10, 1)])  # a few are huge
    usual = min(max(float(f"{usual:.1g}"), 2), MAX_ITEM_BYTES / 3)
    return usual / 2, usual * 3


def usual_deadlines(trace: Trace) -> Range:
    longest_s = min(max((trace.end_s - _middle_s(trace)) / 2, 1), _LONGEST_DEADLINE_S)
    return longest_s / 10, longest_s


def make_workload(
    trace: Trace, gateway: str, count: int, sizes: Range, deadlines: Range, seed: int
) -> list[Demand]:
    """Items in the trace's second half, so that nodes have had the first to learn from."""
    chance, end_s = random.Random(seed), trace.end_s
    sources = [name for name in trace.degrees if name != gateway]
    middle_s = _middle_s(trace)
    demands = []
    for _ in range(count):
        deadline_s = chance.uniform(*deadlines)
        time_s = chance.uniform(middle_s, max(end_s - deadline_s, middle_s))
        size_bytes = max(round(chance.uniform(*sizes)), 1)
        demands.append(Demand(chance.choice(sources), time_s, size_bytes, deadline_s))
    return sorted(demands, key=lambda demand: demand.time_s)
