"""Policy `spread` (paper, section VII-B): share the data with every peer met."""

from agent.routing.base import Cargo, Decision, Side, SingleCopy


class Spread(SingleCopy):
    name = "spread"
    needs_statistics = False

    def offload(self, me: Side, peer: Side, cargo: list[Cargo]) -> list[Decision]:
        """The two end up with equal parts."""
        return [
            Decision(item.item_id, (item.mine.size_bytes - item.theirs.size_bytes) // 2)
            for item in cargo
            if item.mine.size_bytes > item.theirs.size_bytes
        ]
