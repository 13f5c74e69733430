"""What a node has learned of the fleet's contacts, and what it makes of that for its peers."""

from typing import NamedTuple

from agent.engine.clock import Clock
from agent.model.graph import FleetGraph, NodeReport
from agent.model.neighbourhood import Neighbourhood, PeerRecord
from agent.model.predictability import Predictability
from agent.model.summary import OPEN, Onward, Summary, Uplink
from agent.routing.base import NodeView
from agent.security.identity import Identity
from agent.storage.index.database import Index


class Sighting(NamedTuple):
    """A device's latest contact with an edge."""

    edge: str
    heard_at: float
    connected: bool


class Statistics:
    """A node's knowledge of its neighbours and of the fleet's graph, and the view made from it.

    The summary, the view and the situation are cached, so whoever changes that knowledge must call
    `changed`. Only the engine's thread may touch it.
    """

    def __init__(
        self, index: Index, clock: Clock, identity: Identity, policy: str, bytes_per_s: float
    ) -> None:
        self._index, self._clock, self._identity, self.policy = index, clock, identity, policy
        predictability = index.facts.get("predictability", Predictability)
        self.neighbourhood = Neighbourhood(bytes_per_s, index.peers.all(PeerRecord), predictability)
        self.graph = FleetGraph(index.graph.all(NodeReport))
        self.sightings = index.facts.get("sightings", dict[str, Sighting]) or {}
        self.holds_below = 0.0  # at an edge: the priority below which its limit holds items back
        self._known: tuple[Summary, NodeView] | None = None
        self._situation: tuple[bool, bool] | None = None

    def summary(self) -> Summary:
        return self._current()[0]

    def view(self) -> NodeView:
        return self._current()[1]

    @property
    def link_bytes_per_s(self) -> float:
        """The rate of the usual link, in real time."""
        return self.neighbourhood.usual_bytes_per_s * self._clock.speed

    def presence(self, name: str) -> bool | None:
        around = self.neighbourhood
        return around.in_contact(name) if name in around.peers else None

    def situation(self) -> tuple[bool, bool]:
        """Say whether the node is at a gateway, and whether a way to one is passing.

        The view says the same, but this fits no hops, since each step asks.
        """
        if self._situation is None:
            around = self.neighbourhood
            passing = not self._identity.is_gateway and around.is_passing(self._clock.now())
            self._situation = around.at_gateway, passing
        return self._situation

    def onward(self) -> Onward:
        is_cut_off = not self.neighbourhood.at_gateway
        return Onward(is_cut_off, self.holds_below) if self._identity.is_edge else OPEN

    def forget(self, name: str) -> None:
        """Drop what was learned of a revoked key, unless its successor is in contact."""
        if not self.neighbourhood.in_contact(name):
            self.neighbourhood.forget(name)
            if self.graph.reports.pop(name, None):
                self.graph.changed.add(name)

    def changed(self) -> None:
        self._known = self._situation = None

    def save(self) -> None:
        index = self._index
        save_learned(index, self.neighbourhood, self.graph)
        index.contacts.date(self._clock.date_offset_s())
        index.facts.set("clock", self._clock.anchor())

    def _current(self) -> tuple[Summary, NodeView]:
        if self._known is None:
            around, me, now = self.neighbourhood, self._identity, self._clock.now()
            of_gateway = Summary(Uplink(0, None), onward=self.onward())
            summary = of_gateway if me.is_gateway else around.summary(now)
            reports, nearest = self.graph.reports, around.nearest(now)
            view = NodeView.of(me.name, self.policy, summary, around.at_gateway, reports, nearest)
            self._known = summary, view
        return self._known


def save_learned(index: Index, around: Neighbourhood, graph: FleetGraph) -> None:
    if around.changed:
        index.facts.set("predictability", around.predictability)
    index.peers.set_changed(around.peers, around.changed)
    index.graph.set_changed(graph.reports, graph.changed)
