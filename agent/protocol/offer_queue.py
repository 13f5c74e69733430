"""What to offer a peer next: the items in the policy's order, as it decides on them."""

import heapq
from collections.abc import Callable
from typing import Generic

from agent.protocol.holder import Holder, Ledger, Peer
from agent.protocol.pieces import PieceSet
from agent.routing.base import NO_LOAD, Decision, Load, NodeView, Rank, Reason, Why

_BATCH = 32  # items decided in one step, so that a long queue cannot hold up other contacts
_DIRECT = Why(Reason.GATEWAY, 1.0)

Urgency = tuple[bool, Rank, bytes]


class OfferQueue(Generic[Ledger]):
    def __init__(self, holder: Holder[Ledger], peer: Peer, view: Callable[[], NodeView]) -> None:
        """`view` gives the peer's."""
        self._holder = holder
        self._peer = peer
        self._peer_view = view
        self.peer_loads: dict[bytes, Load] = {}
        self._queue: list[Urgency] = []
        self._entries: dict[bytes, Decision | None] = {}  # None until decided

    def urgency(self, item: Ledger) -> Urgency:
        """Late items come after all that can still be on time."""
        rank = self._holder.policy.rank(item.deadline, item.lacking_bytes, item.terms)
        return item.deadline <= self._holder.now(), rank, item.id

    def add(self, item: Ledger) -> None:
        if item.held and not item.ended:
            if item.id not in self._entries:
                heapq.heappush(self._queue, self.urgency(item))
            self._entries[item.id] = None

    def hear(self, item_id: bytes, attempt: int, load: Load, arrived: PieceSet) -> None:
        """One line of the peer's inventory."""
        item = self._holder.items.get(item_id)
        if item and attempt == item.attempt:
            self._holder.hear_of_arrival(item, arrived)
        self.peer_loads[item_id] = load
        if item and attempt < item.attempt:
            self.renewed(item_id)

    def renewed(self, item_id: bytes) -> None:
        """The peer has an old attempt, and is to be offered the new one."""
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
        """The queue drops it when its turn comes, unless a peer that never answers delays that."""
        self.peer_loads.pop(item_id, None)
        items = self._holder.items
        if len(self._queue) > 2 * len(items) + _BATCH:
            self._entries = {key: value for key, value in self._entries.items() if key in items}
            self._queue = sorted(entry for entry in self._queue if entry[-1] in items)

    def upcoming(self, count: int) -> list[bytes]:
        return [item_id for *_, item_id in heapq.nsmallest(count, self._queue)]

    def peek(self) -> Urgency | None:
        return self._queue[0] if self._queue else None

    @property
    def undecided(self) -> bool:
        """Whether the next item awaits `decide`."""
        return bool(self._queue) and self._entries[self._queue[0][-1]] is None

    def pop(self) -> Decision:
        item_id = heapq.heappop(self._queue)[-1]
        return self._entries.pop(item_id) or Decision(item_id, 0)

    def decide(self) -> None:
        """Decide on the next few items, and drop those of which nothing goes to this peer."""
        batch = [heapq.heappop(self._queue) for _ in range(min(_BATCH, len(self._queue)))]
        waiting = [entry[-1] for entry in batch if self._entries[entry[-1]] is None]
        items = [item for item_id in waiting if (item := self._holder.items.get(item_id))]
        if self._peer.is_gateway:
            self._entries |= {i.id: Decision(i.id, i.held_bytes, why=_DIRECT) for i in items}
        else:
            self._entries |= self._ask_policy(items)
        for entry in batch:
            if self._entries[entry[-1]] is None:
                del self._entries[entry[-1]]
            else:
                heapq.heappush(self._queue, entry)

    def _ask_policy(self, items: list[Ledger]) -> dict[bytes, Decision]:
        holder, now, item_views = self._holder, self._holder.now(), []
        for item in items:
            if not item.terms.redundancy:
                item.pass_over(self._peer.name, now, Why(Reason.BUDGET))
            elif not item.ended:
                item_views.append(item.view(now, self.peer_loads.get(item.id, NO_LOAD)))
        if not item_views:
            return {}
        handovers = {}
        for decision in holder.policy.decide(holder.view(), self._peer_view(), item_views):
            item = holder.items[decision.item_id]
            if item.plan != decision.plan:
                item.plan = decision.plan
                holder.note(item)
            if decision.size_bytes:
                handovers[item.id] = decision
            elif decision.why.reason != Reason.RULE:
                item.pass_over(self._peer.name, now, decision.why)  # not worth a write of its own
        return handovers
