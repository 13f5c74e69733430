"""Policy `individual`: no cooperation. Data waits for its holder to meet a gateway."""

from collections.abc import Sequence

from agent.routing.base import Cargo, Decision, Policy, Side


class Individual(Policy):
    name = "individual"
    needs_statistics = False

    def decide(self, me: Side, peer: Side, cargo: Sequence[Cargo]) -> list[Decision]:
        return []
