"""What to offer a peer next: the items in deadline order, as the policy decides on them."""

import heapq
from collections.abc import Mapping

from agent.daemon.node import Node
from agent.model.graph import NodeReport
from agent.protocol.messages import Status
from agent.routing.base import Decision, Load, Side
from agent.security.certificates import Member
from agent.storage.item import Item

_BATCH = 32  # items decided in one step, so that a long queue cannot hold up other contacts

Urgency = tuple[bool, float, bytes]


def urgency(item: Item, now: float) -> Urgency:
    """Earliest deadline first, and late items after all that can still be on time."""
    return item.deadline <= now, item.deadline, item.id


class Agenda:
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
                heapq.heappush(self._queue, urgency(item, self._node.clock.now()))
            self._entries[item.id] = None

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
            self._entries |= {item.id: Decision(item.id, item.held_bytes) for item in items}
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
        cargo = [
            item.cargo(
                item.id, item.source, item.deadline - now, self.peer_loads.get(item.id, Load())
            )
            for item in items
            if not item.ended
        ]
        me = _side(node.name, node.status(), node.graph.reports)
        peer = _side(self._peer.name, self.peer_status, {})
        handovers = {}
        for decision in node.policy.decide(me, peer, cargo):
            item = node.store.items[decision.item_id]
            if item.plan != decision.plan:
                item.plan = decision.plan
                node.store.save(item)
            if decision.size_bytes:
                handovers[item.id] = decision
        return handovers


def _side(name: str, status: Status, graph: Mapping[str, NodeReport]) -> Side:
    return Side.of(name, status.policy, status.summary, status.at_gateway, graph)
