"""A node's figures, for Prometheus. docs/monitoring.md lists them."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

from prometheus_client import CollectorRegistry, Metric, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily

from agent.engine import reports
from agent.engine.node import Node
from agent.model.neighbourhood import GATEWAYS
from agent.storage.item import Item

Values = float | Mapping[Any, float]  # a mapping's keys are label values, or tuples of them


def in_and_out(node: Node) -> tuple[list[Item], list[Item]]:
    """The unfinished items; and apart from them, those that this node is sending to devices."""
    items = reports.under_way(node.local)
    down = {item.id: item for item in items if item.at_source and item.recipients}
    return [i for i in items if i.id not in down], [i for i in down.values() if not i.ended]


class Metrics:
    """The figures of one moment, gathered for one request from Prometheus.

    `add_node` reads the node, so it must run on the engine's thread. The object has no lock: only
    one thread may use it at a time.
    """

    def __init__(self) -> None:
        self._families: list[Metric] = []

    def gauge(self, name: str, meaning: str, values: Values, *labels: str) -> None:
        self._add(GaugeMetricFamily(f"packmule_{name}", meaning, labels=labels), values)

    def counter(self, name: str, meaning: str, values: Values, *labels: str) -> None:
        self._add(CounterMetricFamily(f"packmule_{name}", meaning, labels=labels), values)

    def add_node(self, node: Node) -> None:
        local, around, now = node.local, node.statistics.neighbourhood, node.clock.now()
        states = Counter(dict.fromkeys(("queued", "carried", "late"), 0))
        for item in in_and_out(node)[0]:
            states[reports.state(node.local, item)] += item.files
        self.gauge("items", "Own or incoming items that are not delivered", states, "state")
        self.gauge("problems", "Faults of the node as a whole", len(node.problems))
        self.gauge("stored_bytes", "Pieces on disk", node.store.held_bytes.total())
        self.gauge("carried_bytes", "Pieces on disk for other nodes", local.room.carried_bytes)
        self.gauge("room_bytes", "What quota and disk leave", max(local.room.left_bytes(False), 0))
        connected = sum(around.in_contact(name) for name in around.peers if name != GATEWAYS)
        self.gauge("peers_connected", "Open contacts", connected)
        if GATEWAYS in around.peers and not node.identity.is_gateway:
            age_s = 0.0 if around.at_gateway else now - around.peers[GATEWAYS].history.heard_at
            self.gauge("gateway_silence_seconds", "Since the last contact with a gateway", age_s)
        self.counter("contacts", "Contacts begun", local.tallies.totals["contacts"])
        self.counter("sent_bytes", "Pieces that peers took", local.tallies.totals["sent_bytes"])
        received_bytes = local.tallies.totals["received_bytes"]
        self.counter("received_bytes", "Pieces taken from peers", received_bytes)
        self.counter(
            "dropped", "Pieces dropped and forgeries seen", local.tallies.dropped, "reason"
        )

    def collect(self) -> Iterable[Metric]:
        return self._families

    def text(self) -> bytes:
        registry = CollectorRegistry()
        registry.register(self)
        ProcessCollector(registry=registry)
        return generate_latest(registry)

    def _add(self, family: GaugeMetricFamily | CounterMetricFamily, values: Values) -> None:
        for key, value in values.items() if isinstance(values, Mapping) else [((), values)]:
            family.add_metric([key] if isinstance(key, str) else key, value)
        self._families.append(family)
