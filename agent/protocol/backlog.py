"""How many bytes are queued ahead of an item, for its forecast."""

import bisect
import itertools
from collections.abc import Collection

from agent.protocol.ledger import RoutedItem
from agent.routing.base import Policy

_FRESH_S = 10.0
# The number of items may change by this share before a new sort. Sorting at each of a thousand
# sends would be quadratic.
_DRIFT = 0.05


class Backlog:
    def __init__(self, policy: Policy, items: Collection[RoutedItem], now: float) -> None:
        self._policy, self._count, self._made_at = policy, len(items), now
        queue = sorted(
            (self._place(item), min(item.held_bytes, item.lacking_bytes))
            for item in items
            if item.deadline > now and not item.ended
        )
        self._places = [place for place, _ in queue]
        self._before_bytes = [0, *itertools.accumulate(size_bytes for _, size_bytes in queue)]

    def is_stale(self, count: int, now: float) -> bool:
        return abs(count - self._count) > _DRIFT * count or now - self._made_at > _FRESH_S

    def ahead_bytes(self, item: RoutedItem) -> int:
        return self._before_bytes[bisect.bisect_left(self._places, self._place(item))]

    def _place(self, item: RoutedItem) -> tuple[float, float, float, bytes]:
        rank = self._policy.rank(item.lacking_each_bytes, item.terms)
        return -item.terms.priority, rank, item.place_in(self._policy.order), item.id
