"""What to offer a peer next: the items in the policy's order, as it decides on them."""

import heapq

from agent.engine.node import Node
from agent.protocol.messages import Status
from agent.routing.base import Decision, Load, Rank, Reason, Why
from agent.security.certificates import Member
from agent.storage.item import Item

_BATCH = 32  # items decided in one step, so that a long queue cannot hold up other contacts
_DIRECT = Why(Reason.GATEWAY, 1.0)

Urgency = tuple[bool, Rank, bytes]


def urgency(node: Node, item: Item) -> Urgency:
    """Late items come after all that can still be on time."""
    rank = node.policy.rank(item.deadline, item.lacking_bytes, item.terms)
    return item.deadline <= node.clock.now(), rank, item.id


class OfferQueue:
    def __init__(self, node: Node, peer: Member) -> None:
        self._node = node
        self._peer = peer
        self.peer_status: Status | None = None
        self.peer_loads: dict[bytes, Load] = {}
        self._queue: list[Urgency] = []
        self._entries: dict[bytes, Decision | None] = {}  # None until decided

    def add(self, item: Item) -> None:
        if item.held and not item.ended:
            if item.id not in self._entries:
                heapq.heappush(self._queue, urgency(self._node, item))
            self._entries[item.id] = None

    def forget(self, item_id: bytes) -> None:
        """The queue drops it when its turn comes, unless a peer that never answers delays that."""
        self.peer_loads.pop(item_id, None)
        items = self._node.store.items
        if len(self._queue) > 2 * len(items) + _BATCH:
            self._entries = {key: value for key, value in self._entries.items() if key in items}
            self._queue = sorted(entry for entry in self._queue if entry[2] in items)

    def upcoming(self, count: int) -> list[bytes]:
        return [item_id for *_, item_id in heapq.nsmallest(count, self._queue)]

    def peek(self) -> Urgency | None:
        return self._queue[0] if self._queue else None

    @property
    def undecided(self) -> bool:
        """Whether the next item awaits `decide`."""
        return bool(self._queue) and self._entries[self._queue[0][2]] is None

    def pop(self) -> Decision:
        item_id = heapq.heappop(self._queue)[2]
        return self._entries.pop(item_id) or Decision(item_id, 0)

    def decide(self) -> None:
        """Decide on the next few items, and drop those of which nothing goes to this peer."""
        batch = [heapq.heappop(self._queue) for _ in range(min(_BATCH, len(self._queue)))]
        waiting = [item_id for *_, item_id in batch if self._entries[item_id] is None]
        items = [item for item_id in waiting if (item := self._node.store.items.get(item_id))]
        if self._peer.is_gateway:
            self._entries |= {i.id: Decision(i.id, i.held_bytes, why=_DIRECT) for i in items}
        else:
            self._entries |= self._ask_policy(items)
        for entry in batch:
            if self._entries[entry[2]] is None:
                del self._entries[entry[2]]
            else:
                heapq.heappush(self._queue, entry)

    def _ask_policy(self, items: list[Item]) -> dict[bytes, Decision]:
        node, now = self._node, self._node.clock.now()
        assert self.peer_status is not None
        item_views = [
            item.view(now, self.peer_loads.get(item.id, Load()))
            for item in items
            if not item.ended and item.terms.redundancy
        ]
        peer = self.peer_status.view(self._peer.name)
        for item in (item for item in items if not item.terms.redundancy):
            item.pass_over(peer.name, now, Why(Reason.BUDGET))
        handovers = {}
        for decision in node.policy.decide(node.view(), peer, item_views):
            item = node.store.items[decision.item_id]
            if item.plan != decision.plan:
                item.plan = decision.plan
                node.store.note(item)
            if decision.size_bytes:
                handovers[item.id] = decision
            elif decision.why.reason != Reason.RULE:
                item.pass_over(peer.name, now, decision.why)  # not worth a write of its own
        return handovers
