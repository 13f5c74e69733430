"""A node as the rules see it: the items that it holds, and what peers' news does to them.

The daemon fills this in with its store and its clock, and the simulator with counts.

Late items are owed one byte in 16 of what passes them by, aboard a full relay too. Once that covers
the one that has waited longest, it goes first, and the relay makes room for it and keeps it. Each
copy that a relay has had counts as four weeks less of waiting, or three times the item's age if
that is more.
"""

import abc
import math
from collections.abc import Collection, Iterable
from typing import Generic, Protocol, TypeVar

from agent.protocol.backlog import Backlog
from agent.protocol.documents import MAX_LIFETIME_S
from agent.protocol.ledger import RoutedItem
from agent.protocol.pieces import NO_PIECES, PieceSet
from agent.protocol.renewal import RoundTrips, is_overdue
from agent.routing.base import NO_LOAD, Decision, Handover, ItemView, Load, NodeView, Policy, Reason
from agent.routing.downward import PendingRecipients
from agent.routing.terms import Terms

# Late items get this share of the bytes moved, where items that are on time would take them all.
LATE_SHARE = 1 / 16
_LEAST_TURN_BYTES = 1 << 20
# A relay's load counts as at least this, so even a tiny relay gives a turn in four visits.
_LEAST_LOAD_BYTES = 4 * _LEAST_TURN_BYTES
_REST_S = 28 * 86400.0  # a late item's turn is put off this long for each copy handed to a relay
# The delay is at least this many times the item's age, or the old items would together take more
# and more of the turns.
_REST_PER_AGE = 3
_NO_ROUTE_S = 7 * 86400.0
# Handovers for these reasons say nothing of a round trip.
_AT_ONCE = (Reason.GATEWAY, Reason.THROUGH)

Ledger = TypeVar("Ledger", bound=RoutedItem)
Stored = TypeVar("Stored", bound=RoutedItem, contravariant=True)


class Peer(Protocol):
    @property
    def name(self) -> str: ...
    @property
    def is_gateway(self) -> bool: ...
    @property
    def is_collector(self) -> bool: ...
    @property
    def is_carrier(self) -> bool: ...


def collects(node: Peer, item: RoutedItem) -> bool:
    """Whether the item's way ends at this node, as far as routing goes. Any other is a relay."""
    return node.is_gateway and not item.recipients


def uses_relays(terms: Terms, recipients: Collection[str]) -> bool:
    """Say whether relays may hold an item with these terms.

    With no redundancy, an item that goes up is not for any device but its source to hold.
    """
    return terms.redundancy != 0 or bool(recipients)


class RoomAccount(Protocol[Stored]):
    """How much a node holds of other nodes' items, and how much more it may."""

    @property
    def carried_bytes(self) -> int:
        """The bytes that the node holds for all other nodes together."""

    def bytes_of(self, source: str) -> int: ...

    def left_for(self, item: Stored) -> int:
        """Return the bytes that are free for this item."""

    def share_left_bytes(self, item: Stored) -> float:
        """Return how many more bytes of this item's source may be stored."""


