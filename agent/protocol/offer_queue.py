"""What to offer a peer next: the items in the policy's order, as it decides on them."""

import enum
import heapq
import itertools
import math
from collections.abc import Callable
from typing import Generic, NamedTuple

from agent.protocol.holder import Holder, Ledger, Peer, collects, uses_relays
from agent.protocol.pieces import PieceSet
from agent.routing import downward
from agent.routing.base import NO_LOAD, Decision, Load, NodeView, Reason, Why

_BATCH = 32  # items decided in one step, so that a long queue cannot hold up other contacts
_WEIGHED = 128  # this many decisions are weighed, and the best of them goes first
_HEAD_START_S = 86400.0  # a late item gets this head start for each doubling of its priority
_PUT_BACK = 8  # this is less than the step from one named priority to the next
_PUT_BACK_S = 3600.0
_RESORT_S = 60.0
_SUMMED = 1024
_DIRECT = Why(Reason.GATEWAY, 1.0)


class Turn(enum.IntEnum):
    OWED = 0  # the item is late, and so many others have passed it that it goes first
    ON_TIME = 1
    SPARE = 2
    LATE = 3


IN_TIME = Turn.ON_TIME, Turn.SPARE


class Urgency(NamedTuple):
    turn: Turn
    rank: float
    deadline: float
    item_id: bytes


