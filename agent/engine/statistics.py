"""What a node has learned of the fleet's contacts, and what it makes of that for its peers."""

from typing import NamedTuple

from agent.engine.clock import Clock
from agent.model.summary import Summary, Uplink
from agent.routing.base import NodeView
from agent.security.identity import Identity
from agent.storage.store import Store


class Sighting(NamedTuple):
    """A device's latest contact with an edge."""

    edge: str
    heard_at: float
    connected: bool


class Statistics:
    def __init__(
        self, store: Store, clock: Clock, identity: Identity, policy: str, bytes_per_s: float
    ) -> None:
        self._store, self._clock, self._identity, self._policy = store, clock, identity, policy
        self.neighbourhood = store.neighbourhood(bytes_per_s)
        self.graph = store.graph()
        self.sightings = store.fact("sightings", dict[str, Sighting]) or {}
        self._known: tuple[Summary, NodeView] | None = None

    def summary(self) -> Summary:
        return self._current()[0]

    def view(self) -> NodeView:
        return self._current()[1]

    def changed(self) -> None:
        self._known = None

    def save(self) -> None:
        self._store.save_neighbourhood(self.neighbourhood)
        self._store.save_graph(self.graph)
        self._store.contacts.date(self._clock.date_offset_s())
        self._store.set_fact("clock", self._clock.anchor())

    def _current(self) -> tuple[Summary, NodeView]:
        if self._known is None:
            around, me = self.neighbourhood, self._identity
            summary = (
                Summary(Uplink(0, None)) if me.is_gateway else around.summary(self._clock.now())
            )
            view = NodeView.of(
                me.name, self._policy, summary, around.at_gateway, self.graph.reports
            )
            self._known = summary, view
        return self._known
