"""The things that a replay keeps track of."""

from dataclasses import dataclass, field

from agent.protocol.ledger import PieceLedger
from agent.protocol.pieces import NO_PIECES, Layout, PieceSet
from agent.routing.base import Decision, ItemView, Load, Rank
from agent.routing.terms import Terms
from agent.traces.trace import Contact
from agent.traces.workload import Demand

_PIECES = 2048  # of every item, whatever its size


@dataclass(eq=False)
class Parcel:
    """An item in the replay."""

    number: int
    demand: Demand
    terms: Terms
    relay_bytes: float = 0.0
    delivered_at_s: float | None = None
    forecast: float | None = None
    holders: dict["Station", None] = field(default_factory=dict)
    jobs: dict["Job", None] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.id = self.number.to_bytes(4, "big")
        self.due_s = self.demand.time_s + self.demand.deadline_s
        self.layout = Layout(self.demand.size_bytes, -(-self.demand.size_bytes // _PIECES))
        self.everything = self.layout.everything


@dataclass(kw_only=True)
class Holding(PieceLedger):
    parcel: Parcel
    lent: PieceSet = NO_PIECES  # on offer to a relay, and so about to leave
    incoming: PieceSet = NO_PIECES  # crossing some contact now
    partial: dict[int, float] = field(default_factory=dict)  # bytes of pieces cut short

    @property
    def layout(self) -> Layout:
        return self.parcel.layout

    @property
    def terms(self) -> Terms:
        return self.parcel.terms

    def unsplit(self, pieces: PieceSet) -> None:
        """These copies never crossed."""
        pairs = zip(self.splits, (*self.splits[1:], NO_PIECES), strict=True)
        self.splits = tuple(level - (pieces - above) for level, above in pairs)

    def view(self, now_s: float, theirs: Load = Load()) -> ItemView:  # noqa: B008 (immutable)
        parcel = self.parcel
        return self.view_with(parcel.id, parcel.demand.source, parcel.due_s - now_s, theirs)


@dataclass(eq=False)
class Station:
    name: str
    is_gateway: bool
    holdings: dict[Parcel, Holding] = field(default_factory=dict)
    outlets: dict["Outlet", None] = field(default_factory=dict)  # one for each open contact
    receipts: int = 0  # a bit for each parcel
    gateway_contacts: int = 0
    carried_bytes: int = 0  # for others, with what is on its way in

    def holding(self, parcel: Parcel) -> Holding:
        if parcel not in self.holdings:
            self.holdings[parcel] = Holding(parcel=parcel)
            parcel.holders[self] = None
        return self.holdings[parcel]


@dataclass(eq=False)
class Outlet:
    """One direction of an open contact."""

    contact: Contact
    sender: Station
    receiver: Station
    lanes: dict[Parcel | None, "Lane"]  # shared with the other direction
    jobs: dict[Parcel, "Job"] = field(default_factory=dict)
    served: set[Parcel] = field(default_factory=set)  # have had their share of this contact
    blocked: set[Parcel] = field(default_factory=set)  # wait for pieces on offer to another peer
    starved: set[Parcel] = field(default_factory=set)  # wait for room at the receiver
    back: "Outlet" = field(init=False)


@dataclass(eq=False)
class Lane:
    """A contact's capacity. Items compete for one lane, or in isolation have one each."""

    budget_bytes: float | None  # of a contact that moves its volume at once
    jobs: list["Job"] = field(default_factory=list)  # by rank
    burst: "Burst | None" = None
    last_sender: Station | None = None


@dataclass(eq=False)
class Job:
    """An open offer."""

    outlet: Outlet
    lane: Lane
    parcel: Parcel
    decision: Decision
    rank: Rank
    pieces: PieceSet
    left_bytes: float  # of the amount decided
    lent: PieceSet = NO_PIECES
    gained: bool = False
    again: bool = False  # something changed meanwhile, so the item is due another decision


@dataclass(eq=False)
class Burst:
    """Pieces that cross back to back. The receiver can pass them on when the last has come."""

    job: Job
    pieces: PieceSet
    size_bytes: float  # still to cross, so without what an earlier cut left behind
    began_s: float
    splits: tuple[PieceSet, ...]  # the sender's, as they left
