"""Under `adaptive` a file finds its way from any depth, on real engines."""

import itertools

import pytest

from tests.world import HOUR, adaptive, content

pytestmark = adaptive


def line(world, count):
    return [*(world.device(f"n{n}") for n in range(count)), world.gateway]


def sweep(world, nodes, pause_s=0):
    for pair in itertools.pairwise(nodes):
        world.meet(*pair)
    world.wait(pause_s)


def distance_s(station):
    return station.node.statistics.view().distance_s


def test_a_line_that_has_learned_nothing_delivers_on_the_first_sweep(world):
    nodes = line(world, 10)
    nodes[0].send(content(20_000))
    sweep(world, nodes)
    assert list(world.delivered()) == ["n0/file.bin"]


@pytest.mark.parametrize("redundancy", [1.0, 3.0])
@pytest.mark.parametrize("learned", [False, True])
def test_a_budget_never_stops_one_copy_on_a_long_path(world, redundancy, learned):
    nodes = line(world, 8)
    sweep(world, nodes[::-1] * learned)
    nodes[0].send(content(20_000), redundancy=redundancy)
    sweep(world, nodes)
    assert list(world.delivered()) == ["n0/file.bin"]


def test_neighbours_that_lead_nowhere_are_no_nearer_and_get_nothing_from_a_relay(world):
    source, relay, onward, idle = map(world.device, ("source", "relay", "onward", "idle"))
    for _ in range(40):
        sweep(world, [world.gateway, onward, relay, idle])
        sweep(world, [relay, source], HOUR)
    assert distance_s(idle) > distance_s(relay) > distance_s(onward)
    source.send(content(20_000), deadline_s=9 * HOUR, redundancy=3.0)
    sweep(world, [source, relay, idle])
    assert (relay.carried_bytes > 0, idle.carried_bytes) == (True, 0)


@pytest.mark.slow
def test_a_broken_route_gives_way_to_a_slower_one_however_often_it_is_echoed(world):
    a, b, c, slow = map(world.device, ("a", "b", "c", "slow"))
    for _ in range(30):
        sweep(world, [world.gateway, a, b, c, a], 600)
    for _ in range(3 * 7):  # the gateway now comes only to `slow`
        for _ in range(4):
            sweep(world, [a, b, c, a], 2 * HOUR)
        sweep(world, [world.gateway, slow, c])
    assert distance_s(slow) < min(map(distance_s, (a, b, c)))
    a.send(content(20_000), deadline_s=48 * HOUR, redundancy=1.0)
    for _ in range(4):
        sweep(world, [a, b, c, a], HOUR)
        sweep(world, [c, slow, world.gateway], 8 * HOUR)
    assert list(world.delivered()) == ["a/file.bin"]


def test_neighbours_in_range_hand_over_when_a_boat_passes_one_of_them(world):
    buoys, boat = [world.device(f"buoy{n}") for n in range(4)], world.device("boat")
    for pair in itertools.combinations(buoys, 2):
        world.connect(*pair)

    def day(buoy):
        for _ in range(6):
            for wire in world.wires:
                for end in wire.ends:
                    end.do(end.engine.receive, wire, b"", world.machine.uptime_s)
            world.wait(4 * HOUR)
            world.settle()
        sweep(world, [buoy, boat, world.gateway])

    for buoy in buoys[:3] * 2:
        day(buoy)
    buoys[0].send(data := content(20_000), deadline_s=48 * HOUR)
    day(buoys[3])
    assert list(world.delivered()) == ["buoy0/file.bin"]
    assert sum(each.node.local.tallies.totals["sent_bytes"] for each in buoys) < 4.2 * len(data)


@pytest.mark.parametrize("how", ["from another policy", "from an older store"])
def test_pieces_that_came_with_no_lead_go_on_all_the_same(world, how):
    source, *nodes = world.device("source", policy="epidemic"), *line(world, 4)
    sweep(world, nodes[::-1])
    item = source.send(content(20_000), redundancy=3.0)
    world.meet(source, nodes[0])
    if how == "from an older store":
        vars(nodes[0].item(item)).update(granted=False, lead_bytes=0, tokens_bytes=0.0)
    sweep(world, nodes)
    assert list(world.delivered()) == ["source/file.bin"]


def test_the_lead_passes_to_a_peer_that_has_the_item_in_other_symbols(world):
    source, near, hub, far = (world.device(name) for name in ("source", "near", "hub", "far"))
    for _ in range(3):
        sweep(world, [world.gateway, far, hub, near, source], HOUR)
    item = source.send(content(20_000), deadline_s=9 * HOUR, redundancy=3.0, priority=1000.0)
    world.meet(source, near), world.meet(source, hub)
    assert hub.item(item).is_whole and not hub.item(item).pieces.held & near.item(item).pieces.held
    hub.item(item).lead_bytes = hub.item(item).routing.tokens_bytes = 0
    sweep(world, [near, hub, far, world.gateway])
    assert list(world.delivered()) == ["source/file.bin"]


def test_with_no_budget_a_holder_that_has_given_up_the_lead_still_uses_its_way_out(world):
    source, *nodes = line(world, 3)
    sweep(world, [*nodes[::-1], source], HOUR)
    item = source.send(content(20_000), deadline_s=9000 * HOUR)
    world.meet(source, nodes[0])
    vars(nodes[0].item(item)).update(lead_bytes=0, cover=50.0)
    sweep(world, nodes)
    assert list(world.delivered()) == ["n0/file.bin"]
