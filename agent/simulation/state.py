"""The things that a replay keeps track of."""

import itertools
import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from agent.protocol.acceptance import Acceptance
from agent.protocol.holder import Holder
from agent.protocol.ledger import RoutedItem
from agent.protocol.offers import Offered, Offers
from agent.protocol.pieces import NO_PIECES, Layout, PieceSet
from agent.routing.base import NodeView, Policy
from agent.routing.terms import Terms
from agent.simulation.study import Rules
from agent.traces.trace import TraceContact
from agent.traces.workload import Demand

_PIECES = 2048  # the number of pieces in every item, whatever its size


@dataclass(eq=False)
class Parcel:
    """An item in the replay."""

    number: int
    demand: Demand
    terms: Terms
    source: str
    recipients: tuple[str, ...]
    relay_bytes: float = 0.0
    delivered_at_s: float | None = None
    forecast: float | None = None
    holders: dict["Station", None] = field(default_factory=dict)
    jobs: dict["OpenTransfer", None] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.id = self.number.to_bytes(4, "big")
        self.due_s = self.demand.time_s + self.demand.deadline_s
        self.layout = Layout(self.demand.size_bytes, -(-self.demand.size_bytes // _PIECES))

    def holdings(self) -> Iterator[tuple["Station", "HeldItem"]]:
        """Yield each holder and its holding. The caller may discard any of them meanwhile."""
        for station in list(self.holders):
            if item := station.items.get(self.id):
                yield station, item


@dataclass(kw_only=True)
class HeldItem(RoutedItem):
    """One station's account of one parcel: the simulator's counterpart of the daemon's `Item`.

    It records which pieces the station has, but holds no data. Its layout, terms and recipients are
    always the parcel's. Only the thread that runs the replay touches it.
    """

    parcel: Parcel
    attempts: int = 1
    incoming: PieceSet = NO_PIECES  # the pieces that are crossing some contact now
    # The bytes that have come of each piece that was cut short.
    partial: dict[int, float] = field(default_factory=dict)

    @property
    def layout(self) -> Layout:
        return self.parcel.layout

    @property
    def terms(self) -> Terms:
        return self.parcel.terms

    @property
    def attempt(self) -> int:
        return self.attempts

    @property
    def recipients(self) -> tuple[str, ...]:
        return self.parcel.recipients

    def unsplit(self, pieces: PieceSet) -> None:
        """Undo the count of one copy of each of these pieces, since those copies never crossed."""
        pairs = itertools.pairwise((*self.pieces.splits, NO_PIECES))
        self.pieces.splits = tuple(level - (pieces - above) for level, above in pairs)


class Surroundings(Protocol):
    """What a station needs from the rest of the simulation. `Links` provides it."""

    rules: Rules
    policy: Policy
    now_s: float

    def view(self, station: "Station") -> NodeView: ...
    def stop(self, station: "Station", parcel: Parcel) -> None: ...
    def offer_room(self, station: "Station", item_id: bytes) -> None: ...


class Role(NamedTuple):
    name: str
    is_gateway: bool

    @property
    def is_carrier(self) -> bool:
        return False

    @property
    def is_collector(self) -> bool:
        return self.is_gateway


class Station(Holder[HeldItem]):
    """A simulated node. It follows the daemon's rules in `Holder`, but its store only counts.

    It is also its own `RoomAccount`. Only the thread that runs the replay touches it.
    """

    def __init__(self, role: Role, world: Surroundings) -> None:
        super().__init__(role, world.policy, {}, self)
        self._world, self._rules = world, world.rules
        self.keeps_own, self.shares_links = world.rules.source_copy, not world.rules.isolated
        self.outlets: dict[Outlet, None] = {}  # one for each open contact
        self.met: set[str] = set()
        self.receipts = 0  # a bit for each parcel
        self.gateway_contacts = 0
        self.passing = False
        self.taken_bytes = 0  # the bytes held for others, including those on their way in

    def holding(self, parcel: Parcel) -> HeldItem:
        if parcel.id not in self.items:
            item = HeldItem(parcel.id, parcel.source, parcel.due_s, parcel=parcel)
            self.items[parcel.id], item.drop_late = item, self._rules.drop_late
            parcel.holders[self] = None
        return self.items[parcel.id]

    def now(self) -> float:
        return self._world.now_s

    def view(self) -> NodeView:
        return self._world.view(self)

    def presence(self, peer: str) -> bool | None:
        return any(o.receiver.name == peer for o in self.outlets) if peer in self.met else None

    def rivals(self) -> Collection[HeldItem]:
        return () if self._rules.isolated else self.items.values()

    def left_for(self, item: HeldItem) -> int:
        if self.is_destination(item):
            return 1 << 62
        if self._rules.isolated:
            taken_bytes = item.layout.bytes_in(item.pieces.held | item.incoming)
            return self._rules.storage_bytes - taken_bytes
        return self._rules.storage_bytes - self.taken_bytes

    def share_left_bytes(self, item: HeldItem) -> float:
        return math.inf

    @property
    def carried_bytes(self) -> int:
        return self.taken_bytes

    def bytes_of(self, source: str) -> int:
        items = (item for item in self.rivals() if item.source == source)
        return sum(item.layout.bytes_in(item.pieces.held | item.incoming) for item in items)

    def evict(self, item: HeldItem, pieces: PieceSet) -> None:
        if not item.at_source:
            self.taken_bytes -= item.layout.bytes_in(pieces & item.pieces.held)
        item.pieces.held -= pieces
        item.pieces.handed -= pieces

    def release(self, item: HeldItem, pieces: PieceSet) -> None:
        self.evict(item, pieces)
        self._world.offer_room(self, item.id)

    def give_up(self, item: HeldItem) -> None:
        self.discard(item, "expired")  # nobody here will retry it

    def discard(self, item: HeldItem, why: str) -> None:
        self._world.stop(self, item.parcel)
        # Stopping the transfers can deliver the item, and so remove it.
        if self.items.pop(item.id, None):
            del item.parcel.holders[self]
            self.release(item, item.pieces.held)


class Outlet:
    """One direction of an open contact."""

    back: "Outlet"

    def __init__(
        self, contact: TraceContact, sender: Station, receiver: Station, lanes: dict[bytes, "Lane"]
    ) -> None:
        self.contact, self.sender, self.receiver = contact, sender, receiver
        self.lanes = lanes  # shared with the other direction
        # This decides on what the other direction offers.
        self.taking = Acceptance(sender, receiver.name)
        self.offers = Offers(sender, receiver, receiver.view, self.taking)
        self.jobs: dict[bytes, OpenTransfer] = {}
        # Items that were refused, and wait for a change at the receiver.
        self.waiting: set[bytes] = set()


@dataclass(eq=False)
class Lane:
    """A contact's capacity. Items compete for one lane, or in isolation have one each."""

    budget_bytes: float | None  # what is left to move, if the contact has a volume and no length
    jobs: list["OpenTransfer"] = field(default_factory=list)  # the transfers, in order of urgency
    burst: "Burst | None" = None
    last_sender: Station | None = None


@dataclass(eq=False)
class OpenTransfer:
    """An offer that has had its answer."""

    outlet: Outlet
    lane: Lane
    offered: Offered
    mine: HeldItem
    theirs: HeldItem
    unsent: PieceSet


@dataclass(eq=False)
class Burst:
    """Pieces that cross back to back. The receiver can pass them on when the last has come."""

    job: OpenTransfer
    pieces: PieceSet
    size_bytes: float  # the bytes still to cross, so without what an earlier cut left behind
    began_s: float
    splits: tuple[PieceSet, ...]  # the sender's counts of splits when the pieces left
