"""The items that a destination has lately admitted, with their keys, since unsealing is slow."""

from agent.engine.node import Node
from agent.host.disk import FLUSH_BYTES
from agent.inbox.admission import is_coming
from agent.security.sealing import Opener
from agent.storage.item import Item

_MOST = 1024
_BIG_BYTES = 2 * FLUSH_BYTES


class Arriving:
    def __init__(self, node: Node) -> None:
        self._node = node
        self._openers: dict[bytes, Opener] = {}
        self.big: dict[bytes, int] = {}  # those that are due a head start, and how far each is

    def add(self, item: Item, opener: Opener) -> None:
        self._openers[item.id] = opener
        if item.layout.size_bytes >= _BIG_BYTES and not opener.contents.compressed:
            self.big[item.id] = 0
        if len(self._openers) > _MOST:
            self.take(next(iter(self._openers)))

    def take(self, item_id: bytes) -> Opener | None:
        self.big.pop(item_id, None)
        return self._openers.pop(item_id, None)

    def has_grown(self, item: Item) -> bool:
        """Whether a big one has gained enough to be worth a look."""
        if grown := item.held_bytes - self.big.get(item.id, item.held_bytes) >= FLUSH_BYTES:
            self.big[item.id] = item.held_bytes
        return grown

    def foremost(self) -> tuple[Item, Opener] | None:
        """One that has paused is out for good, or each short contact would write it anew."""
        items = self._node.store.items
        for item_id in list(self.big):
            if item_id not in items or not is_coming(self._node, items[item_id]):
                del self.big[item_id]
            elif items[item_id].pieces.held:
                return items[item_id], self._openers[item_id]
        return None
