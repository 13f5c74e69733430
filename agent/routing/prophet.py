"""Policy `prophet` (RFC 6693, strategy GRTR): copy to peers likelier to reach the gateway."""

from agent.routing.base import UNLIMITED, NodeView, Replicating


class Prophet(Replicating):
    name = "prophet"
    needs_paths = False

    def max_splits(self, me: NodeView, peer: NodeView) -> int:
        return UNLIMITED if peer.predictability > me.predictability else 0
