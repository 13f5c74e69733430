"""The interface between a node and its policy.

A policy decides only between devices. At a gateway every node sends all that the gateway lacks.
"""

import abc
import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Annotated, ClassVar, NamedTuple

from agent.model.graph import NodeReport
from agent.model.hop import Hop, Path
from agent.model.outlook import Outlook
from agent.model.summary import DIRECT, NO_RECORD, Record, Route, Summary, Uplink
from agent.routing.terms import Terms
from agent.schema import ByteCount, Limit, NodeName

MAX_GIVERS = 64
MAX_SHARES = 256
MAX_SPLITS = 4  # how far a piece's copying is counted
UNLIMITED = MAX_SPLITS + 1

Rank = tuple[float, float]


class Share(NamedTuple):
    """Bytes of an item that its holder means to send along one route."""

    route: Annotated[tuple[NodeName, ...], Limit(0, 16)]
    size_bytes: ByteCount


Plan = Annotated[tuple[Share, ...], Limit(0, MAX_SHARES)]


class Load(NamedTuple):
    """The part of an item that one node answers for.

    The plan is as the policy last left it, so it may cover more or fewer bytes than are there.
    """

    size_bytes: ByteCount = 0
    plan: Plan = ()
    givers: Annotated[tuple[NodeName, ...], Limit(0, MAX_GIVERS)] = ()
    held_bytes: ByteCount = 0  # with the copies that it kept of what it passed on


NO_LOAD = Load()


class Reason:
    """Why a peer was given pieces, or was not."""

    RULE = "rule"  # of a policy that gives no account of itself
    GATEWAY = "gateway"
    GAIN = "gain"
    THROUGH = "through"
    PRICE = "price"
    BUDGET = "budget"
    SURE = "sure"


class Why(NamedTuple):
    reason: str = Reason.RULE
    chance: float = 0.0  # that a byte given arrives in time; for SURE, that the source delivers
    gain: float = 0.0
    price: float = 0.0


class Handover(NamedTuple):
    peer: str
    size_bytes: int
    remaining_s: float
    why: Why


@dataclass(frozen=True)
class NodeView:
    """One of the two nodes at an encounter."""

    name: str
    policy: str
    paths: Mapping[Route, Path]
    at_gateway: bool = False
    hops: Mapping[str, Hop] = field(default_factory=dict)  # to neighbours, with a path or not
    predictability: float = 0.0
    graph: Mapping[str, NodeReport] = field(default_factory=dict)  # the deciding node's only
    contacts: int = 0
    news_age_s: float | None = None
    uplink_record: Record = NO_RECORD
    uplinks: Mapping[str, Uplink] = field(default_factory=dict)  # its neighbours', as last heard

    @classmethod
    def of(
        cls,
        name: str,
        policy: str,
        summary: Summary,
        at_gateway: bool,
        graph: Mapping[str, NodeReport] | None = None,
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
            uplinks={name: uplink for name, _, uplink in summary.neighbours},
        )

    @functools.cached_property
    def outlook(self) -> Outlook:
        return Outlook(self.paths, self.at_gateway)


@dataclass(frozen=True)
class ItemView:
    """An item at an encounter, seen from the deciding node."""

    item_id: bytes
    source: str
    remaining_s: float
    mine: Load
    theirs: Load = NO_LOAD
    spare_bytes: int = 0  # held as well, but carried by others too
    given: Mapping[str, int] = field(default_factory=dict)  # bytes handed over so far, by peer
    size_bytes: int = 0  # of the whole item
    lacking_bytes: int = 0  # at the gateway, as far as this node has heard
    terms: Terms = Terms(0.0)  # noqa: RUF009 (immutable)
    split_bytes: Sequence[int] = ()  # what this node holds, by how often it has been split
    budget_bytes: int = 0  # at the source: what is left of redundancy × size
    handovers: Sequence[Handover] = ()


@dataclass(frozen=True)
class Decision:
    item_id: bytes
    size_bytes: int  # to hand over; what goes beyond the node's load comes from its spare bytes
    plan: Plan = ()  # the node's own plan, before anything moves
    peer_plan: Plan = ()  # the peer's plan, should all of it move
    # 0 moves the pieces. Otherwise they are copied, which counts as a split at both ends, and
    # only pieces with fewer splits than this qualify.
    max_splits: int = 0
    why: Why = Why()  # noqa: RUF009 (immutable)
    reserve: bool = False  # a source that codes is to leave one item's worth of its budget


class Policy(abc.ABC):
    """One object may serve many nodes, so it keeps nothing about any of them."""

    name: ClassVar[str]
    needs_statistics: ClassVar[bool] = True  # if not, the simulator spares itself the learning
    needs_graph: ClassVar[bool] = False
    # If so, a source hands out fresh symbols within its budget, and a full relay asks for `worth`.
    codes: ClassVar[bool] = False

    @abc.abstractmethod
    def decide(
        self, me: NodeView, peer: NodeView, item_views: Sequence[ItemView]
    ) -> list[Decision]:
        """What goes to this peer. Items left out stay as they are."""

    def rank(self, due_s: float, lacking_bytes: int, terms: Terms) -> Rank:
        """Items take their turns at a contact, also with a gateway, from the lowest rank up."""
        return -terms.priority, due_s

    def worth(self, me: NodeView, item_views: Sequence[ItemView]) -> list[float]:
        """Of a byte of each item in this relay's store. Copies give way to much worthier ones."""
        return [item.terms.priority for item in item_views]

    def forecast(self, me: NodeView, item_views: Sequence[ItemView]) -> list[float | None]:
        """The chance that each of this node's own items arrives in time, if it can be told."""
        return [None] * len(item_views)


def by_deadline(peer: NodeView, item_views: Sequence[ItemView]) -> list[ItemView]:
    """The items that the peer could still help with, most urgent first."""
    live = [item for item in item_views if item.remaining_s > 0 and item.source != peer.name]
    return sorted(live, key=lambda item: item.remaining_s)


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
        """As in Decision, except that 0 gives this peer nothing."""
