"""Algorithm 1, step by step."""

import math

import pytest

from agent.model.graph import NodeReport
from agent.model.hop import Hop
from agent.model.neighbourhood import GATEWAYS as G
from agent.model.summary import Neighbour, Summary, Uplink
from agent.routing.allocation import Allocator, Network
from agent.routing.base import ItemView, Load, NodeView, Share
from agent.routing.heuristic import Heuristic


def network(*edges):
    return Network((a, b, Hop(rate, 3, beta)) for a, b, rate, beta in edges)


def allocator(*edges, chances=None):
    """With `chances`, each unit of size multiplies a route's probability by its own factor."""
    made = Allocator(network(*edges), "u", 100)
    if chances:
        made.chance = lambda route, size: chances[route](size)
    return made


# Q at T = 100: through a 0.96, through b and c 0.76, direct 0.39, through d 0.08.
EDGES = (
    *[("u", "a", 0.05, 2), ("a", G, 0.05, 5)],
    *[("u", "b", 0.04, 3), ("b", "c", 0.04, 3), ("c", G, 0.04, 4), ("b", "a", 0.04, 3)],
    *[("u", G, 0.005, 6), ("u", "d", 0.005, 9), ("d", G, 0.005, 9)],
)


def test_paths_come_in_order_of_availability_and_share_no_edge():
    assert list(network(*EDGES).disjoint_routes("u", 100)) == [("a",), ("b", "c"), (), ("d",)]


def test_each_path_gets_its_capacity_until_the_item_or_the_better_paths_run_out():
    assert allocator(*EDGES).initial(4) == {("a",): 2, ("b", "c"): 2}
    assert allocator(*EDGES).initial(50) == {("a",): 2, ("b", "c"): 3, (): 6}


def test_the_remainder_goes_to_the_likeliest_path_in_steps_of_its_betas():
    made = allocator(*EDGES, chances={("a",): lambda s: 0.9**s, ("b", "c"): lambda s: 0.85**s})
    start = {("a",): 2, ("b", "c"): 3}  # 0.81 and 0.61
    # a rises to its next β, 5 (0.59); then b to 4 (0.52); then a by its capacity, to 7.
    assert made.top_up(start, 3) == {("a",): 5, ("b", "c"): 3}
    assert made.top_up(start, 4) == {("a",): 5, ("b", "c"): 4}
    assert made.top_up(start, 6.5) == {("a",): 7, ("b", "c"): 4.5}


def test_a_single_path_and_a_tie_make_progress():
    made = allocator(*EDGES, chances={("a",): lambda s: 0.0, (): lambda s: 0.0})
    assert made.top_up({("a",): 2}, 99) == {("a",): 101}
    assert sum(made.top_up({("a",): 2, (): 6}, 99).values()) == 107


def test_reallocation_drops_the_weakest_path_only_while_that_helps():
    chances = {
        ("a",): lambda s: 0.99 ** (s * s),
        ("b", "c"): lambda s: 0.99 ** (s * s),
        (): lambda s: 0.3,
    }
    # At first 2, 3 and 6: 0.96 · 0.91 · 0.3. Without the direct path, 5 and 6: 0.78 · 0.70.
    # All 11 on one path would give 0.30, so it stops there.
    shares, probability = allocator(*EDGES, chances=chances).cooperative(11)
    assert shares == {("a",): 5, ("b", "c"): 6}
    assert probability == pytest.approx(0.99**61)


def test_it_sends_directly_when_offloading_is_no_better():
    # The relay is the more available, but its contacts are tiny.
    made = allocator(("u", "a", 0.5, 0.01), ("a", G, 0.5, 0.01), ("u", G, 0.01, 100))
    assert made.best(50) == ({(): 50}, pytest.approx(1 - math.exp(-1), abs=1e-3))


def test_no_path_no_plan():
    assert allocator(("u", "a", 1, 1)).best(5) == allocator().best(5) == ({}, 0)


def test_the_cost_is_bounded_when_beta_is_tiny():
    made = allocator(*EDGES)
    assert sum(made.best(1e12).shares.values()) == pytest.approx(1e12)
    assert made.chance.cache_info().misses < 300


