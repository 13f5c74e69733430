"""Policy `maxrate` (paper, section VII-B): give all to the neighbour most often at the gateway."""

from agent.model.summary import DIRECT
from agent.routing.base import Decision, ItemView, NodeView, SingleCopy


class MaxRate(SingleCopy):
    name = "maxrate"

    def offload(self, me: NodeView, peer: NodeView, item_views: list[ItemView]) -> list[Decision]:
        """A node that meets the gateway more often than any neighbour keeps its data."""
        rates = {route: path[-1].rate_per_s for route, path in me.paths.items()}
        if max(rates, key=rates.__getitem__, default=DIRECT) != (peer.name,):
            return []
        return [Decision(item.item_id, item.mine.size_bytes) for item in item_views]
