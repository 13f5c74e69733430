"""A question for the simulator: a trace, a gateway, items, and the rules of the replay."""

import dataclasses
import itertools
from collections import Counter
from collections.abc import Container, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from agent.base import passing
from agent.base.errors import PackmuleError
from agent.base.units import format_duration, format_rate, format_size
from agent.traces import workload
from agent.traces.layout import ColumnOptions
from agent.traces.readers import read_trace
from agent.traces.trace import Nodes, Trace, repaired
from agent.traces.workload import Demand, Range

DEFAULT_BITS_PER_S = 1e6
DEFAULT_ITEMS = 200
DEFAULT_STORAGE_BYTES = 10 * 10**9  # as the daemon's relay_quota
_SUSPECT_GAP_S = 365 * 86400.0


@dataclass(frozen=True)
class Rules:
    """The conditions of a replay: link rate, relay storage, and how items are treated."""

    bytes_per_s: float = DEFAULT_BITS_PER_S / 8
    isolated: bool = False
    source_copy: bool = True
    storage_bytes: int = DEFAULT_STORAGE_BYTES
    redundancy: float | None = None
    drop_late: bool = False


@dataclass(frozen=True)
class Study:
    """All that a replay needs but the policy: a trace, its gateway, the items and the rules."""

    trace: Trace
    gateway: str
    demands: list[Demand]
    rules: Rules = Rules()
    seed: int = 1
    notes: list[str] = field(default_factory=list)  # what was read, repaired and assumed
    down: Container[int] = ()  # the indices of items that go from the gateway to their `source`


class ItemOutcome(NamedTuple):
    """What became of one item."""

    delivered: bool
    delivered_bytes: int
    relay_bytes: int
    delay_s: float | None = None
    forecast: float | None = None  # the chance of delivery that was forecast when it was sent
    delivered_ever: bool = False  # whether it arrived by the end of the trace, late or not


@dataclass(frozen=True)
class StudyRequest:
    """A study as the user asked for it. A field that is None gets a default to suit the trace."""

    traces: Sequence[Path]
    workload: Path | None = None
    gateways: Sequence[str] = ()
    bits_per_s: float | None = None
    min_duration_s: float = 0.0
    items: int | None = None
    sizes: Range | None = None
    deadlines: Range | None = None
    seed: int = 1
    layout: ColumnOptions = field(default_factory=ColumnOptions)


def describe(trace: Trace) -> list[str]:
    span = format_duration(trace.end_s - trace.start_s)
    size = f"{len(trace.degrees)} nodes and {passing.count(len(trace.contacts), 'contact')}"
    notes = [f"Trace: {size} in {span}, read as {'; '.join(trace.formats)}."]
    notes += (f"Warning: {warning}." for warning in trace.warnings)
    gap_s = max((b.start_s - a.start_s for a, b in itertools.pairwise(trace.contacts)), default=0)
    if gap_s > _SUSPECT_GAP_S:
        notes.append(f"Warning: no contact starts for {format_duration(gap_s)}. Was a clock wrong?")
    if trace.repairs:
        counts = ", ".join(f"{what}: {count:,}" for what, count in trace.repairs.items())
        notes.append(f"Repaired: {counts}.")
    return notes


def _pooled(trace: Trace, gateway: str, others: list[str]) -> Trace:
    """The trace with the other gateways renamed to `gateway`, so that all are one node."""
    names = dict.fromkeys(others, gateway)
    renamed = (c._replace(a=names.get(c.a, c.a), b=names.get(c.b, c.b)) for c in trace.contacts)
    contacts = repaired(renamed, Counter()).contacts
    if not any(gateway in (contact.a, contact.b) for contact in contacts):
        raise PackmuleError("the gateways meet only each other: name a node that devices meet")
    return dataclasses.replace(trace, contacts=contacts)


def prepare(request: StudyRequest) -> Study:
    if request.workload and (request.items or request.sizes or request.deadlines):
        raise PackmuleError("--items, --sizes and --deadlines make a workload: drop --workload")
    trace = read_trace(request.traces, request.min_duration_s, request.layout)
    notes = describe(trace)
    if not request.gateways:
        ((gateway, degree),) = trace.degrees.most_common(1)
        if "gateway" in trace.degrees:
            gateway, why = "gateway", "by its name"
        else:
            why = f"because it meets the most others, {degree}"
        notes.append(f"Gateway: {gateway}, picked {why}. Change it with --gateway.")
    else:
        gateway, *others = dict.fromkeys(map(Nodes(trace).find, request.gateways))
        pooled = f", with {', '.join(others)} as part of it" if others else ""
        notes.append(f"Gateway: {gateway}{pooled}.")
        if others:
            trace = _pooled(trace, gateway, others)

    bits_per_s = request.bits_per_s or DEFAULT_BITS_PER_S
    if trace.needs_rate:
        assumed = "" if request.bits_per_s else ", assumed. Change it with --rate"
        notes.append(f"Link rate: {format_rate(bits_per_s)}{assumed}.")

    if request.workload:
        date_order = request.layout.date_order
        demands = workload.read_workload(request.workload, trace, gateway, date_order)
        notes.append(f"Workload: {len(demands):,} items from {request.workload.name}.")
        if stray := workload.outside(demands, trace):
            notes.append(f"Warning: {stray:,} items lie wholly outside the trace's time.")
    else:
        sizes = request.sizes or workload.usual_sizes(trace, gateway, bits_per_s / 8)
        deadlines = request.deadlines or workload.usual_deadlines(trace)
        count = request.items or DEFAULT_ITEMS
        demands = workload.make_workload(trace, gateway, count, sizes, deadlines, request.seed)
        notes.append(
            f"Workload: {count:,} random items of {' to '.join(map(format_size, sizes))}, due in "
            f"{' to '.join(map(format_duration, deadlines))}, in the trace's second half. "
            "Change it with --items, --sizes and --deadlines, or give --workload."
        )
    return Study(trace, gateway, demands, Rules(bits_per_s / 8), request.seed, notes)
