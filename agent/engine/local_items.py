"""A node's items in its store: the room that they take, and letting go of them."""

import logging
from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple

from agent.base.problems import Problems
from agent.base.report_types import Timing
from agent.config.settings import Config, Settings
from agent.engine.clock import Clock
from agent.engine.limits import NameBudget, names_in
from agent.engine.ration import Ration
from agent.engine.recording import Recording
from agent.engine.standstill import Standstill
from agent.engine.statistics import Statistics
from agent.engine.vitals import Vitals
from agent.protocol.bulletins import Subject
from agent.protocol.documents import Headline
from agent.protocol.holder import Holder, Peer
from agent.protocol.pieces import PieceSet
from agent.protocol.renewal import RoundTrips
from agent.routing.base import NodeView, Policy
from agent.security.identity import Identity
from agent.storage.index.database import Index
from agent.storage.item import Item
from agent.storage.original import OriginalFile
from agent.storage.payload import PieceFile
from agent.storage.room import Room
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
    recounted: bool = False  # a discarded file has arrived after all


class _Pace(NamedTuple):
    owed_bytes: float = 0.0
    round_trips_s: tuple[float, ...] = ()


class Tallies:
    """What a node counts for `status` and for the metrics."""

    def __init__(self, index: Index) -> None:
        self._index = index
        # Counts of what was dropped, by the reason.
        self.dropped = Counter(index.facts.get("dropped", dict[str, int]) or {})
        self.totals: Counter[str] = Counter()  # these count from the daemon's start

    def count_dropped(self, why: str, pieces: int = 1) -> None:
        if pieces:
            self.dropped[why] += pieces
            self._index.facts.set("dropped", dict(self.dropped))


class LocalItems(Holder[Item]):
    """The items on this node: the rules of `Holder`, applied to a real store and a real clock.

    It is what most parts of a node are given. Every change goes to the store, which the engine
    commits, and to the `news`, which the engine tells to open contacts. Only the engine's thread
    may call it; other threads may read its `config`, its `identity` and its `clock`.
    """

    many_items = 1024
    room: Room

    def __init__(
        self,
        store: Store,
        clock: Clock,
        identity: Identity,
        settings: Settings,
        policy: Policy,
        statistics: Statistics,
    ) -> None:
        super().__init__(identity.member, policy, store.items, Room(store, identity, settings))
        self.store, self.index, self.clock, self.identity = store, store.index, clock, identity
        self.settings, self.statistics = settings, statistics
        self.is_edge = identity.is_edge
        self.news = News()
        self.tallies, self.problems = Tallies(store.index), Problems()
        self.recording = Recording(store.index, clock, settings)
        self.vitals = Vitals(store.index, clock, settings)
        self.ration, self.standstill = Ration(self.items, statistics), Standstill(store, self.name)
        self.offers: Counter[bytes] = Counter()  # how many offers to this node are open, by item
        self.collected: dict[bytes, PieceSet] = {}  # at an edge: what the collector says it has
        self._pace = store.index.facts.get("pace", _Pace) or _Pace()
        self.owed_bytes, self.round_trips = self._pace[0], RoundTrips(self._pace[1])
        stored = self.items.values()
        claims = {i.id: names_in(i.routing.plan, *i.inbound.edges.values()) for i in stored}
        self.names = NameBudget(self.items.__contains__, claims)

    @property
    def config(self) -> Config:
        return self.settings.current

    def now(self) -> float:
        return self.clock.now()

    def is_timed(self, item: Item) -> bool:
        """Say whether all the time since the item was sent has been counted, on every node."""
        since = item.sent_at if item.at_source else item.timed_at
        return since is not None and self.clock.has_counted_since(since)

    def timing(self, item: Item) -> Timing:
        """Say how the item stands if it arrives now. This is the only evidence for "on time"."""
        if item.deadline <= self.now():
            return "late"
        return "on_time" if self.is_timed(item) else "unknown"

    def view(self) -> NodeView:
        return self.statistics.view()

    def presence(self, peer: str) -> bool | None:
        return self.statistics.presence(peer)

    def note(self, item: Item) -> None:
        self.store.note(item)

    def may_offer(self, item: Item, peer: Peer) -> bool:
        """An item of several files is withheld if the collector is known not to unpack it."""
        is_unwanted = item.own.is_refused or self.index.collector_expands is False
        may = not (is_unwanted and item.manifest.files) and super().may_offer(item, peer)
        return may and self.ration.admits(item, peer)

    def forecast(self, item: Item) -> float | None:
        """The statistics tell of ways on which data moves. On any other the chance is unknown."""
        around, is_handed_in = self.statistics.neighbourhood, bool(item.pieces.arrived)
        is_stuck = self.standstill.has_lasted or around.is_held_up(
            item.terms.priority, is_handed_in
        )
        return None if is_stuck else super().forecast(item)

    def note_expands(self, expands: bool | None, hearsay: bool = False) -> None:
        """Record whether the collector expands items. A hearsay "no" replaces only "unknown"."""
        before = self.index.collector_expands
        if expands is not None and (expands or not hearsay or before is None):
            self.index.note_expands(expands, hearsay)
        if before is False and self.index.collector_expands:
            self.news.ready.update(item.id for item in self.items.values() if item.manifest.files)

    def save_pace(self) -> None:
        """Store the bytes owed to late items, and the round trips, if they have changed.

        A device that is switched off between contacts must not start these anew each time.
        """
        if (pace := _Pace(self.owed_bytes, tuple(self.round_trips.samples_s))) != self._pace:
            self.store.index.facts.set("pace", pace)
            self._pace = pace

    def open_pieces(self, item: Item) -> PieceFile:
        if item.in_place:
            return OriginalFile(self.config.outbox, item, self.index.tags(item.id), self.identity)
        return self.store.payloads.open(item)

    def release(self, item: Item, pieces: PieceSet) -> None:
        self.store.release(item, pieces)

    def drop(self, item: Item, pieces: PieceSet, why: str) -> None:
        """Let go of pieces that were not delivered."""
        if pieces:
            log.info("%s: dropped %d pieces (%s)", item.label, len(pieces), why)
        self.tallies.count_dropped(why, len(pieces))
        self.release(item, pieces)
        self.news.lost.add(item.id)

    def evict(self, item: Item, pieces: PieceSet) -> None:
        self.drop(item, pieces, "gave way")

    def give_up(self, item: Item, state: str = "expired") -> None:
        item.ended, item.ended_at = state, self.now()
        self.store.save_and_relabel(item)
        log.info("%s: %s", item.label, state)

    def discard(self, item: Item, why: str) -> None:
        self.drop(item, item.pieces.held, why)
        self.remove(item)

    def remove(self, item: Item) -> None:
        if item.at_source and not item.ended:  # its receipt has come
            self.standstill.end()
        self.store.remove(item)
        self.note_gone(item)

    def note_gone(self, file: Item) -> None:
        """Put in the news that a file has left the store. A shared item goes with its last file."""
        if (item_id := file.own.packed_in or file.id) not in self.items:
            self.news.gone.add(item_id)
