"""What all of a node's contacts share: identity, store, statistics and policy."""

import hashlib
import logging
from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from agent.config import Config
from agent.engine.clock import Anchor, Clock, MachineClocks
from agent.engine.limits import NameBudget, names_in
from agent.model.summary import Summary, Uplink
from agent.problem import Problems
from agent.protocol.documents import Headline
from agent.protocol.messages import Status
from agent.protocol.pieces import NO_PIECES, PieceSet
from agent.routing.base import NodeView, Policy
from agent.security.certificates import Member, NotAuthenticError
from agent.security.identity import Identity
from agent.security.signatures import Verifier
from agent.storage.folder import StateFolder
from agent.storage.item import Item
from agent.storage.original import OriginalFile
from agent.storage.payload import PieceFile
from agent.storage.store import Store

log = logging.getLogger(__name__)


class RefusedError(Exception):
    """An offer is declined. The message goes to the peer."""


class Intake(Protocol):
    """What the collector adds to a node."""

    def admit(self, item: Item) -> None:
        """Raise, unless what is offered is to be taken. A new item gets its name and checksum."""

    def completed(self, item: Item) -> None:
        """The pieces in the store rebuild the item."""


class Sighting(NamedTuple):
    """A device's latest contact with an edge."""

    edge: str
    heard_at: float
    connected: bool


@dataclass
class News:
    """What happened in this step that other contacts should hear of."""

    arriving: set[bytes] = field(default_factory=set)  # items that gained pieces
    lost: set[bytes] = field(default_factory=set)  # items that had pieces dropped
    gone: set[bytes] = field(default_factory=set)  # items that this node no longer has
    ready: set[bytes] = field(default_factory=set)  # items that are due a fresh decision
    renewed: set[bytes] = field(default_factory=set)  # items of which peers have an old attempt
    headlines: list[Headline] = field(default_factory=list)
    awaited: list[bytes] = field(default_factory=list)
    revoked: dict[str, bytes] = field(default_factory=dict)
    met: set[str] = field(default_factory=set)  # peers that came or went
    graph_changed: bool = False