class Holder(abc.ABC, Generic[Ledger]):
    """One node's items, with the rules that hold for them in every contact.

    In the daemon, only the engine's thread may touch it.
    """

    is_edge = is_carrier = False
    many_items = math.inf  # with more items than this, not every offer is worth a look at them all
    # Its items share each link. The simulator can give each item its own.
    shares_links = True
    keeps_own = True  # a source keeps what it moves to a relay, though in the paper it does not

    def __init__(
        self, me: Peer, policy: Policy, items: dict[bytes, Ledger], room: RoomAccount[Ledger]
    ) -> None:
        self.name, self.is_gateway, self.is_collector = me.name, me.is_gateway, me.is_collector
        self.policy, self.items, self.room = policy, items, room
        # The pieces that are on offer to a relay, and so about to leave.
        self.lent: dict[bytes, PieceSet] = {}
        self.contested: set[bytes] = set()  # items whose lent pieces another peer waits for
        self.promises: dict[bytes, dict[str, Decision]] = {}  # what open offers have yet to move
        self.owed_bytes = 0.0  # the bytes that late items are owed
        self.round_trips = RoundTrips()
        self._backlog: Backlog | None = None

    @abc.abstractmethod
    def now(self) -> float: ...

    @abc.abstractmethod
    def view(self) -> NodeView: ...

    @abc.abstractmethod
    def presence(self, peer: str) -> bool | None:
        """Whether the peer is in contact; None if it has never been."""

    @abc.abstractmethod
    def release(self, item: Ledger, pieces: PieceSet) -> None:
        """Let go of pieces that are safe elsewhere."""

    @abc.abstractmethod
    def evict(self, item: Ledger, pieces: PieceSet) -> None:
        """Drop pieces, so that their room is free on return."""

    @abc.abstractmethod
    def discard(self, item: Ledger, why: str) -> None: ...

    @abc.abstractmethod
    def give_up(self, item: Ledger) -> None:
        """End one of this node's own items, because it has expired."""

    def meet_deadline(self, item: Ledger) -> None:
        """Give up or drop an item whose deadline has passed, if it is not to travel late.

        A gateway keeps what it has, since the rest may be coming.
        """
        if item.ended or item.travels(self.now()):
            return
        if item.at_source:
            self.give_up(item)
        elif not (collects(self, item) or (item.awaits(self.name) and item.is_whole)):
            self.discard(item, "deadline passed")

    def note(self, item: Ledger) -> None:
        """Note that the item's records have changed, so that a node with a store can save them."""

    def is_destination(self, item: Ledger) -> bool:
        return item.awaits(self.name) if item.recipients else self.is_collector

    def may_offer(self, item: Ledger, peer: Peer) -> bool:
        """Say whether this node may offer the item to this peer.

        Among gateways pieces flow one way only: to the collector, or from it to devices. An edge
        that is cut off from the collector also uses sticks and packs.
        """
        if item.recipients:
            return not peer.is_collector
        is_way_on = peer.is_collector or (peer.is_carrier and not self.view().at_gateway)
        return not self.is_gateway or (self.is_edge and is_way_on)

    def may_go(self, item: Ledger, peer: Peer) -> bool:
        """Whether any of the item may leave for this peer now, by link or on a carrier."""
        is_live = not item.ended and (collects(peer, item) or item.travels(self.now()))
        return is_live and self.may_offer(item, peer)

    def pending_recipients(self, item: Ledger) -> PendingRecipients:
        names = {name for name in item.recipients if item.awaits(name) and name != self.name}
        seen = {self.presence(name) for name in names}
        held_s = self.now() - max(item.active_at, item.sent_at)
        return PendingRecipients(names, None not in seen, seen <= {True}, held_s)

    def rivals(self) -> Collection[Ledger]:
        """The items that share this node's room."""
        return self.items.values()

    def lent_of(self, item_id: bytes) -> PieceSet:
        return self.lent.get(item_id, NO_PIECES)

    def view_of(self, item: Ledger, theirs: Load = NO_LOAD) -> ItemView:
        """Describe the item for a policy.

        A late item is routed as if it had the time that a delivery from here takes.
        """
        remaining_s = item.deadline - self.now()
        if late := remaining_s <= 0:
            reach = self.view().reach
            remaining_s = max(2 * reach.distance_s if reach else _NO_ROUTE_S, item.terms.lifetime_s)
        layout, pieces, routing = item.layout, item.pieces, item.routing
        view = ItemView(
            item.id,
            item.source,
            remaining_s,
            item.load,
            theirs,
            layout.bytes_in(pieces.kept_after_handover - pieces.arrived),
            routing.takers,
            layout.size_bytes,
            item.lacking_bytes,
            item.terms,
            sum(pieces.held <= level for level in pieces.splits),
            -(-item.budget * layout.size_bytes // layout.pieces),
            late,
            routing.tokens_bytes,
            routing.lead_bytes + (0 if routing.granted else layout.size_bytes),
        )
        for decision in self.promises.get(item.id, {}).values():
            view = view.after(decision)
        return view

    def forecast(self, item: Ledger) -> float | None:
        """Return the chance of timely delivery for an item of this node's that is not yet late."""
        now, rivals = self.now(), self.rivals()
        if self._backlog is None or self._backlog.is_stale(len(rivals), now):
            self._backlog = Backlog(self.policy, rivals, now)
        ahead_bytes = self._backlog.ahead_bytes(item)
        return self.policy.forecast(self.view(), self.view_of(item), ahead_bytes)

    def defer_next_turn(self, item: Ledger, sent_bytes: int) -> None:
        """Put off the item's next turn among late items, since a relay was sent these bytes.

        Otherwise, where no receipts come, the same few items would always go. A few pieces that
        only filled a gap cost the item no more than their share of the time that it has waited.
        """
        now, routing, share = self.now(), item.routing, sent_bytes / item.layout.size_bytes
        rest_s = max(_REST_S, _REST_PER_AGE * min(now - item.sent_at, MAX_LIFETIME_S))
        by_share = max(routing.rests_until, item.deadline) + share * max(now - item.deadline, 0)
        routing.rests_until = min(max(routing.rests_until, now), by_share) + share * rest_s
        self.note(item)

    def owe(self, size_bytes: int) -> None:
        """Credit the late items with their share of these bytes, which moved while they waited."""
        self.owed_bytes += LATE_SHARE * size_bytes if self.shares_links else 0.0

    def repay(self, size_bytes: int) -> None:
        """Count bytes that went in a late item's turn."""
        self.owed_bytes = max(self.owed_bytes - size_bytes, 0.0)

    def turned_away(self, load_bytes: int) -> None:
        """Credit the late items, since a relay that came with this load had no room for them."""
        self.owe(load_bytes and max(load_bytes, _LEAST_LOAD_BYTES))

    def owes_turn(self, item: Ledger, most_bytes: float = math.inf) -> bool:
        """Say whether the debt to late items covers this one, if only `most_bytes` of it count."""
        return min(self.owed_bytes, most_bytes) >= max(item.lacking_bytes, _LEAST_TURN_BYTES)

    def overdue(self, among: Iterable[Ledger] | None = None) -> list[Ledger]:
        """Return this node's items that are to be handed out afresh.

        Some of an item must have gone out, so a node that meets nobody writes nothing. The
        collector's items are never overdue, since it offers them to every peer in any case.
        """
        if self.is_gateway or not self.keeps_own:
            return []
        items = self.items.values() if among is None else among
        out = [i for i in items if i.at_source and (i.routing.takers or not i.lacking_bytes)]
        return [i for i in out if is_overdue(i, self.view(), self.round_trips, self.now())]

    def at_gateway(self, item: Ledger) -> PieceSet:
        """Return the item's pieces that are at the gateway, as far as this node knows."""
        pieces = item.pieces
        return pieces.held | pieces.arrived if collects(self, item) else pieces.arrived

    def hear_of_arrival(self, item: Ledger, pieces: PieceSet, attempt: int | None = None) -> None:
        """Believe that these pieces are at the gateway, unless the news is of an old attempt.

        A relay lets go of them, but a source keeps its copy anyway.
        """
        if not pieces or item.recipients or not (attempt is None or item.believes(attempt)):
            return
        pieces &= item.layout.symbols
        let_go = NO_PIECES if item.at_source else pieces & item.pieces.held
        if let_go or pieces - item.pieces.arrived:
            item.pieces.arrived |= pieces
            if item.at_source:
                item.active_at = self.now()
            handed = item.pieces.handed
            if handed and handed <= item.pieces.arrived and item.pieces.not_passed_on:
                item.routing.rests_until = 0.0  # no copy is under way, so the rest need not wait
            if let_go:
                self.release(item, let_go)
            self.note(item)

    def hear_from_gateway(self, item: Ledger, gateway: Peer, pieces: PieceSet) -> None:
        """Take in a gateway's own account of the pieces that have arrived.

        The collector's account replaces all hearsay. An edge may be cut off and know less, so its
        account only adds.
        """
        if gateway.is_collector and item.pieces.arrived - pieces:
            item.pieces.arrived &= pieces
            self.note(item)
        self.hear_of_arrival(item, pieces)

    def hand_over(self, item: Ledger, peer: str, decision: Decision, taken: PieceSet) -> None:
        """Record that the peer has made the `taken` pieces durable, and release any that moved."""
        size_bytes = item.layout.bytes_in(taken)
        handover = Handover(peer, size_bytes, item.deadline - self.now(), decision.why)
        item.routing.note_handover(handover, decision, len(taken))
        item.routing.count_copy(size_bytes, item.layout, decision.grant, item.at_source)
        if item.at_source:
            item.active_at = self.now()
            if item.routing.first_out_at is None and decision.why.reason not in _AT_ONCE:
                item.routing.first_out_at = self.now()
        if not decision.max_splits and not (item.at_source and self.keeps_own):
            self.release(item, taken)
        self.note(item)
