"""Policy `prophet` (RFC 6693, strategy GRTR): copy to peers likelier to reach the gateway."""

from agent.routing.base import UNLIMITED, Replicating, Side


class Prophet(Replicating):
    name = "prophet"

    def max_splits(self, me: Side, peer: Side) -> int:
        return UNLIMITED if peer.predictability > me.predictability else 0
