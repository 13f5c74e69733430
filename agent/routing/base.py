"""The interface between a node and its policy.

A policy decides only between devices. At a gateway every node sends all that the gateway lacks.

So that comparisons are fair, the baselines get all that the paper's policies get: pieces, resuming,
receipts, late items, new attempts, word of what has arrived, and passing data through a peer that
is at the gateway. Those that copy send their least-copied pieces first.
"""

import abc
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Annotated, ClassVar, NamedTuple

from agent.base.schema import ByteCount, Limit, NodeName
from agent.model.graph import NodeReport
from agent.model.hop import Hop, Path
from agent.model.reach import Reach
from agent.model.summary import DIRECT, NO_RECORD, Record, Route, Summary, Uplink
from agent.routing.terms import Terms

MAX_GIVERS = 64
MAX_SHARES = 256
MAX_SPLITS = 4  # how far a piece's copying is counted
UNLIMITED = MAX_SPLITS + 1


class Share(NamedTuple):
    """Bytes of an item that its holder means to send along one route."""

    route: Annotated[tuple[NodeName, ...], Limit(0, 16)]
    size_bytes: ByteCount


Plan = Annotated[tuple[Share, ...], Limit(0, MAX_SHARES)]


# Over the copies of an item that a node has heard of: the sum of chance × share of the item.
# Under a budget each chance counts as 1, so that this is what has been spent.
Cover = Annotated[float, Limit(0, 1e6)]


class Load(NamedTuple):
    """The part of an item that one node answers for.

    The plan is as the policy last left it, so it may cover more or fewer bytes than are there.
    """

    size_bytes: ByteCount = 0
    plan: Plan = ()
    givers: Annotated[tuple[NodeName, ...], Limit(0, MAX_GIVERS)] = ()
    held_bytes: ByteCount = 0  # counts also the copies that the node kept of what it passed on
    out_bytes: ByteCount = 0  # the bytes that the source is known to have handed out
    cover: Cover = 0.0


NO_LOAD = Load()


class Grant(NamedTuple):
    """What goes with the pieces of an offer, for `adaptive`. Other givers grant the defaults."""

    tokens: Annotated[float, Limit(0, 1e6)] = 4.0  # bytes that the taker may send, for each taken
    # How much of this is the lead: the copy that goes on towards a gateway whatever it costs.
    lead_bytes: ByteCount = 2**62
    out_bytes: ByteCount = 2**62  # the bytes that the source is known to have handed out
    cover: Cover = 0.0
    # The giver's estimate that each byte arrives in time.
    chance: Annotated[float, Limit(0, 1)] = 0.0
    # The copy uses only link time and room that no other item of its priority, on time, wants.
    spare: bool = False


class Ordering:
    """Which item of one priority goes first."""

    DEADLINE = "deadline"
    SIZE = "size"  # small items also push large ones' copies out of a full relay
    NEWEST = "newest"


class Reason:
    """Why a peer was given pieces, or was not."""

    RULE = "rule"  # used by a policy that gives no account of itself
    GATEWAY = "gateway"
    GAIN = "gain"
    LEAD = "lead"
    LATE = "late"
    THROUGH = "through"
    PRICE = "price"
    BUDGET = "budget"
    SURE = "sure"
    FULL = "full"
    RECIPIENT = "recipient"
    DOWN = "down"
    CARRIER = "carrier"


class Why(NamedTuple):
    """A decision's reason, with the figures behind it, as `explain` shows them."""

    reason: str = Reason.RULE
    # The chance that a byte given arrives in time; for SURE, that the source delivers.
    chance: float = 0.0
    gain: float = 0.0
    price: float = 0.0


class Handover(NamedTuple):
    peer: str
    size_bytes: int
    remaining_s: float
    why: Why