class OfferQueue(Generic[Ledger]):
    """The items that wait to be offered to one peer, with the decision on each.

    An item is queued at most once. Items that are on time go before late ones, unless the first
    late one is owed its turn. Decisions are made a few at a time, and the next item must have one
    before `pop`. In the daemon, only the engine's thread may touch it.
    """

    def __init__(self, holder: Holder[Ledger], peer: Peer, view: Callable[[], NodeView]) -> None:
        """`view` returns the current view of the peer."""
        self._holder = holder
        self._peer = peer
        self._peer_view = view
        self.peer_loads: dict[bytes, Load] = {}
        self.came_with_bytes = 0  # the bytes that the peer came with, by its inventory
        # An item's decision is None until it is made.
        self._entries: dict[bytes, Decision | None] = {}
        self._offers_then: dict[bytes, int] = {}  # each item's count of offers, when it was decided
        # Items that got nothing while another peer had an open offer.
        self.deferred: set[bytes] = set()
        # Three heaps: on time and not yet weighed, on time and weighed, and late.
        self._waiting: list[Urgency] = []
        self._weighed: list[Urgency] = []
        self._late: list[Urgency] = []
        self._weighed_to: Urgency | None = None
        self._resort_at = math.inf

    def urgency(self, item: Ledger) -> Urgency:
        """Return the item's place in the order.

        Among late items, the one that has waited longest is first, so each has its turn.
        """
        if item.deadline <= self._holder.now():
            rests_until = 0.0 if collects(self._peer, item) else item.routing.rests_until
            waiting_since = max(item.deadline, rests_until or -math.inf)
            waiting_since -= _HEAD_START_S * math.log2(item.terms.priority)
            return Urgency(Turn.LATE, waiting_since, item.deadline, item.id)
        return Urgency(Turn.ON_TIME, self._rank(item), item.deadline, item.id)

    def add(self, item: Ledger) -> None:
        if item.pieces.held and self._holder.may_go(item, self._peer):
            if item.id not in self._entries:
                entry = self.urgency(item)
                heapq.heappush(self._late if entry.turn == Turn.LATE else self._waiting, entry)
                if entry.turn == Turn.ON_TIME:
                    self._resort_at = min(self._resort_at, item.deadline + _RESORT_S)
            self._entries[item.id] = None

    def hear(self, item_id: bytes, attempt: int, load: Load, arrived: PieceSet) -> None:
        """Take in one line of the peer's inventory."""
        item = self._holder.items.get(item_id)
        if item:
            self._holder.hear_of_arrival(item, arrived, attempt)
        if item and attempt == item.attempt:
            item.routing.hear_of_copies(load)
        self.peer_loads[item_id] = load
        self.came_with_bytes += load.held_bytes
        if item and attempt < item.attempt:
            self.renewed(item_id)

    def renewed(self, item_id: bytes) -> None:
        """Note that the peer has an old attempt of the item, so that it is offered the new one."""
        if load := self.peer_loads.get(item_id):
            self.peer_loads[item_id] = load._replace(held_bytes=0)

    def gave(self, decision: Decision, size_bytes: int) -> None:
        before = self.peer_loads.get(decision.item_id, NO_LOAD)
        self.peer_loads[decision.item_id] = Load(
            before.size_bytes + size_bytes,
            decision.peer_plan,
            tuple({*before.givers, self._holder.name}),
            before.held_bytes + size_bytes,
        )

    def forget(self, item_id: bytes) -> None:
        """Forget an item that has gone.

        The queue drops it when its turn comes. A peer that never answers delays that, so the queue
        is sorted anew when too many such items are in it.
        """
        self.peer_loads.pop(item_id, None)
        if len(self._entries) > 2 * len(self._holder.items) + _BATCH:
            self._resort()

    @property
    def has_late(self) -> bool:
        return bool(self._late)

    def count_turn(self, item: Ledger, turn: Turn, size_bytes: int) -> None:
        """Count bytes that go.

        They use up a late item's turn, or help the late ones to earn one.
        """
        holder = self._holder
        if turn in IN_TIME and self._late:
            holder.owe(size_bytes)
        if item.deadline <= holder.now():
            holder.repay(size_bytes)

    def queued_bytes(self) -> int:
        """Estimate the most bytes that the queued items will send.

        An item that is not yet decided counts with all that the peer lacks of it. A long queue is
        judged by a sample, since this is asked every second.
        """
        total_bytes, stride = 0, len(self._entries) // _SUMMED + 1
        for item_id, decision in itertools.islice(self._entries.items(), 0, None, stride):
            if item := self._holder.items.get(item_id):
                theirs = self.peer_loads.get(item_id, NO_LOAD)
                lacking_bytes = item.lacking_bytes - theirs.held_bytes
                size_bytes = decision.size_bytes if decision else item.held_bytes
                total_bytes += max(min(size_bytes, lacking_bytes), 0)
        return total_bytes * stride

    def upcoming(self, count: int) -> list[bytes]:
        entries = (*self._waiting, *self._weighed, *self._late)
        return [entry.item_id for entry in heapq.nsmallest(count, entries)]

    def peek(self) -> Urgency | None:
        if not (heap := self._first()):
            return None
        owed = heap is self._late and self._is_owed()
        return heap[0]._replace(turn=Turn.OWED) if owed else heap[0]

    @property
    def undecided(self) -> bool:
        """Whether the next item awaits `decide`."""
        heap = self._first()
        return bool(heap) and self._entries[heap[0].item_id] is None

    def pop(self) -> tuple[Ledger, Urgency, Decision] | None:
        """Take the next item, which must have been decided.

        Returns None if the item has gone, or the decision no longer holds.
        """
        entry = self.peek()
        decision = self._entries.pop(heapq.heappop(self._first()).item_id)
        assert entry is not None and decision is not None
        item = self._holder.items.get(entry.item_id)
        then = self._offers_then.pop(entry.item_id, None)
        if item and self._holder.policy.codes and then not in (None, item.offers_made):
            self.add(item)  # another peer has had some of its budget
            return None
        return (item, entry, decision) if item else None

    def decide(self) -> None:
        """Decide on the next few items, and drop those of which nothing goes to this peer."""
        heap, items = self._first(), self._holder.items
        batch = [heapq.heappop(heap) for _ in range(min(_BATCH, len(heap)))]
        undecided = (entry.item_id for entry in batch if self._entries[entry.item_id] is None)
        due = [items[item_id] for item_id in undecided if item_id in items]
        self._entries |= {item.id: self._hand_down(item) for item in due if item.recipients}
        due = [item for item in due if not item.recipients]
        if self._peer.is_gateway:
            self._entries |= {item.id: self._hand_in(item) for item in due}
        else:
            self._entries |= self._ask_policy(due)
        if heap is self._waiting:
            self._weighed_to = batch[-1]
        for entry in batch:
            if (decision := self._entries[entry.item_id]) is None:
                del self._entries[entry.item_id]
            elif heap is self._late:
                heapq.heappush(heap, entry)
            else:
                item = items.get(entry.item_id)
                rank = self._rank(item) if item else 0.0
                turn = Turn.SPARE if decision.grant.spare else Turn.ON_TIME
                heapq.heappush(self._weighed, Urgency(turn, rank / decision.share, *entry[2:]))

    def _rank(self, item: Ledger) -> float:
        """Return the policy's rank, but put back an item that another relay has just been given.

        Otherwise relays that come in a row, with little room or time, would all take
        the same few items.
        """
        rank = self._holder.policy.rank(item.lacking_each_bytes, item.terms)
        has_left = item.at_source and not (item.recipients or item.pieces.not_passed_on)
        is_recent = has_left and self._holder.now() - item.active_at < _PUT_BACK_S
        return rank * _PUT_BACK if is_recent and not self._peer.is_gateway else rank

    def _first(self) -> list[Urgency]:
        """Return the heap that the next item comes from."""
        if self._holder.now() >= self._resort_at:
            self._resort()
        waiting, weighed = self._waiting, self._weighed
        if not (waiting or weighed) or self._is_owed():
            return self._late
        if not (waiting and weighed):
            return waiting or weighed
        enough = len(weighed) >= _WEIGHED and self._weighed_to and waiting[0] > self._weighed_to
        return weighed if enough or weighed[0] < waiting[0] else waiting

    def _is_owed(self) -> bool:
        item = self._holder.items.get(self._late[0].item_id) if self._late else None
        return bool(self._late) and (item is None or self._holder.owes_turn(item))

    def _resort(self) -> None:
        """Queue all the items anew, since some have become late or have gone."""
        items = list(filter(None, map(self._holder.items.get, self._entries)))
        self._entries, self._waiting, self._weighed, self._late = {}, [], [], []
        self._offers_then, self._resort_at = {}, math.inf
        for item in items:
            self.add(item)

    def _hand_in(self, item: Ledger) -> Decision:
        share = self._holder.policy.share_at_gateway(item.held_bytes, item.lacking_bytes)
        return Decision(item.id, item.held_bytes, why=_DIRECT, share=share)

    def _hand_down(self, item: Ledger) -> Decision | None:
        holder = self._holder
        view = holder.view_of(item, self.peer_loads.get(item.id, NO_LOAD))
        pending = holder.pending_recipients(item)
        decision = downward.decide(holder.view(), self._peer_view(), view, pending)
        return decision if decision.size_bytes else None

    def _ask_policy(self, items: list[Ledger]) -> dict[bytes, Decision]:
        holder, now, item_views = self._holder, self._holder.now(), []
        for item in items:
            if not uses_relays(item.terms, item.recipients):
                item.routing.pass_over(self._peer.name, item.deadline - now, Why(Reason.BUDGET))
            elif not item.ended:
                item_views.append(holder.view_of(item, self.peer_loads.get(item.id, NO_LOAD)))
        if not item_views:
            return {}
        handovers = {}
        for decision in holder.policy.decide(holder.view(), self._peer_view(), item_views):
            item = holder.items[decision.item_id]
            if item.routing.plan != decision.plan:
                item.routing.plan = decision.plan
                holder.note(item)
            if decision.size_bytes:
                handovers[item.id], self._offers_then[item.id] = decision, item.offers_made
            elif decision.why.reason != Reason.RULE:
                if item.id in holder.promises:
                    self.deferred.add(item.id)
                    holder.contested.add(item.id)
                item.routing.pass_over(self._peer.name, item.deadline - now, decision.why)
        return handovers
