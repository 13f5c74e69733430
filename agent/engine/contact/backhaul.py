"""What an edge and the collector tell each other, so that all gateways act as one.

Pieces, receipts and revocations cross their session as they cross any other.
"""

from collections.abc import Iterable

from agent.engine.local_items import LocalItems, News
from agent.engine.statistics import Sighting, Statistics
from agent.model.graph import MAX_NODES
from agent.protocol import messages
from agent.protocol.documents import RECEIPT_RANK
from agent.protocol.messages import MAX_HOLDINGS, Collected, Message, Progress, Seen, Sightings
from agent.protocol.pieces import NO_PIECES
from agent.protocol.session import Session
from agent.security.certificates import Member

_PAUSE_S = 0.2  # the pause between rounds of news, which is longer after a large round
_NEWS_BYTES_PER_S = 20_000
_MESSAGE_BYTES = 256 << 10
_ROUND_BYTES = 1 << 20
_PROGRESS_BYTES = 24  # what one item's progress takes beside its bitmap


class Backhaul:
    """The part of a contact that only an edge and the collector have with each other.

    The collector tells the edge which pieces it has, the edge tells the collector which devices it
    has heard, and both share the fleet's graph. News of pieces and of the graph goes in rounds with
    pauses between, to leave the link to the pieces. Only the engine's thread may touch it.
    """

    def __init__(
        self, local: LocalItems, statistics: Statistics, session: Session, peer: Member
    ) -> None:
        self._local, self._statistics, self._graph = local, statistics, statistics.graph
        self._session = session
        self._peer = peer
        self._changed: set[bytes] = set()  # items of which the edge has old news
        # The versions in the peer's graph, once it has asked.
        self._versions: dict[str, int] | None = None
        self._graph_changed = False
        self._quiet_until_s = 0.0

    def greet(self) -> None:
        self._session.send(messages.AskGraph(self._graph.versions()))
        if self._peer.is_edge:
            self._changed = {item.id for item in self._local.items.values() if item.pieces.held}
            self._tell_progress(afresh=True)
        else:
            self._tell_sightings(self._statistics.neighbourhood.peers)
            for item in self._local.items.values():
                item.declined = ""  # the collector may have been started with other limits

    def hear(self, news: News) -> None:
        self._graph_changed |= news.graph_changed
        if self._peer.is_edge:
            self._changed |= news.arriving | news.lost
        elif news.met:
            self._tell_sightings(news.met)

    def advance(self) -> float | None:
        """Send a round of news if one is due. Returns the real seconds until the next, if any."""
        if not self._changed and not (self._graph_changed and self._versions is not None):
            return None
        now_s = self._local.clock.running_s()
        if now_s < self._quiet_until_s:
            return self._quiet_until_s - now_s
        before_bytes = self._session.output_bytes
        self._tell_progress()
        self._tell_graph()
        pause_s = max((self._session.output_bytes - before_bytes) / _NEWS_BYTES_PER_S, _PAUSE_S)
        self._quiet_until_s = now_s + pause_s
        return pause_s if self._changed else None

    def handle(self, message: Message) -> bool:
        """Act on the message if it belongs to the backhaul, and say whether it did."""
        match message:
            case messages.AskGraph():
                self._versions, self._graph_changed = dict(message.versions), True
            case messages.Graph():
                self._on_graph(message)
            case Collected() if self._peer.is_collector:
                self._on_collected(message)
            case Sightings() if self._peer.is_edge:
                self._on_sightings(message)
            case _:
                return False
        return True

    def end(self, heard_at: float) -> None:
        """Record that the devices connected to this edge were last heard when the edge was."""
        sightings = self._statistics.sightings
        for name, (edge, _, connected) in sightings.items():
            if connected and edge == self._peer.name:
                sightings[name] = Sighting(edge, heard_at, False)
        if self._peer.is_edge:
            self._local.index.facts.set("sightings", sightings)

    def _tell_progress(self, afresh: bool = False) -> None:
        items, until_bytes = self._local.items, self._session.output_bytes + _ROUND_BYTES
        while afresh or (self._changed and self._session.output_bytes < until_bytes):
            batch: list[Progress] = []
            size_bytes = 0
            while self._changed and len(batch) < MAX_HOLDINGS and size_bytes < _MESSAGE_BYTES:
                item_id = self._changed.pop()
                item = items.get(item_id)
                if item is None and self._local.index.notices.rank(item_id) == RECEIPT_RANK:
                    continue  # its receipt is on the way
                held = item.pieces.held if item and not item.recipients else NO_PIECES
                batch.append(Progress(item_id, held))
                size_bytes += _PROGRESS_BYTES + held.bits.bit_length() // 8
            self._session.send(Collected(tuple(batch), afresh))
            afresh = False

    def _on_collected(self, message: Collected) -> None:
        local, told = self._local, dict(message.items)
        if message.afresh:
            local.collected.clear()
            told = dict.fromkeys(self._local.items, NO_PIECES) | told
        for item_id, pieces in told.items():
            local.collected.pop(item_id, None)
            if pieces:
                local.collected[item_id] = pieces
            if (item := self._local.items.get(item_id)) and item.pieces.arrived != pieces:
                item.pieces.arrived = pieces & item.layout.symbols
                self._local.store.release(item, item.pieces.arrived)

    def _tell_graph(self) -> None:
        if self._graph_changed and self._versions is not None:
            self._graph_changed = False
            reports = self._graph.newer(self._versions)
            self._versions |= {name: report.uplink.version for name, report in reports}
            for part in messages.Graph.parts(reports):
                self._session.send(part)

    def _on_graph(self, message: messages.Graph) -> None:
        for name, report in message.reports.items():
            known = self._graph.reports.get(name)
            if known is None or report.uplink.version > known.uplink.version:
                self._graph.update([(name, report)])
                self._local.news.graph_changed = True
            if self._versions is not None and name in self._graph.reports:
                self._versions[name] = report.uplink.version

    def _tell_sightings(self, names: Iterable[str]) -> None:
        neighbourhood, now = self._statistics.neighbourhood, self._local.now()
        devices = {
            name: Seen(max(now - peer.history.heard_at, 0.0), neighbourhood.in_contact(name))
            for name in names
            if (peer := neighbourhood.peers.get(name)) and not peer.is_gateway
        }
        if devices:
            self._session.send(Sightings(devices))

    def _on_sightings(self, message: Sightings) -> None:
        sightings, edge = self._statistics.sightings, self._peer.name
        for name, (age_s, connected) in message.devices.items():
            new = Sighting(edge, self._local.now() - (0.0 if connected else age_s), connected)
            old = sightings.get(name)
            if old is None and len(sightings) >= MAX_NODES:
                del sightings[min(sightings, key=lambda n: sightings[n].heard_at)]
            later = old is None or (not old.connected and new.heard_at > old.heard_at)
            if later or connected or (old and old.edge == edge):
                sightings[name] = new
        self._local.index.facts.set("sightings", sightings)
