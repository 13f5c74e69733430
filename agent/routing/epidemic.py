"""Policy `epidemic` (Vahdat and Becker): copy to every peer each piece that it lacks."""

from agent.routing.base import UNLIMITED, NodeView, Replicating


class Epidemic(Replicating):
    name = "epidemic"
    needs_statistics = False

    def max_splits(self, me: NodeView, peer: NodeView) -> int:
        return UNLIMITED
