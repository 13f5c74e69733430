"""The hindsight bound: the maximum flow of each item, alone, through the time-expanded graph."""

from collections.abc import Callable

import numpy as np
from scipy.sparse import csgraph, csr_matrix

from agent.simulation.study import ItemOutcome, Study
from agent.traces.workload import Demand

_MAX_UNITS = 2**29  # the solver counts in 32 bits
_LONGER = 4  # most late items need far less than the whole trace


def oracle(
    study: Study, progress: Callable[[float], object] = lambda _: None, ever: bool = False
) -> list[ItemOutcome]:
    """The best fate that each item could have had, alone and with knowledge of the future.

    Relay bytes are those of the flow found, not always the cheapest. No delay is given.

    Only with `ever` does it look past the deadlines, which takes longer.
    """
    graph = _Contacts(study)
    fates = []
    for place, demand in enumerate(study.demands):
        fate = later = graph.flow(demand)
        longer, goes_on = demand, ever and not study.rules.drop_late
        while goes_on and not later.delivered and longer.time_s + longer.deadline_s < graph.end_s:
            later = graph.flow(longer := longer._replace(deadline_s=_LONGER * longer.deadline_s))
        fates.append(fate._replace(delivered_ever=later.delivered))
        progress(place / len(study.demands))
    return fates


class _Contacts:
    """A trace's contacts as arrays, from which each item's time-expanded graph is built."""

    def __init__(self, study: Study) -> None:
        contacts = study.trace.contacts
        self._places = {name: place for place, name in enumerate(study.trace.degrees)}
        self._gateway = self._places[study.gateway]
        self._bytes_per_s = study.rules.bytes_per_s
        self._starts = np.array([contact.start_s for contact in contacts])
        self._ends = np.array([contact.end_s for contact in contacts])
        self._latest_ends = np.maximum.accumulate(self._ends)
        self.end_s = float(self._latest_ends[-1])
        self._pairs = np.array([(self._places[c.a], self._places[c.b]) for c in contacts])
        self._volumes = np.array([contact.volume_bytes for contact in contacts], dtype=float)

    def flow(self, demand: Demand) -> ItemOutcome:
        pairs, layers, capacities = self._arcs(demand.time_s, demand.time_s + demand.deadline_s)
        source = self._places[demand.source]
        if source not in pairs or self._gateway not in pairs:
            return ItemOutcome(False, 0, 0)

        # A vertex for each node in each layer in which it has a contact; one for the gateway.
        depth = int(layers.max()) + 1
        keys = pairs * depth + np.where(pairs == self._gateway, 0, layers[:, None])
        vertices, ends = np.unique(keys, return_inverse=True)
        ends = ends.reshape(-1, 2)
        waits = np.flatnonzero(np.diff(vertices // depth) == 0)  # a node keeps what it has
        origin, sink = len(vertices), int(np.searchsorted(vertices, self._gateway * depth))
        first = np.searchsorted(vertices, source * depth)

        # Flows in opposite directions cancel, so each direction may have the whole capacity.
        unit = -(-demand.size_bytes // _MAX_UNITS)
        size = -(-demand.size_bytes // unit)
        units = np.ceil(np.minimum(capacities / unit, size) - 1e-6)
        tails = np.concatenate([ends[:, 0], ends[:, 1], waits, [origin]])
        heads = np.concatenate([ends[:, 1], ends[:, 0], waits + 1, [first]])
        limits = np.concatenate([units, units, np.full(len(waits) + 1, size)])
        graph = csr_matrix((limits, (tails, heads)), shape=(origin + 1, origin + 1))
        graph.data = np.minimum(graph.data, size).astype(np.int32)
        result = csgraph.maximum_flow(graph, origin, sink)

        flow, owners = result.flow.tocoo(), np.append(vertices // depth, source)
        relayed = (flow.data > 0) & (owners[flow.row] != owners[flow.col]) & (flow.col != sink)
        size_bytes = min(int(result.flow_value) * unit, demand.size_bytes)
        relay_bytes = int(flow.data[relayed].sum(dtype=np.int64)) * unit
        return ItemOutcome(size_bytes == demand.size_bytes, size_bytes, relay_bytes)

    def _arcs(self, from_s: float, to_s: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Pairs, layers and bytes. Even layers are moments, and odd ones the spans between."""
        first = np.searchsorted(self._latest_ends, from_s)
        near = slice(first, np.searchsorted(self._starts, to_s, "right"))
        starts, ends = np.maximum(self._starts[near], from_s), np.minimum(self._ends[near], to_s)
        volumes = self._volumes[near]
        timed = np.isnan(volumes)
        inside = np.where(timed, starts < ends, starts == ends)
        starts, ends, volumes, timed = starts[inside], ends[inside], volumes[inside], timed[inside]
        moments = np.unique(np.concatenate([starts, ends]))
        firsts = np.searchsorted(moments, starts)
        counts = np.maximum(np.searchsorted(moments, ends) - firsts, 1)

        owner = np.repeat(np.arange(len(counts)), counts)
        steps = firsts[owner] + np.arange(len(owner)) - np.repeat(counts.cumsum() - counts, counts)
        spans_s = np.diff(moments, append=to_s)[steps]
        capacities = np.where(timed[owner], spans_s * self._bytes_per_s, volumes[owner])
        return self._pairs[near][inside][owner], 2 * steps + timed[owner], capacities
