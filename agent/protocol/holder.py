"""A node as the rules see it: the items that it holds, and what peers' words do to them.

The daemon fills this in with its store and its clock, and the simulator with counts.
"""

import abc
import math
from collections.abc import Iterable
from typing import Generic, Protocol, TypeVar

from agent.protocol.ledger import PieceLedger
from agent.protocol.pieces import NO_PIECES, PieceSet
from agent.routing.base import Decision, NodeView, Policy

Ledger = TypeVar("Ledger", bound=PieceLedger)


class Peer(Protocol):
    @property
    def name(self) -> str: ...
    @property
    def is_gateway(self) -> bool: ...


class Holder(abc.ABC, Generic[Ledger]):
    is_edge = False
    keeps_own = True  # what a source moves to a relay; in the paper it does not

    def __init__(self, me: Peer, policy: Policy, items: dict[bytes, Ledger]) -> None:
        self.name, self.is_gateway = me.name, me.is_gateway
        self.policy = policy
        self.items = items
        self.lent: dict[bytes, PieceSet] = {}  # on offer to a relay, and so about to leave
        self.contested: set[bytes] = set()  # items whose lent pieces another peer waits for

    @abc.abstractmethod
    def now(self) -> float: ...

    @abc.abstractmethod
    def view(self) -> NodeView: ...

    @abc.abstractmethod
    def room_for(self, item: Ledger) -> int:
        """The bytes that are free for another node's item."""

    @abc.abstractmethod
    def release(self, item: Ledger, pieces: PieceSet) -> None:
        """Let go of pieces that are safe elsewhere."""

    @abc.abstractmethod
    def evict(self, item: Ledger, pieces: PieceSet) -> None:
        """Drop pieces, so that their room is free on return."""

    @abc.abstractmethod
    def discard(self, item: Ledger, why: str) -> None: ...

    def note(self, item: Ledger) -> None:
        """Its books have changed."""

    def share_left_bytes(self, source: str) -> float:
        return math.inf

    def rivals(self) -> Iterable[Ledger]:
        """The items that share this node's room."""
        return self.items.values()

    def lent_of(self, item_id: bytes) -> PieceSet:
        return self.lent.get(item_id, NO_PIECES)

    def at_gateway(self, item: Ledger) -> PieceSet:
        """The pieces that are, as far as this node knows."""
        return item.held | item.arrived if self.is_gateway else item.arrived

    def hear_of_arrival(self, item: Ledger, pieces: PieceSet) -> None:
        """Take a peer's word that these are at the gateway. A source keeps its copy anyway."""
        if not pieces:
            return
        pieces &= item.layout.symbols
        let_go = NO_PIECES if item.at_source else pieces & item.held
        if let_go or pieces - item.arrived:
            item.arrived |= pieces
            if item.at_source:
                item.active_at = self.now()
            if let_go:
                self.release(item, let_go)
            self.note(item)

    def hand_over(self, item: Ledger, peer: str, decision: Decision, taken: PieceSet) -> None:
        """The peer has made these durable."""
        item.note_handover(peer, taken, decision, item.deadline - self.now())
        if item.at_source:
            item.active_at = self.now()
        if not decision.max_splits and not (item.at_source and self.keeps_own):
            self.release(item, taken)
        self.note(item)

    def may_carry(self, remaining_s: float) -> bool:
        """Whether this node takes and keeps another's item that has this long to go."""
        return self.is_gateway or remaining_s > 0

    def pass_deadline(self, item: Ledger) -> None:
        if not (item.at_source or self.may_carry(item.deadline - self.now())):
            self.discard(item, "deadline passed")
