"""The order in which items leave, on a link and on a carrier alike.

The highest priority goes first. Within a priority, late items go behind those that are on time. So
that no priority starves, the late item that has waited longest is owed turns (see `Holder`).
"""

import enum
import heapq
import math
from typing import Generic, NamedTuple

from agent.protocol.holder import Holder, Ledger, Peer, collects
from agent.routing.base import Ordering
from agent.routing.terms import PRIORITIES

_PUT_BACK, _PUT_BACK_S = 8, 3600.0
_VISIT_S = 3600.0  # each such stretch of a lasting contact counts as a visit of its own


class Turn(enum.IntEnum):
    OWED = 0  # the item is late, and so many others have passed it that it goes first
    ON_TIME = 1
    SPARE = 2
    LATE = 3


IN_TIME = Turn.ON_TIME, Turn.SPARE


class Urgency(NamedTuple):
    """An item's place in the order, in which the lowest goes first."""

    minus_priority: float
    turn: Turn
    rank: float
    place: float
    item_id: bytes


class Turns(Generic[Ledger]):
    """Puts one node's items in order for one peer or carrier."""

    def __init__(self, holder: Holder[Ledger], peer: Peer) -> None:
        self._holder, self._peer = holder, peer
        self._visit_at, self._owed_before_bytes = holder.now(), holder.owed_bytes

    def urgency(self, item: Ledger) -> Urgency:
        order = self._holder.policy.order
        if item.deadline > self._holder.now():
            turn, rank = Turn.ON_TIME, self.rank(item)
        elif order == Ordering.NEWEST:  # but none goes to relays twice before the others once
            turn, rank = Turn.LATE, self._rests_until(item) if self._is_resting(item) else -math.inf
        else:
            turn, rank = Turn.LATE, self.waiting_since(item)
        return Urgency(-item.terms.priority, turn, rank, item.place_in(order), item.id)

    def rank(self, item: Ledger) -> float:
        """Return the policy's rank, but put back an item that another relay has just been given.

        Otherwise relays that come in a row, with little room or time, would all take the same few
        items.
        """
        rank = self._holder.policy.rank(item.lacking_each_bytes, item.terms)
        has_left = item.at_source and not (item.recipients or item.pieces.not_passed_on)
        is_recent = has_left and self._holder.now() - item.active_at < _PUT_BACK_S
        return rank * _PUT_BACK if is_recent and not self._peer.is_gateway else rank

    def waiting_since(self, item: Ledger) -> float:
        """Return the time from which a late item counts as waiting."""
        return max(item.deadline, self._rests_until(item))

    def is_owed(self, item: Ledger, passed_priority: float) -> bool:
        """Say whether a late item is now to go ahead of one of this priority.

        Urgent items yield only to what earlier visits have left owing. So they all go first,
        unless they have kept the others waiting before.
        """
        holder = self._holder
        if holder.now() - self._visit_at > _VISIT_S:
            self._visit_at, self._owed_before_bytes = holder.now(), holder.owed_bytes
        passes_urgent = item.terms.priority < PRIORITIES["urgent"] <= passed_priority
        return holder.owes_turn(item, self._owed_before_bytes if passes_urgent else math.inf)

    def _rests_until(self, item: Ledger) -> float:
        return -math.inf if collects(self._peer, item) else item.routing.rests_until or -math.inf

    def _is_resting(self, item: Ledger) -> bool:
        return self._rests_until(item) > self._holder.now()


class LateItems:
    """The late items of a queue, both in their order and by how long they have waited."""

    def __init__(self) -> None:
        self._entries: dict[bytes, tuple[Urgency, Urgency]] = {}
        # An entry that is no longer among the above stays in its heap until it comes to the top.
        self._heaps: tuple[list[Urgency], list[Urgency]] = [], []

    def __bool__(self) -> bool:
        return bool(self._entries)

    def add(self, entry: Urgency, waiting_since: float) -> None:
        pair = entry, entry._replace(minus_priority=0.0, rank=waiting_since)
        self._entries[entry.item_id] = pair
        for heap, each in zip(self._heaps, pair, strict=True):
            heapq.heappush(heap, each)

    def remove(self, item_id: bytes) -> None:
        self._entries.pop(item_id, None)
        if max(map(len, self._heaps)) > 2 * len(self._entries) + 32:
            pairs = self._entries.values()
            self._heaps = sorted(pair[0] for pair in pairs), sorted(pair[1] for pair in pairs)

    def all(self) -> list[Urgency]:
        """Return all the entries. They are not sorted."""
        return [entry for entry, _ in self._entries.values()]

    def first(self, by_waiting: bool, count: int = 1) -> list[Urgency]:
        """Return the first entries. Those that are `by_waiting` have that time as their rank."""
        heap, found = self._heaps[by_waiting], list[Urgency]()
        while heap and len(found) < count:
            if (pair := self._entries.get(heap[0].item_id)) and pair[by_waiting] is heap[0]:
                if count == 1:
                    return heap[:1]
                found.append(heap[0])
            heapq.heappop(heap)
        for entry in found:
            heapq.heappush(heap, entry)
        return found
