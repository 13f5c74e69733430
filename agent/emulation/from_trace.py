"""A scenario that plays a contact trace and its workload on real agents."""

import re
import statistics
from collections import defaultdict

from agent.base.errors import PackmuleError
from agent.emulation.demo import GREETING_BYTES
from agent.emulation.scenario import MAX_NODES, MAX_SPEED, LinkSpec, NodeSpec, Scenario, SendSpec
from agent.emulation.schedule import Window
from agent.simulation.study import Study
from agent.traces.trace import TraceContact

_CONTACT_S = 1.0  # real seconds that a usual contact should last
_DISCOVERED_CONTACT_S = 5.0  # the same length, for when peers must first discover each other
_HOST_BYTES_PER_S = 20e6
_VOLUME_SPEED = 1000.0  # the speed for a trace whose contacts have volumes and no lengths


def scenario(study: Study, speed: float | None, netns: bool = False) -> Scenario:
    """Build a scenario that runs from the first item to the last deadline.

    The contacts before the first item become the warm-up.
    """
    zero_s = min(demand.time_s for demand in study.demands)
    end_s = max(demand.time_s + demand.deadline_s for demand in study.demands)
    played = [c for c in study.trace.contacts if c.end_s >= zero_s and c.start_s <= end_s]
    present = {study.gateway, *(demand.source for demand in study.demands)}
    present |= {name for contact in played for name in (contact.a, contact.b)}
    if len(present) > MAX_NODES:
        raise PackmuleError(
            f"this needs {len(present)} agents and the emulator runs {MAX_NODES} at most: "
            "use a shorter workload, or `packmule simulate`"
        )
    contact_s = _DISCOVERED_CONTACT_S if netns else _CONTACT_S
    speed = speed or _fitting_speed(played, study.rules.bytes_per_s, contact_s)
    names = _node_names(sorted(present))

    windows = defaultdict(list)
    for contact in study.trace.contacts:
        if contact.start_s <= end_s and contact.a in present and contact.b in present:
            window = _window(contact, zero_s, contact_s * speed)
            windows[names[contact.a], names[contact.b]].append(window)
    return Scenario(
        [NodeSpec(names[name], name == study.gateway) for name in names],
        [LinkSpec(ends, study.rules.bytes_per_s * 8, _apart(w)) for ends, w in windows.items()],
        [
            SendSpec(
                names[d.source], f"item-{n}", d.size_bytes, d.deadline_s, at_s=d.time_s - zero_s
            )
            for n, d in enumerate(study.demands, 1)
        ],
        duration_s=end_s - zero_s,
        warmup_s=max(zero_s - study.trace.start_s, 0),
        speed=speed,
        seed=study.seed,
    )


def _fitting_speed(contacts: list[TraceContact], bytes_per_s: float, contact_s: float) -> float:
    lengths_s = [c.end_s - c.start_s for c in contacts if c.volume_bytes is None]
    if not lengths_s:
        return _VOLUME_SPEED
    speed = min(statistics.median(lengths_s) / contact_s, _HOST_BYTES_PER_S / bytes_per_s)
    return min(max(speed, 1.0), MAX_SPEED)


def _window(contact: TraceContact, zero_s: float, span_s: float) -> Window:
    """The contact in scenario time. One that has a volume and no length lasts `span_s`."""
    start_s = contact.start_s - zero_s
    if contact.volume_bytes is None:
        return Window(start_s, contact.end_s - zero_s)
    if start_s < 0:
        return Window(start_s, start_s, contact.volume_bytes)
    return Window(start_s, start_s + span_s, contact.volume_bytes + GREETING_BYTES)


def _apart(windows: list[Window]) -> list[Window]:
    """Join volumes whose windows now overlap."""
    joined = windows[:1]
    for window in windows[1:]:
        last = joined[-1]
        if last.volume_bytes and window.volume_bytes and window.start_s < last.end_s:
            joined[-1] = Window(last.start_s, window.end_s, last.volume_bytes + window.volume_bytes)
        else:
            joined.append(window)
    return joined


def _node_names(names: list[str]) -> dict[str, str]:
    """A trace's names, bent into valid and distinct ones."""
    taken: dict[str, str] = {}
    for name in names:
        valid = stem = re.sub(r"[^A-Za-z0-9._-]+", "-", name)[:56].strip("._-") or "node"
        while valid.lower() in map(str.lower, taken.values()):
            valid = f"{stem}-{len(taken)}" if valid == stem else valid + "x"
        taken[name] = valid
    return taken
