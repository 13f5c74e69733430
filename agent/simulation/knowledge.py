"""What each simulated node knows: the daemon's own learner, fed contact by contact."""

from collections import defaultdict

from agent.model.graph import FleetGraph, NodeReport
from agent.model.neighbourhood import Neighbourhood
from agent.routing.base import NodeView, Policy
from agent.traces.trace import TraceContact

_FRESH_S = 600.0  # between contacts, a node's view is brought up to date this often


class Knowledge:
    """The statistics that every simulated node has learned from the contacts so far.

    Callers give times on the trace's clock, and in order. Each node's own clock reads 0 at the
    trace's start.
    """

    def __init__(
        self,
        gateway: str,
        bytes_per_s: float,
        start_s: float,
        needs_graph: bool,
        paths: bool = True,
    ) -> None:
        self._gateway = gateway
        self._bytes_per_s = bytes_per_s
        self._start_s = start_s
        self._needs_graph, self._paths = needs_graph, paths
        self.learned: dict[str, Neighbourhood] = defaultdict(lambda: Neighbourhood(bytes_per_s))
        self.graphs: dict[str, FleetGraph] = defaultdict(FleetGraph)
        self._open: dict[str, list[str]] = defaultdict(list)
        self._changed_at: dict[str, float] = defaultdict(float)
        self._views: dict[str, tuple[float, NodeView]] = {}

    def begin(self, contact: TraceContact, bytes_per_s: float | None = None) -> None:
        """Have both ends learn of a new contact. `bytes_per_s` is for a link of unusual rate."""
        now = contact.start_s - self._start_s
        for me, peer in self._ends(contact):
            self._touch(me, now)
            self.learned[me].begin(peer, peer == self._gateway, now)
            self._open[me].append(peer)
            if bytes_per_s:
                self.learned[me].measure(peer, bytes_per_s, 1.0)
        for me, peer in self._ends(contact):
            if peer == self._gateway:
                self._at_gateway_changed(me, now)
            else:
                self._learn(me, peer, now)

    def end(self, contact: TraceContact) -> None:
        now = contact.end_s - self._start_s
        for me, peer in self._ends(contact):
            self._touch(me, now)
            self.learned[me].end(peer, now)
            self._open[me].remove(peer)
            if contact.volume_bytes is not None:
                measured = self.learned[me].peers[peer].history.throughput_bytes_per_s
                extra_s = contact.volume_bytes / (measured or self._bytes_per_s)
                self.learned[me].lengthen(peer, extra_s)
            if peer == self._gateway:
                self._at_gateway_changed(me, now)

    def refresh(self, contacts: list[TraceContact], now_s: float) -> None:
        """Repeat each node's status over lasting contacts, as daemons do.

        Nodes with fresher news of the gateway speak first, so that it gets far in one round.
        """
        now = now_s - self._start_s
        pairs = [pair for contact in contacts for pair in self._ends(contact)]
        ages_s, told = {self._gateway: 0.0}, set()
        for me in dict.fromkeys(me for me, _ in pairs):
            self._touch(me, now)
            ages_s[me] = 0.0 if self.learned[me].at_gateway else now - self.learned[me].news_at
        for first in sorted(ages_s, key=ages_s.__getitem__):
            for speaker in (speakers := [first]):
                if speaker not in told and speaker != self._gateway:
                    told.add(speaker)
                    for me in (
                        me for me in self._open[speaker] if me in ages_s and me != self._gateway
                    ):
                        self._learn(me, speaker, now)
                        speakers.append(me)

    def is_passing(self, name: str, now_s: float) -> bool:
        return name != self._gateway and self.learned[name].is_passing(now_s - self._start_s)

    def view(self, name: str, policy: Policy, now_s: float) -> NodeView:
        """The node's view, which depends only on the contacts so far, not on earlier calls."""
        now = max((now_s - self._start_s) // _FRESH_S * _FRESH_S, self._changed_at[name])
        if name not in self._views or self._views[name][0] != now:
            self._touch(name, now)
            learned, graph = self.learned[name], self.graphs[name].reports
            summary, nearest = learned.summary(now, self._paths), learned.nearest(now)
            view = NodeView.of(name, policy.name, summary, learned.at_gateway, graph, nearest)
            self._views[name] = now, view
        return self._views[name][1]

    def _ends(self, contact: TraceContact) -> list[tuple[str, str]]:
        """The contact's (learner, peer) pairs. The gateway decides nothing, so is no learner."""
        both = (contact.a, contact.b), (contact.b, contact.a)
        return [(me, peer) for me, peer in both if me != self._gateway]

    def _learn(self, me: str, peer: str, now: float) -> None:
        self._touch(me, now)
        self.learned[me].learn_from(peer, self.learned[peer], now, self._paths)

    def _touch(self, name: str, now: float) -> None:
        for peer in self._open[name]:
            self.learned[name].extend(peer, now)
        self._changed_at[name] = now
        self._views.pop(name, None)

    def _at_gateway_changed(self, name: str, now: float) -> None:
        """As the daemon does, have the node tell its peers and swap graphs with the gateway."""
        for peer in self._open[name]:
            if peer != self._gateway:
                self._learn(peer, name, now)
        if self._needs_graph:
            pooled = self.graphs[self._gateway]
            pooled.update([(name, NodeReport.of(self.learned[name].summary(now)))])
            self.graphs[name].update(pooled.reports.items())