@dataclass(frozen=True)
class NodeView:
    """What a policy may know of one of the two nodes at an encounter. It never changes."""

    name: str
    policy: str
    paths: Mapping[Route, Path]
    at_gateway: bool = False
    # The hop to each neighbour, whether or not that one meets a gateway.
    hops: Mapping[str, Hop] = field(default_factory=dict)
    predictability: float = 0.0
    # The fleet's graph; only the deciding node's view has it.
    graph: Mapping[str, NodeReport] = field(default_factory=dict)
    contacts: int = 0
    news_age_s: float | None = None
    uplink_record: Record = NO_RECORD
    # Its neighbours' uplinks, as last heard.
    uplinks: Mapping[str, Uplink] = field(default_factory=dict)
    acquaintances: int = 1
    reach: Reach | None = None  # as it is at this moment
    passing: bool = False  # whether `reach` is a passing way, far better than the node's usual one
    # In the deciding node's view, the peer in contact that is nearest to a gateway.
    nearest: str = ""
    # Whether it takes items that the collector sends to devices; the first release does not.
    takes_down: bool = True
    contacts_per_day: float = 0.0

    @classmethod
    def of(
        cls,
        name: str,
        policy: str,
        summary: Summary,
        at_gateway: bool,
        graph: Mapping[str, NodeReport] | None = None,
        nearest: tuple[str, Reach] | None = None,
    ) -> "NodeView":
        return cls(
            name,
            policy,
            summary.paths(),
            at_gateway,
            NodeReport.of(summary).hops,
            summary.predictability,
            graph or {},
            summary.contacts,
            summary.news_age_s,
            summary.uplink_record,
            {name: uplink for name, _, uplink in summary.neighbours},
            max(summary.acquaintances, len(summary.neighbours), 1),
            summary.passing or summary.known_reach(),
            summary.passing is not None,
            nearest[0] if nearest else "",
            contacts_per_day=summary.contacts_per_day,
        )

    @property
    def situation(self) -> tuple[bool, bool]:
        """The facts whose change makes a node tell its peers at once, so they decide afresh."""
        return self.at_gateway, self.passing

    @property
    def distance_s(self) -> float:
        return self.reach.distance_s if self.reach else math.inf


class ItemView(NamedTuple):
    """An item at an encounter, seen from the deciding node."""

    item_id: bytes
    source: str
    remaining_s: float  # for a late item, the time in which it may be hoped to arrive
    mine: Load
    theirs: Load = NO_LOAD
    spare_bytes: int = 0  # bytes that this node holds beyond its load, and that others carry too
    given: Mapping[str, int] = MappingProxyType({})  # bytes handed over so far, by peer
    size_bytes: int = 0  # the size of the whole item
    lacking_bytes: int = 0  # what the gateway still lacks, as far as this node has heard
    terms: Terms = Terms(0.0)
    splits: int = 0  # how often the least copied of its pieces here has been split
    budget_bytes: int = 0  # at the source: what is left of redundancy × size
    late: bool = False
    tokens_bytes: float = 0.0
    lead_bytes: int = 0

    def after(self, decision: "Decision") -> "ItemView":
        """The item as it will be once this handover, which is under way, has ended."""
        size_bytes = decision.size_bytes
        return self._replace(
            mine=self.mine._replace(
                cover=self.mine.cover + decision.grant.chance * size_bytes / self.size_bytes
            ),
            tokens_bytes=self.tokens_bytes - size_bytes * (1 + decision.grant.tokens),
            lead_bytes=self.lead_bytes - min(decision.lead_bytes, size_bytes),
        )


class Decision(NamedTuple):
    """What a policy wants done with one item at one encounter."""

    item_id: bytes
    # How much to hand over; what goes beyond the node's load comes from its spare bytes.
    size_bytes: int
    plan: Plan = ()  # the node's own plan, before anything moves
    peer_plan: Plan = ()  # the peer's plan, should all of it move
    # 0 moves the pieces. Otherwise they are copied, which counts as a split at both ends, and
    # only pieces with fewer splits than this qualify.
    max_splits: int = 0
    why: Why = Why()
    # What its bytes gain, as a share of the most that they could; the item's rank is divided by
    # this.
    share: float = 1.0
    grant: Grant = Grant()

    @property
    def lead_bytes(self) -> int:
        """How many bytes of the lead this node gives up to the peer."""
        return self.grant.lead_bytes if self.why.reason == Reason.LEAD else 0


