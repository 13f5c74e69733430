"""Putting the parts of growing files in order. A part waits in the store for the one before it."""

from dataclasses import dataclass

from agent.engine import limits
from agent.engine.node import Node
from agent.inbox.growing import Tail
from agent.protocol.documents import RECEIPT_RANK
from agent.security.envelope import Part
from agent.storage.item import Item

LOOK_S = 600.0
_PATIENCE_S = 30 * 86400.0
_WAITS = "it is a part of a file that grows, and waits up to 30 days for the part before it"


@dataclass(frozen=True)
class _Stream:
    next_offset: int
    tail: Tail


class Streams:
    def __init__(self, node: Node) -> None:
        self._node = node
        self._waiting: dict[bytes, bytes] = {}  # by the item that each waits for

    def must_wait(self, item: Item, part: Part) -> bool:
        node, store = self._node, self._node.store
        self._waiting.pop(part.after, None)
        item.problem = "" if item.problem == _WAITS else item.problem
        stream = store.index.facts.get(_key(item, part), _Stream)
        if not part.after or (rank := store.index.notices.rank(part.after)) == RECEIPT_RANK:
            return False
        if stream and stream.next_offset >= part.offset:
            return False
        if not ((before := store.items.get(part.after)) and before.is_whole):
            # Parts that wait must not keep the missing one out.
            full = "room" in node.problems or store.counts[item.source] >= limits.MAX_ITEMS_OF_PEER
            hopeless = rank or (store.index.rebuilt and not stream)  # cancelled, or forgotten here
            waited_s = node.clock.now() - item.active_at
            if waited_s >= (LOOK_S if full or hopeless else _PATIENCE_S):
                return False
            item.problem = _WAITS if waited_s >= LOOK_S else ""
        self._waiting[part.after] = item.id
        return True

    def tail(self, item: Item, part: Part) -> Tail | None:
        """That of the file which it continues. After a gap it begins another."""
        stream = self._node.index.facts.get(_key(item, part), _Stream)
        return stream.tail if stream and stream.next_offset == part.offset else None

    def is_passed(self, item: Item, part: Part) -> bool:
        stream = self._node.index.facts.get(_key(item, part), _Stream)
        return stream is not None and part.offset < stream.next_offset

    def delivered(self, item: Item, part: Part, tail: Tail) -> bytes | None:
        """Call in the step that signs the receipt. Gives the item that waited for it."""
        if not self.is_passed(item, part):
            stream = _Stream(part.offset + item.file.size_bytes, tail)
            self._node.index.facts.set(_key(item, part), stream)
        return self._waiting.pop(item.id, None)


def _key(item: Item, part: Part) -> str:
    return f"stream/{item.source}/{part.stream.hex()}"
