"""What to offer a peer next: the items in the policy's order, as it decides on them."""

import heapq
import itertools
import math
from collections.abc import Callable
from typing import Generic

from agent.protocol.holder import Holder, Ledger, Peer, uses_relays
from agent.protocol.pieces import PieceSet
from agent.protocol.turns import IN_TIME, LateItems, Turn, Turns, Urgency
from agent.routing import downward
from agent.routing.base import NO_LOAD, Decision, Load, NodeView, Reason, Why

_BATCH = 32  # items decided in one step, so that a long queue cannot hold up other contacts
_WEIGHED = 128  # this many decisions are weighed, and the best of them goes first
_RESORT_S = 60.0
_SUMMED = 1024
_DIRECT = Why(Reason.GATEWAY, 1.0)


class OfferQueue(Generic[Ledger]):
    """The items that wait to be offered to one peer, with the decision on each.

    An item is queued at most once, in the order of `Turns`. Decisions are made a few at a time, and
    the next item must have one before `pop`. In the daemon, only the engine's thread may touch it.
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
        self._turns = Turns(holder, peer)
        # The items that are on time are in two heaps: not yet weighed, and weighed.
        self._waiting: list[Urgency] = []
        self._weighed: list[Urgency] = []
        self._late = LateItems()
        self._weighed_to: Urgency | None = None
        self._resort_at = math.inf

    def add(self, item: Ledger) -> None:
        if item.pieces.held and self._holder.may_go(item, self._peer):
            if item.id in self._entries:
                pass
            elif (entry := self._turns.urgency(item)).turn == Turn.LATE:
                self._late.add(entry, self._turns.waiting_since(item))
            else:
                heapq.heappush(self._waiting, entry)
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
        holder, passes = self._holder, False
        for longest in self._late.first(by_waiting=True) if turn != Turn.OWED else ():
            passes = turn in IN_TIME or longest.rank < self._turns.waiting_since(item)
        if passes:
            holder.owe(size_bytes)
        if item.deadline <= holder.now() and (turn in IN_TIME or not passes):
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
        entries = (*self._waiting, *self._weighed, *self._late.all())
        return [entry.item_id for entry in heapq.nsmallest(count, entries)]

    def peek(self) -> Urgency | None:
        if self._holder.now() >= self._resort_at:
            self._resort()
        first = min(self._on_time()[:1] + self._late.first(by_waiting=False), default=None)
        for longest in self._late.first(by_waiting=True):
            assert first
            item = self._holder.items.get(longest.item_id)
            if item is None or self._turns.is_owed(item, -first.minus_priority):
                return longest._replace(minus_priority=first.minus_priority, turn=Turn.OWED)
        return first

    @property
    def undecided(self) -> bool:
        """Whether the next item awaits `decide`."""
        return (entry := self.peek()) is not None and self._entries[entry.item_id] is None

    def pop(self) -> tuple[Ledger, Urgency, Decision] | None:
        """Take the next item, which must have been decided.

        Returns None if the item has gone, or the decision no longer holds.
        """
        entry = self.peek()
        assert entry
        if entry.turn in IN_TIME:
            heapq.heappop(self._on_time())
        self._late.remove(entry.item_id)
        decision = self._entries.pop(entry.item_id)
        assert decision is not None
        item = self._holder.items.get(entry.item_id)
        then = self._offers_then.pop(entry.item_id, None)
        if item and self._holder.policy.codes and then not in (None, item.offers_made):
            self.add(item)  # another peer has had some of its budget
            return None
        return (item, entry, decision) if item else None

    def decide(self) -> None:
        """Decide on the next few items, and drop those of which nothing goes to this peer."""
        first, heap, items = self.peek(), self._on_time(), self._holder.items
        assert first
        if first.turn in IN_TIME:
            batch = [heapq.heappop(heap) for _ in range(min(_BATCH, len(heap)))]
            self._weighed_to = batch[-1] if heap is self._waiting else self._weighed_to
        else:
            batch = self._late.first(first.turn == Turn.OWED, _BATCH)
        undecided = (entry.item_id for entry in batch if self._entries[entry.item_id] is None)
        due = [items[item_id] for item_id in undecided if item_id in items]
        self._entries |= {item.id: self._hand_down(item) for item in due if item.recipients}
        due = [item for item in due if not item.recipients]
        if self._peer.is_gateway:
            self._entries |= {item.id: self._hand_in(item) for item in due}
        else:
            self._entries |= self._ask_policy(due)
        for entry in batch:
            if (decision := self._entries[entry.item_id]) is None:
                del self._entries[entry.item_id]
                self._late.remove(entry.item_id)
            elif entry.turn in IN_TIME:
                item = items.get(entry.item_id)
                rank = self._turns.rank(item) / decision.share if item else 0.0
                turn = Turn.SPARE if decision.grant.spare else Turn.ON_TIME
                heapq.heappush(self._weighed, entry._replace(turn=turn, rank=rank))

    def _on_time(self) -> list[Urgency]:
        """Return the heap that the next of the items that are on time comes from."""
        waiting, weighed = self._waiting, self._weighed
        if not (waiting and weighed):
            return waiting or weighed
        enough = len(weighed) >= _WEIGHED and self._weighed_to and waiting[0] > self._weighed_to
        enough = enough and weighed[0].minus_priority <= waiting[0].minus_priority
        return weighed if enough or weighed[0] < waiting[0] else waiting

    def _resort(self) -> None:
        """Queue all the items anew, since some have become late or have gone."""
        items = list(filter(None, map(self._holder.items.get, self._entries)))
        self._entries, self._waiting, self._weighed, self._late = {}, [], [], LateItems()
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