class Policy(abc.ABC):
    """The rule by which a node decides what to hand to a peer.

    A policy does no I/O and reads no clock. One object may serve many nodes, so it keeps nothing
    about any of them.
    """

    name: ClassVar[str]
    needs_statistics: ClassVar[bool] = True  # if not, the simulator spares itself the learning
    needs_paths: ClassVar[bool] = True  # if not, the simulator leaves out the two-hop statistics
    needs_graph: ClassVar[bool] = False
    codes: ClassVar[bool] = False  # a source hands out fresh symbols, within its budget
    order = Ordering.DEADLINE

    @abc.abstractmethod
    def decide(
        self, me: NodeView, peer: NodeView, item_views: Sequence[ItemView]
    ) -> list[Decision]:
        """What goes to this peer. Items left out stay as they are."""

    def rank(self, lacking_bytes: int, terms: Terms) -> float:
        """Items of one priority take their turns from the lowest rank up, and then by deadline.

        An item counts once whatever its size, and less if it can wait. That is by its lifetime,
        since going by the time left would favour the items that are about to fail.
        """
        return lacking_bytes * math.sqrt(terms.lifetime_s) if self.order == Ordering.SIZE else 1

    def share_at_gateway(self, held_bytes: int, lacking_bytes: int) -> float:
        """The `Decision.share` of the pieces that a node hands in at a gateway."""
        return 1.0

    def forecast(self, me: NodeView, item: ItemView, ahead_bytes: int) -> float | None:
        """The chance that one of this node's own items arrives in time, if it can be told."""
        return None


def by_deadline(peer: NodeView, item_views: Sequence[ItemView]) -> list[ItemView]:
    """The items that the peer could still help with, most urgent first."""
    live = [item for item in item_views if item.source != peer.name]
    return sorted(live, key=lambda item: (item.late, item.remaining_s))


class SingleCopy(Policy):
    """A policy under which each piece is with one relay at most."""

    def decide(
        self, me: NodeView, peer: NodeView, item_views: Sequence[ItemView]
    ) -> list[Decision]:
        if me.at_gateway:
            return []
        live = by_deadline(peer, item_views)
        if peer.at_gateway:
            return [_straight_through(item) for item in live]
        movable = [i for i in live if i.mine.size_bytes and peer.name not in i.mine.givers]
        return self.offload(me, peer, movable) if movable else []

    @abc.abstractmethod
    def offload(self, me: NodeView, peer: NodeView, item_views: list[ItemView]) -> list[Decision]:
        """Decide on items that may go to this peer, when neither node is at a gateway."""


def _straight_through(item: ItemView) -> Decision:
    """A peer that is at a gateway is as good as the gateway, so it gets all there is."""
    size_bytes = item.mine.size_bytes + item.spare_bytes
    peer_plan = (Share(DIRECT, size_bytes + item.theirs.size_bytes),)
    return Decision(item.item_id, size_bytes, item.mine.plan, peer_plan)


class Replicating(Policy):
    """A policy that copies pieces. A peer that is at a gateway gets a copy of everything."""

    def decide(
        self, me: NodeView, peer: NodeView, item_views: Sequence[ItemView]
    ) -> list[Decision]:
        max_splits = UNLIMITED if peer.at_gateway else self.max_splits(me, peer)
        return [
            Decision(i.item_id, i.mine.size_bytes + i.spare_bytes, i.mine.plan, (), max_splits)
            for i in by_deadline(peer, item_views)
            if max_splits
        ]

    @abc.abstractmethod
    def max_splits(self, me: NodeView, peer: NodeView) -> int:
        """The `Decision.max_splits` for this peer, except that 0 gives the peer nothing."""
