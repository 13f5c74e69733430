"""Policy `spray-and-wait` (Spyropoulos, Psounis and Raghavendra), in its binary form.

Each piece has its own allowance of copies, halved at every handover, so a contact that is cut
short spends only the allowance of the pieces that crossed.
"""

from agent.routing.base import NodeView, Replicating

_HALVINGS = 3  # eight copies, the source's included


class SprayAndWait(Replicating):
    name = "spray-and-wait"
    needs_statistics = False

    def max_splits(self, me: NodeView, peer: NodeView) -> int:
        return _HALVINGS
