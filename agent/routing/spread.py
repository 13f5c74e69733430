"""Policy `spread` (paper, section VII-B): share the data with every peer met."""

from agent.routing.base import Decision, ItemView, NodeView, SingleCopy

# The least share of an item that moves, or a crowd would pass crumbs around for ever.
_LEAST_SHARE = 1 / 64


class Spread(SingleCopy):
    name = "spread"
    needs_statistics = False

    def offload(self, me: NodeView, peer: NodeView, item_views: list[ItemView]) -> list[Decision]:
        """Hand over so much of each item that the two nodes end up with equal parts."""
        halves = ((i, (i.mine.size_bytes - i.theirs.size_bytes) // 2) for i in item_views)
        return [
            Decision(item.item_id, half_bytes)
            for item, half_bytes in halves
            if half_bytes > item.size_bytes * _LEAST_SHARE
        ]
