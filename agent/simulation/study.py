"""A question for the simulator: a trace, a gateway, items, and the rules of the replay."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from agent.errors import PackmuleError
from agent.simulation import workload
from agent.simulation.readers import read_trace
from agent.simulation.trace import Nodes, Trace
from agent.simulation.workload import Demand, Range
from agent.units import format_duration, format_rate, format_size

DEFAULT_BITS_PER_S = 1e6
DEFAULT_ITEMS = 200
DEFAULT_STORAGE_BYTES = 10 * 10**9  # as the daemon's relay_quota


@dataclass(frozen=True)
class Rules:
    bytes_per_s: float = DEFAULT_BITS_PER_S / 8
    isolated: bool = False
    source_copy: bool = True
    storage_bytes: int = DEFAULT_STORAGE_BYTES


@dataclass(frozen=True)
class Study:
    trace: Trace
    gateway: str
    demands: list[Demand]
    rules: Rules = Rules()
    seed: int = 1
    notes: list[str] = field(default_factory=list)  # what was read, repaired and assumed


class Fate(NamedTuple):
    """What became of one item."""

    delivered: bool
    delivered_bytes: int
    relay_bytes: int
    delay_s: float | None = None


@dataclass(frozen=True)
class Request:
    """What the user said. What is None gets a default that suits the trace."""

    traces: Sequence[Path]
    workload: Path | None = None
    gateway: str | None = None
    bits_per_s: float | None = None
    min_duration_s: float = 0.0
    items: int | None = None
    sizes: Range | None = None
    deadlines: Range | None = None
    seed: int = 1


def describe(trace: Trace) -> list[str]:
    span = format_duration(trace.end_s - trace.start_s)
    notes = [f"Trace: {len(trace.degrees())} nodes and {len(trace.contacts):,} contacts in {span}."]
    if trace.repairs:
        counts = ", ".join(f"{what}: {count:,}" for what, count in trace.repairs.items())
        notes.append(f"Repaired: {counts}.")
    return notes


def prepare(request: Request) -> Study:
    if request.workload and (request.items or request.sizes or request.deadlines):
        raise PackmuleError("--items, --sizes and --deadlines make a workload: drop --workload")
    trace = read_trace(request.traces, request.min_duration_s)
    notes = describe(trace)
    if request.gateway is None:
        ((gateway, degree),) = trace.degrees().most_common(1)
        if "gateway" in trace.degrees():
            gateway, why = "gateway", "by its name"
        else:
            why = f"because it meets the most others, {degree}"
        notes.append(f"Gateway: {gateway}, picked {why}. Change it with --gateway.")
    else:
        gateway = Nodes(trace).find(request.gateway)
        notes.append(f"Gateway: {gateway}.")

    bits_per_s = request.bits_per_s or DEFAULT_BITS_PER_S
    if trace.needs_rate:
        assumed = "" if request.bits_per_s else ", assumed. Change it with --rate"
        notes.append(f"Link rate: {format_rate(bits_per_s)}{assumed}.")

    if request.workload:
        demands = workload.read_workload(request.workload, trace, gateway)
        notes.append(f"Workload: {len(demands):,} items from {request.workload.name}.")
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
