"""The other policies, on real engines."""

import itertools

import pytest

from agent.engine import reports
from tests.world import content


def test_heuristic_plans_on_the_gateways_graph_and_pieces_follow_the_path(world):
    source, a, b, c, aside = (
        world.device(n, policy="heuristic") for n in ("source", *"abc", "aside")
    )
    chain = [(source, a), (a, b), (b, c), (c, world.gateway)]
    world.meet(aside, world.gateway)
    world.wait(30 * 86400)  # so that one visit to the gateway promises little
    for pair in chain * 25:
        world.meet(*pair)
    assert not source.node.statistics.graph.reports
    for station in (a, b, source):
        world.meet(station, world.gateway, duration_s=0.01)
    source.crash()
    assert {"a", "b", "c", "aside"} <= source.node.statistics.graph.reports.keys()

    item = source.send(content(100_000), deadline_s=5 * 86400)
    world.meet(source, aside)
    assert aside.carried_bytes == 0
    assert [route for route, _ in source.item(item).routing.plan] == [("a", "b", "c")]
    for pair in chain:
        world.meet(*pair)
        world.meet(pair[1], aside)
        assert aside.carried_bytes == 0
    assert world.gateway.report(item)["carriers"] == {"c": 100_000}


def test_the_graph_is_sent_only_to_nodes_that_plan_on_it(world):
    plain, planner = world.relay("plain"), world.relay("planner", policy="heuristic")
    world.meet(plain, world.gateway)
    assert (
        list(plain.node.statistics.graph.reports),
        list(planner.node.statistics.graph.reports),
    ) == (
        [],
        ["plain", "planner"],
    )


@pytest.mark.parametrize(("policy", "copies"), [("epidemic", 10), ("spray-and-wait", 8)])
@pytest.mark.slow
def test_copies_spread_as_far_as_allowed_and_a_receipt_frees_them_all(world, policy, copies):
    nodes = [world.device(f"n{n}", policy=policy) for n in range(10)]
    item = nodes[0].send(content(20_000))
    for pair in itertools.combinations(nodes, 2):
        world.meet(*pair)
        pair[1].crash()
    assert (
        sum(node.carried_bytes for node in nodes) == (copies - 1) * nodes[0].item(item).held_bytes
    )
    world.meet(nodes[1], world.gateway)
    for node in nodes[:1] + nodes[2:]:
        world.meet(nodes[1], node)
    assert (nodes[0].state(item), sum(node.carried_bytes for node in nodes)) == ("delivered", 0)


def test_prophet_learns_its_way_to_the_gateway_and_remembers_it(world):
    source, middle, stranger = (world.device(n, policy="prophet") for n in ("s", "m", "x"))
    world.meet(middle, world.relay("last", policy="prophet"))
    middle.crash()
    source.send(content(20_000))
    for peer in (stranger, middle):
        world.meet(source, peer)
    assert (stranger.carried_bytes, middle.carried_bytes > 0) == (0, True)


def test_the_contact_log_is_dated_once_the_date_is_known(world):
    one, other = world.device("one"), world.device("other")
    world.wait(100)
    world.meet(one, other, duration_s=30)
    world.machine.date = 1.8e9  # 140 s after boot
    one.do(one.engine.checkpoint)
    one.crash()
    expected = {"a": "one", "b": "other", "start": 1.8e9 - 40, "end": 1.8e9 - 10}
    assert reports.contacts(one.node.local) == {"contacts": [expected]}
