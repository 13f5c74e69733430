"""Sharing out an edge's metered link by priority, so that bulk never uses all of it."""

import math
from collections.abc import Callable, Mapping

from agent.engine.statistics import Statistics
from agent.protocol.holder import Peer
from agent.protocol.pieces import USUAL_PIECE_BYTES
from agent.routing.terms import MAX_PRIORITY, PRIORITIES
from agent.storage.item import Item

# An item below each of these priorities leaves this share of the allowance to the others.
_LEFT_BELOW = {PRIORITIES["normal"]: 0.2, PRIORITIES["high"]: 0.1, PRIORITIES["urgent"]: 0.05}

Meter = Callable[[float], float]  # the bytes that may still go, if this share is to be left


def share_left_by(priority: float) -> float:
    return next((share for below, share in _LEFT_BELOW.items() if priority < below), 0.0)


class Ration:
    """Holds back the items that would take the part of an allowance that is left to others.

    That is done before their pieces enter the session, where they would block all behind them. The
    edge goes by its meter, and the collector by what the edge has told it. Only the engine's thread
    may call it.
    """

    def __init__(self, items: Mapping[bytes, Item], statistics: Statistics) -> None:
        self._items, self._statistics = items, statistics
        self.meter: Meter | None = None  # only an edge with a limit has one
        # The least share that an item which is held back must leave. Any thread may read it.
        self.held_share: float | None = None
        self._held: dict[tuple[bytes, str], Peer] = {}

    def ahead_bytes(self, item: Item, peer: Peer) -> float:
        """The bytes that may be unacknowledged as a piece of the item goes. Below 0, none goes."""
        if self.meter and peer.is_collector:
            return self.meter(share_left_by(item.terms.priority)) - item.layout.symbol_bytes
        if item.recipients and peer.is_gateway:
            known = self._statistics.neighbourhood.peers.get(peer.name)
            if known and item.terms.priority < known.onward.holds_below:
                return -1
        return math.inf

    def admits(self, item: Item, peer: Peer) -> bool:
        if is_held := self.ahead_bytes(item, peer) < 0:
            self._held[item.id, peer.name] = peer
        return not is_held

    def tend(self) -> set[bytes]:
        """Return the items that were held back and may go now. Call this about once a second."""
        freed, shares = set(), set()
        for (item_id, name), peer in list(self._held.items()):
            if (item := self._items.get(item_id)) and self.ahead_bytes(item, peer) < 0:
                shares.add(share_left_by(item.terms.priority))
            else:
                del self._held[item_id, name]
                freed.add(item_id)
        self.held_share = min(shares, default=None)
        if meter := self.meter:
            tiers = (*_LEFT_BELOW.items(), (2 * MAX_PRIORITY, 0.0))
            held = (b for b, share in tiers if share in shares or meter(share) < USUAL_PIECE_BYTES)
            self._statistics.holds_below = max(held, default=0.0)
        return freed
