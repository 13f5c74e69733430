"""Policy `heuristic`: plan once on the global graph, then follow the plan (paper, section V).

Every device sends its statistics to the gateway, and one with this policy gets the fleet's graph
back. At an item's first encounter the source runs Algorithm 1 (allocation.py). Each share then goes
only to the next node of its path, or to the gateway.
"""

from collections import Counter
from collections.abc import Iterator

from agent.model.hop import Hop
from agent.model.neighbourhood import GATEWAYS
from agent.model.summary import DIRECT, Route
from agent.routing.allocation import Allocation, Allocator, Network
from agent.routing.base import MAX_SHARES, Decision, ItemView, NodeView, Plan, Share, SingleCopy

_UNPLANNED_SHARE = 0.25  # a smaller surplus is only the rounding of shares to whole pieces


class Heuristic(SingleCopy):
    """The paper's heuristic, which plans each item's routes once and then follows the plan.

    A plan stays as it was made. What is left of a share is its size less what its next node has
    been given.
    """

    name = "heuristic"
    needs_graph = True

    def offload(self, me: NodeView, peer: NodeView, item_views: list[ItemView]) -> list[Decision]:
        network = None
        decisions = []
        for item in item_views:
            plan = item.mine.plan
            unplanned_bytes = item.mine.size_bytes - sum(_left(item, plan).values())
            # The source plans all. A relay plans only what came to it without a route.
            if unplanned_bytes > _UNPLANNED_SHARE * item.mine.size_bytes:
                barred = {item.source, *item.mine.givers} - {me.name}
                if barred:
                    own = Network(hop for hop in _hops(me, peer) if barred.isdisjoint(hop[:2]))
                else:
                    own = network = network or Network(_hops(me, peer))
                allocation = self.allocate(own, me.name, unplanned_bytes, item.remaining_s)
                plan = _extended(item, allocation)
            decisions.append(_follow(item, plan, peer.name))
        return decisions

    def allocate(
        self, network: Network, source: str, size_bytes: int, deadline_s: float
    ) -> Allocation:
        return Allocator(network, source, deadline_s).best(size_bytes)


def _hops(me: NodeView, peer: NodeView) -> Iterator[tuple[str, str, Hop]]:
    """The gateway's graph and what the two nodes know: each hop once, from its freshest report.

    A node that has never met the gateway thus plans on the two nodes' two-hop statistics.

    Both ends report a pair, and their versions count on different clocks. But a node reports when
    it meets the gateway, so the report of the one that does so more often is likely the later.
    """
    uplinks = _uplinks(me, peer)
    visits = {name: hop.rate_per_s if hop else 0.0 for name, hop in uplinks.items()}
    freshest_first = sorted(me.graph, key=lambda name: (-visits[name], name))
    reports = [(me.name, me.hops), (peer.name, peer.hops)]
    reports += [(name, me.graph[name].hops) for name in freshest_first]
    pairs: dict[tuple[str, str], Hop] = {}
    for a, hops in reports:
        for b, hop in hops.items():
            pairs.setdefault((a, b) if a < b else (b, a), hop)
    yield from ((a, b, hop) for (a, b), hop in pairs.items())
    yield from ((name, GATEWAYS, hop) for name, hop in uplinks.items() if hop)


def _uplinks(me: NodeView, peer: NodeView) -> dict[str, Hop | None]:
    """Each node's hop to the gateway, from the report with the highest version.

    A node's own word beats any report, so a false version does not last.

    If one of the two knows of no uplink, the graph still does: it has only lost its statistics.
    """
    newest = {name: report.uplink for name, report in me.graph.items()}
    for name, uplink in (*me.uplinks.items(), *peer.uplinks.items()):
        newer = name not in newest or uplink.version > newest[name].version
        if newer and name not in (me.name, peer.name):
            newest[name] = uplink
    own = {view.name: view.paths[DIRECT][0] for view in (me, peer) if DIRECT in view.paths}
    return {name: uplink.hop for name, uplink in newest.items()} | own


def _left(item: ItemView, plan: Plan) -> dict[Route, int]:
    given = Counter(item.given)
    left = {}
    for route, size_bytes in plan:
        gone_bytes = min(size_bytes, given[route[0]]) if route else 0
        left[route] = size_bytes - gone_bytes
        given.subtract(dict.fromkeys(route[:1], gone_bytes))
    return left


def _extended(item: ItemView, allocation: Allocation) -> Plan:
    plan = Counter(dict(item.mine.plan))
    for route, size_bytes in allocation.shares.items():
        # What a peer got outside the plan must not count against its new share.
        planned_bytes = sum(size for other, size in plan.items() if other[:1] == route[:1])
        outside_bytes = 0 if route == DIRECT else item.given.get(route[0], 0) - planned_bytes
        plan[route] += int(size_bytes) + 1 + max(outside_bytes, 0)
    return tuple(Share(*share) for share in plan.items())[:MAX_SHARES]


def _follow(item: ItemView, plan: Plan, peer: str) -> Decision:
    due = {
        route: left for route, left in _left(item, plan).items() if left and route[:1] == (peer,)
    }
    onward = dict(item.theirs.plan) | {route[1:]: size for route, size in plan if route in due}
    peer_plan = tuple(Share(*share) for share in onward.items())[-MAX_SHARES:]
    return Decision(item.item_id, min(sum(due.values()), item.mine.size_bytes), plan, peer_plan)
