"""Policy `individual`: no cooperation. Data waits for its holder to meet a gateway."""

from collections.abc import Sequence

from agent.routing.base import Decision, ItemView, NodeView, Policy


class Individual(Policy):
    name = "individual"
    needs_statistics = False

    def decide(
        self, me: NodeView, peer: NodeView, item_views: Sequence[ItemView]
    ) -> list[Decision]:
        return []
