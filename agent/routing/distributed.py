"""Policy `distributed`: the paper's algorithm on two-hop statistics (section VI)."""

import numpy as np

from agent.model.summary import DIRECT
from agent.model.table import ProbabilityTable
from agent.routing.assignment import Assignment, Estimator, adjust
from agent.routing.base import Cargo, Decision, Load, Side, SingleCopy
from agent.routing.individual import Individual


class Distributed(SingleCopy):
    name = "distributed"

    def __init__(self, estimate: Estimator | None = None) -> None:
        self._estimate = estimate or ProbabilityTable().probabilities

    def offload(self, me: Side, peer: Side, cargo: list[Cargo]) -> list[Decision]:
        mine = self._assignment(me, cargo, [item.mine for item in cargo])
        theirs = self._assignment(peer, cargo, [item.theirs for item in cargo])
        theirs_after = theirs.copy()
        sizes, gains = adjust(
            mine.copy(), theirs_after, (me.name, peer.name), np.ones(len(cargo), bool)
        )

        # Where both hold data, each works out both directions and only the better one sends.
        contested = (sizes > 0) & [self._may_send_to(me, peer, item) for item in cargo]
        if contested.any():
            back, back_gains = adjust(theirs.copy(), mine.copy(), (peer.name, me.name), contested)
            # The two nodes' clocks differ a little, so a near tie goes by name.
            tied = np.abs(back_gains - gains) <= 0.01 * np.maximum(np.abs(gains), 1)
            sizes[(back > 0) & np.where(tied, peer.name < me.name, back_gains > gains)] = 0

        return [
            Decision(
                item.item_id, size, mine.plan(row), (theirs_after if size else theirs).plan(row)
            )
            for row, (item, size) in enumerate(zip(cargo, sizes.tolist(), strict=True))
        ]

    def _assignment(self, side: Side, cargo: list[Cargo], loads: list[Load]) -> Assignment:
        paths = side.paths
        if side.policy == Individual.name:
            paths = {route: path for route, path in paths.items() if route == DIRECT}
        assignment = Assignment(
            self._estimate,
            paths,
            [item.remaining_s for item in cargo],
            [load.plan for load in loads],
            [{item.source, *load.givers} for item, load in zip(cargo, loads, strict=True)],
        )
        assignment.update([load.size_bytes for load in loads])
        return assignment

    def _may_send_to(self, me: Side, peer: Side, item: Cargo) -> bool:
        return (
            peer.policy == self.name
            and item.theirs.size_bytes > 0
            and me.name not in (item.source, *item.theirs.givers)
        )