class Node:
    def __init__(
        self,
        folder: StateFolder,
        identity: Identity,
        config: Config,
        policy: Policy,
        machine: MachineClocks,
    ) -> None:
        self.folder = folder
        self.identity = identity
        self.name = identity.name
        self.config = config
        self.policy = policy
        self.intake: Intake | None = None
        self.verifier = Verifier(identity.authority)
        self.store = Store(folder, identity.is_collector, self._is_authentic)
        anchor = self.store.fact("clock", Anchor)
        if (self.store.rebuilt or not anchor) and (latest := self.store.latest_time()):
            anchor = anchor if anchor and anchor.now >= latest else Anchor(latest)
        self.clock = Clock(machine, anchor, config.clock_speed)
        self.neighbourhood = self.store.neighbourhood(config.link_bits_per_s / 8)
        self.graph = self.store.graph()
        self.dropped = Counter(self.store.fact("dropped", dict[str, int]) or {})
        self.revoked = self._stored_revocations()
        self.news = News()
        self.lent: dict[bytes, PieceSet] = {}  # on offer to a relay, and so about to leave
        self.contested: set[bytes] = set()  # items whose lent pieces another peer waits for
        self.uploading: Counter[bytes] = Counter()  # space promised to items being sent
        self.awaited: dict[bytes, None] = {}  # items whose receipts peers lack, oldest first
        self.collected: dict[bytes, PieceSet] = {}  # at an edge: what the collector says it has
        self.sightings = self.store.fact("sightings", dict[str, Sighting]) or {}
        self.totals: Counter[str] = Counter()  # since the start, for the metrics
        self.offers: Counter[bytes] = Counter()  # to this node, and still open
        claims = {i.id: names_in(i.plan, *i.edges.values()) for i in self.store.items.values()}
        self.names = NameBudget(lambda item_id: item_id in self.store.items, claims)
        self.rereadings: dict[bytes, tuple[float, float]] = {}  # when, and after what pause
        self.problems = Problems()
        self._summary: Summary | None = None
        self._view: NodeView | None = None

    def recover(self, error: BaseException) -> None:
        """Return to the last commit."""
        store, before = self.store, self.store.openings
        store.recover(error, self.uploading)
        if store.openings == before:
            self.revoked = self._stored_revocations()
            return
        # What the index may have lost is still in memory.
        store.set_fact("revoked", self.revoked)
        self.neighbourhood.changed.update(self.neighbourhood.peers)
        self.graph.changed.update(self.graph.reports)
        self.news.arriving.update(store.items)

    def _is_authentic(self, item: Item) -> bool:
        """A label is read from the end of a file whose content a peer may have chosen."""
        try:
            source = self.verifier.manifest(item.id, item.signed)[1]
        except NotAuthenticError:
            return False
        return item.source == source.name and item.at_source == self.owns(item)

    def open_pieces(self, item: Item) -> PieceFile:
        if item.in_place:
            return OriginalFile(self.config.outbox, item, self.store.tags(item), self.identity)
        return self.store.open_payload(item)

    def _stored_revocations(self) -> dict[str, bytes]:
        """Signatures, by name."""
        return self.store.fact("revoked", dict[str, bytes]) or {}

    def gives_to(self, peer: Member) -> bool:
        """Pieces flow one way only among gateways: from the edges to the collector."""
        return not self.identity.is_gateway or (self.identity.is_edge and peer.is_collector)

    def owns(self, item: Item) -> bool:
        return item.source == self.name

    def lent_of(self, item_id: bytes) -> PieceSet:
        return self.lent.get(item_id, NO_PIECES)

    @property
    def carried_bytes(self) -> int:
        return self.store.held_bytes.total() - self.store.held_bytes[self.name]

    def quota_left_bytes(self, for_others: bool) -> int:
        total, relay = self.config.quotas(self.identity.is_gateway)
        left = total - self.store.held_bytes.total() - self.uploading.total()
        return min(left, relay - self.carried_bytes) if for_others else left

    def disk_left_bytes(self) -> int:
        return self.store.disk_free_bytes() - self.config.min_free_bytes

    def room_bytes(self, for_others: bool) -> int:
        return min(self.quota_left_bytes(for_others), self.disk_left_bytes())

    def share_left_bytes(self, source: str) -> int:
        """How much more of this other node's data may be stored."""
        return self.config.peer_share(self.identity.is_gateway) - self.store.held_bytes[source]

    def count_dropped(self, why: str, pieces: int) -> None:
        if pieces:
            self.dropped[why] += pieces
            self.store.set_fact("dropped", dict(self.dropped))

    def drop(self, item: Item, pieces: PieceSet, why: str) -> None:
        """Let go of pieces that were not delivered."""
        if pieces:
            log.info("%s: dropped %d pieces (%s)", item.label, len(pieces), why)
        self.count_dropped(why, len(pieces))
        self.store.release(item, pieces)
        self.news.lost.add(item.id)

    def discard(self, item: Item, why: str) -> None:
        self.drop(item, item.held, why)
        self.remove(item)

    def remove(self, item: Item) -> None:
        self.store.remove(item)
        self.news.gone.add(item.id)

    def hear_of_arrival(self, item: Item, pieces: PieceSet) -> None:
        """Take a peer's word that these are at the gateway. A source keeps its copy anyway."""
        pieces &= item.layout.symbols
        let_go = NO_PIECES if self.owns(item) else pieces & item.held
        if let_go or pieces - item.arrived:
            item.arrived |= pieces
            if self.owns(item):
                item.active_at = self.clock.now()
            if let_go:
                self.store.release(item, let_go)
            self.store.note(item)

    def status(self) -> Status:
        if self._summary is None:
            self._summary = (
                Summary(Uplink(0, None))
                if self.identity.is_gateway
                else self.neighbourhood.summary(self.clock.now())
            )
        at_gateway = self.neighbourhood.at_gateway
        return Status(self.policy.name, at_gateway, self._summary, self.revoked_digest)

    @property
    def revoked_digest(self) -> bytes:
        names = " ".join(sorted(self.revoked))
        return hashlib.sha256(names.encode()).digest()[:16] if names else b""

    def view(self) -> NodeView:
        if self._view is None:
            self._view = self.status().view(self.name, self.graph.reports)
        return self._view

    def statistics_changed(self) -> None:
        self._summary = self._view = None

    def save_statistics(self) -> None:
        self.store.save_neighbourhood(self.neighbourhood)
        self.store.save_graph(self.graph)
        self.store.contacts.date(self.clock.date_offset_s())
        self.save_clock()

    def save_clock(self) -> None:
        self.store.set_fact("clock", self.clock.anchor())
