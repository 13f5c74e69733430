"""Policy `distributed`: the paper's algorithm on two-hop statistics (section VI).

A node's paths are its direct one and one through each neighbour that meets the gateway. Its
assignment shares an item's bytes among them, in the three phases of assignment.py. The update is
done before the next decision, so it also holds after a crash. Data never goes back to its source or
to a node that it came from, and no path through those is counted.
"""

import numpy as np

from agent.model.summary import DIRECT
from agent.model.table import ProbabilityTable
from agent.routing.assignment import Assignment, Estimator, adjust
from agent.routing.base import Decision, ItemView, Load, NodeView, SingleCopy
from agent.routing.individual import Individual


class Distributed(SingleCopy):
    """The paper's distributed algorithm, which shares each item among two-hop paths."""

    name = "distributed"

    def __init__(self, estimate: Estimator | None = None) -> None:
        self._estimate = estimate or ProbabilityTable().probabilities

    def offload(self, me: NodeView, peer: NodeView, item_views: list[ItemView]) -> list[Decision]:
        mine = self._assignment(me, item_views, [item.mine for item in item_views])
        theirs = self._assignment(peer, item_views, [item.theirs for item in item_views])
        theirs_after = theirs.copy()
        sizes, gains = adjust(
            mine.copy(), theirs_after, (me.name, peer.name), np.ones(len(item_views), bool)
        )

        # Where both hold data, each works out both directions and only the better one sends.
        contested = (sizes > 0) & [self._may_send_to(me, peer, item) for item in item_views]
        if contested.any():
            back, back_gains = adjust(theirs.copy(), mine.copy(), (peer.name, me.name), contested)
            # The two nodes' clocks differ a little, so a near tie goes by name.
            tied = np.abs(back_gains - gains) <= 0.01 * np.maximum(np.abs(gains), 1)
            sizes[(back > 0) & np.where(tied, peer.name < me.name, back_gains > gains)] = 0

        return [
            Decision(
                item.item_id, size, mine.plan(row), (theirs_after if size else theirs).plan(row)
            )
            for row, (item, size) in enumerate(zip(item_views, sizes.tolist(), strict=True))
        ]

    def _assignment(
        self, view: NodeView, item_views: list[ItemView], loads: list[Load]
    ) -> Assignment:
        paths = view.paths
        if view.policy == Individual.name:
            paths = {route: path for route, path in paths.items() if route == DIRECT}
        assignment = Assignment(
            self._estimate,
            paths,
            [item.remaining_s for item in item_views],
            [load.plan for load in loads],
            [{item.source, *load.givers} for item, load in zip(item_views, loads, strict=True)],
        )
        assignment.update([load.size_bytes for load in loads])
        return assignment

    def _may_send_to(self, me: NodeView, peer: NodeView, item: ItemView) -> bool:
        return (
            peer.policy == self.name
            and item.theirs.size_bytes > 0
            and me.name not in (item.source, *item.theirs.givers)
        )
