"""A node's items in its store: the room that they take, and letting go of them."""

import logging
import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from agent.config.settings import Config
from agent.engine.clock import Clock
from agent.engine.limits import NameBudget, names_in
from agent.protocol.bulletins import Subject
from agent.protocol.documents import Headline, Receipt
from agent.protocol.holder import Holder, Peer
from agent.protocol.pieces import PieceSet
from agent.protocol.renewal import RoundTrips
from agent.routing.base import NodeView, Policy
from agent.security.identity import Identity
from agent.storage.item import Item
from agent.storage.original import OriginalFile
from agent.storage.payload import PieceFile
from agent.storage.store import Store

log = logging.getLogger(__name__)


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
    posted: set[Subject] = field(default_factory=set)  # bulletins that are new here
    graph_changed: bool = False
    reconfigured: bool = False


class _Pace(NamedTuple):
    owed_bytes: float = 0.0
    round_trips_s: tuple[float, ...] = ()


class Holdings(Holder[Item]):
    # Told of each of this node's items that is over, before it goes. The engine supplies it.
    record_end: Callable[[Item | bytes, Receipt | None], None]
    many_items = 1024

    def __init__(
        self,
        store: Store,
        clock: Clock,
        identity: Identity,
        config: Config,
        policy: Policy,
        view: Callable[[], NodeView],
        presence: Callable[[str], bool | None],
    ) -> None:
        super().__init__(identity, policy, store.items)
        self.store, self.clock, self.identity = store, clock, identity
        self.config, self._view, self._presence = config, view, presence
        self.is_edge = identity.is_edge
        self.news = News()
        self.dropped = Counter(store.fact("dropped", dict[str, int]) or {})
        self.totals: Counter[str] = Counter()  # since the start, for the metrics
        self.uploading: Counter[bytes] = Counter()  # space promised to items being sent
        self.offers: Counter[bytes] = Counter()  # to this node, and still open
        self.collected: dict[bytes, PieceSet] = {}  # at an edge: what the collector says it has
        self._pace = store.fact("pace", _Pace) or _Pace()
        self.owed_bytes, self.round_trips = self._pace[0], RoundTrips(self._pace[1])
        claims = {i.id: names_in(i.plan, *i.edges.values()) for i in self.items.values()}
        self.names = NameBudget(self.items.__contains__, claims)

    def now(self) -> float:
        return self.clock.now()

    def view(self) -> NodeView:
        return self._view()

    def presence(self, peer: str) -> bool | None:
        return self._presence(peer)

    def note(self, item: Item) -> None:
        self.store.note(item)

    def may_offer(self, item: Item, peer: Peer) -> bool:
        return not self.stays(item) and super().may_offer(item, peer)

    def stays(self, item: Item) -> bool:
        """Whether it is a crate of this node's that the collector might not open."""
        return bool(item.crate_key) and (item.apart or not self.store.collector_expands)

    def note_expands(self, expands: bool, hearsay: bool = False) -> None:
        before = self.store.collector_expands
        self.store.note_expands(expands, hearsay)
        if self.store.collector_expands and not before:
            self.news.ready.update(self.store.crates)

    def save_pace(self) -> None:
        """A device that is switched off between contacts must not start these anew each time."""
        if (pace := _Pace(self.owed_bytes, tuple(self.round_trips.samples_s))) != self._pace:
            self.store.set_fact("pace", pace)
            self._pace = pace

    def open_pieces(self, item: Item) -> PieceFile:
        if item.in_place:
            return OriginalFile(self.config.outbox, item, self.store.tags(item), self.identity)
        return self.store.open_payload(item)

    @property
    def carried_bytes(self) -> int:
        return self.store.held_bytes.total() - self.store.held_bytes[self.name]

    def bytes_of(self, source: str) -> int:
        return self.store.held_bytes[source]

    def quota_left_bytes(self, for_others: bool) -> int:
        total, relay = self.config.quotas(self.is_gateway)
        left = total - self.store.held_bytes.total() - self.uploading.total()
        return min(left, relay - self.carried_bytes) if for_others else left

    def disk_left_bytes(self) -> int:
        return self.store.disk_free_bytes() - self.config.min_free_bytes

    def room_bytes(self, for_others: bool) -> int:
        return min(self.quota_left_bytes(for_others), self.disk_left_bytes())

    def room_for(self, item: Item) -> int:
        return self.room_bytes(for_others=not item.awaits(self.name))

    def share_left_bytes(self, item: Item) -> float:
        """How much more of this other node's data may be stored."""
        if item.awaits(self.name):
            return math.inf
        return self.config.peer_share(self.is_gateway) - self.store.held_bytes[item.source]

    def count_dropped(self, why: str, pieces: int) -> None:
        if pieces:
            self.dropped[why] += pieces
            self.store.set_fact("dropped", dict(self.dropped))

    def release(self, item: Item, pieces: PieceSet) -> None:
        self.store.release(item, pieces)

    def drop(self, item: Item, pieces: PieceSet, why: str) -> None:
        """Let go of pieces that were not delivered."""
        if pieces:
            log.info("%s: dropped %d pieces (%s)", item.label, len(pieces), why)
        self.count_dropped(why, len(pieces))
        self.release(item, pieces)
        self.news.lost.add(item.id)

    def evict(self, item: Item, pieces: PieceSet) -> None:
        self.drop(item, pieces, "gave way")
        self.store.commit()  # the disk shows the space only afterwards

    def give_up(self, item: Item, state: str = "expired") -> None:
        item.ended, item.ended_at = state, self.now()
        self.store.save(item)
        self.store.relabel(item)
        log.info("%s: %s", item.label, state)

    def discard(self, item: Item, why: str) -> None:
        self.drop(item, item.held, why)
        self.remove(item)

    def remove(self, item: Item) -> None:
        self.store.remove(item)
        self.news.gone.update({item.id, item.crate or item.id} - self.items.keys())