HOP = Hop(0.05, 3, 1000)
GRAPH = {
    "b": NodeReport(Uplink(1, None), {"u": HOP, "c": HOP}),
    "c": NodeReport(Uplink(1, HOP), {"b": HOP}),
}


def decide(me, peer, load, **more):
    sides = NodeView(me, "heuristic", {}, graph=GRAPH), NodeView(peer, "heuristic", {})
    (decision,) = Heuristic().decide(*sides, [ItemView(b"x", "u", 500, load, **more)])
    return decision


def test_pieces_follow_the_planned_path_and_no_other():
    assert decide("u", "stranger", Load(900)).size_bytes == 0
    first = decide("u", "b", Load(900))
    assert (first.size_bytes, [route for route, _ in first.plan]) == (900, [("b", "c")])
    at_b = Load(900, first.peer_plan, ("u",))
    assert decide("b", "stranger", at_b).size_bytes == 0
    second = decide("b", "c", at_b)
    assert (second.size_bytes, [route for route, _ in second.peer_plan]) == (900, [()])


def test_a_cut_handover_resumes_with_the_rest_of_its_share():
    plan = Share(("b", "c"), 600), Share((), 300)
    assert decide("u", "b", Load(700, plan), given={"b": 200}).size_bytes == 400
    assert decide("u", "b", Load(300, plan), given={"b": 600}).size_bytes == 0


def test_a_relay_plans_what_came_without_a_route():
    assert decide("b", "c", Load(900, givers=("u",))).size_bytes == 900


STALE, FRESH = Hop(0.01, 3, 1000), Hop(0.02, 3, 1000)


def planned_on(graph, mine, theirs):
    """The hops on which u plans when it meets v."""
    seen = []

    class Watched(Heuristic):
        def allocate(self, network, *rest):
            seen.append(network.hops)
            return super().allocate(network, *rest)

    me = NodeView.of("u", "heuristic", mine, False, graph)
    peer = NodeView.of("v", "heuristic", theirs, False)
    Watched().decide(me, peer, [ItemView(b"x", "u", 500, Load(900))])
    return seen[0]


def knowing(own=None, **uplinks):
    return Summary(Uplink(9, own), tuple(Neighbour(n, HOP, up) for n, up in uplinks.items()))


@pytest.mark.parametrize("newest", [FRESH, None])
@pytest.mark.parametrize("place", range(3), ids=["graph", "mine", "theirs"])
def test_the_newest_version_of_an_uplink_stands_wherever_it_was_heard(place, newest):
    heard = [Uplink(2, newest) if n == place else Uplink(1, STALE) for n in range(3)]
    hops = planned_on({"c": NodeReport(heard[0], {})}, knowing(c=heard[1]), knowing(c=heard[2]))
    assert hops["c"].get(G) == newest


@pytest.mark.parametrize("own", [FRESH, None])
def test_what_the_two_nodes_say_of_themselves_stands_whatever_the_version(own):
    false = Uplink(2**62, STALE)
    graph = {name: NodeReport(false, {"c": STALE}) for name in "uv" if own}
    graph["c"] = NodeReport(Uplink(2**62, HOP), {"u": STALE, "v": STALE})
    c = Uplink(1, HOP)
    hops = planned_on(graph, knowing(own, v=false, c=c), knowing(own, u=false, c=c))
    assert [hops[name].get(G) for name in "uv"] == [own, own]
    assert hops["c"] == {"u": HOP, "v": HOP, G: HOP}


@pytest.mark.parametrize("order", ["ab", "ba"])
@pytest.mark.parametrize("versions", [(1, 10**9), (10**9, 1)])
def test_of_a_pairs_two_reports_that_of_the_more_frequent_visitor_stands(order, versions):
    reports = {
        "a": NodeReport(Uplink(versions[0], Hop(1e-3, 3, 1000)), {"b": FRESH}),
        "b": NodeReport(Uplink(versions[1], Hop(1e-6, 3, 1000)), {"a": STALE}),
    }
    hops = planned_on({name: reports[name] for name in order}, knowing(), knowing())
    assert hops["a"]["b"] == FRESH
