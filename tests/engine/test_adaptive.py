"""Policy `adaptive`, its forecasts and its accounts, on real engines."""

import itertools

import pytest

from agent.base.errors import PackmuleError
from agent.engine import reports
from agent.routing.registry import POLICIES
from tests.world import HOUR, adaptive, content

pytestmark = adaptive


def regular(world, name, visits=20, **settings):
    device = world.device(name, **settings)
    for _ in range(visits):
        world.meet(device, world.gateway)
        world.wait(60)
    return device


def explained(station, item):
    return reports.explain(station.node.local, item.hex()[:8])


def reasons(station, item):
    account = explained(station, item)
    return {row["peer"]: row["reason"] for row in account["handovers"] + account["passed_over"]}


@pytest.mark.parametrize("redundancy", [0, 0.5, 1, 2, 3, 5])
def test_the_source_keeps_within_its_budget_with_peers_at_once_and_in_turn(world, redundancy):
    source, relays = world.device("source"), [world.relay(f"r{n}") for n in range(7)]
    item = source.send(content(400_000), redundancy=redundancy, priority=1000.0)
    wires = [world.connect(source, relay) for relay in relays[:4]]
    world.settle()
    for wire in wires:
        wire.cut()
    source.crash()
    for relay in relays[4:]:
        world.meet(source, relay)
    carried_bytes = sum(relay.carried_bytes for relay in relays)
    copies = carried_bytes / source.item(item).held_bytes
    assert 0.98 * min(redundancy, 2) <= copies <= 1.02 * redundancy
    assert reasons(source, item)["r6"] == "budget"


def test_nothing_is_offloaded_while_direct_delivery_is_nearly_certain(world):
    relay, source = regular(world, "relay"), regular(world, "source")
    item = source.send(content(100_000), deadline_s=2 * HOUR)
    world.meet(source, relay)
    assert (source.state(item), reasons(source, item)) == ("queued", {"relay": "sure"})
    assert source.report(item)["chance"] > 0.9
    world.wait(1.9 * HOUR)  # the gateway has failed to turn up
    world.meet(source, relay)
    assert relay.item(item).is_whole


@pytest.mark.parametrize(("visits", "silence_s"), [(1, 600), (20, HOUR)])
def test_a_node_set_up_beside_the_gateway_is_not_sure_of_it_in_the_field(world, visits, silence_s):
    source, relay = regular(world, "source", visits), world.relay("relay")
    world.wait(silence_s)
    item = source.send(content(100_000), deadline_s=5 * HOUR)
    world.meet(source, relay)
    assert relay.item(item).is_whole


def test_on_the_first_day_strangers_get_copies_but_not_the_last(world):
    source, *strangers = (world.device(name) for name in ("source", *"abc"))
    item = source.send(data := content(100_000), redundancy=3.0)
    assert source.report(item)["chance"] is None
    for stranger in strangers:
        world.meet(source, stranger)
    assert [each.carried_bytes > len(data) for each in strangers] == [True, True, False]
    world.meet(source, relay := world.relay("relay"))
    assert relay.item(item).is_whole
    world.meet(strangers[1], world.gateway)
    assert world.delivered() == {"source/file.bin": data}


def test_a_budget_is_not_spent_on_a_peer_that_meets_many_and_no_gateway(world):
    source, drifter, other = world.relay("source"), world.device("drifter"), world.device("other")
    for _ in range(150):
        world.meet(drifter, other)
    item = source.send(content(100_000), redundancy=3.0)
    world.meet(source, drifter)
    assert (drifter.carried_bytes, reasons(source, item)) == (0, {"drifter": "price"})


def test_a_relay_copies_uphill_only_and_keeps_its_own(world):
    source, weak, weaker = world.device("source"), world.relay("weak"), world.device("weaker")
    for _ in range(30):
        world.meet(weaker, source)
    world.wait(20 * HOUR)
    strong = regular(world, "strong")
    item = source.send(content(100_000))
    for pair in ((source, weak), (weak, weaker), (weak, strong)):
        world.meet(*pair)
    assert weaker.carried_bytes == 0
    assert (
        weak.item(item).pieces.held
        == strong.item(item).pieces.held
        == source.item(item).pieces.held
    )
    assert reasons(weak, item) == {"weaker": "price", "strong": "lead"}
    assert explained(strong, item)["taken_from"] == {"weak": strong.carried_bytes}


def test_a_spent_budget_does_not_stop_data_going_straight_through(world):
    source, lost = world.device("source"), world.relay("lost")
    relay = world.device("relay", relay_quota_bytes=100_000)
    item = source.send(content(500_000), redundancy=1.0)
    world.meet(source, lost)
    with world.connect(source, relay), world.connect(relay, world.gateway):
        for _ in range(12):  # the relay has room for a fifth at a time
            world.settle()
            world.wait(0.5)
    assert source.state(item) == "delivered"
    assert reasons(source, item) == {"lost": "lead", "relay": "through"}
    assert "handovers" not in source.report(item)


def test_word_of_the_gateways_progress_passes_from_relay_to_relay_to_source(world):
    source, one, other = world.device("source"), world.relay("one"), world.relay("other")
    item = source.send(content(400_000))
    world.meet(source, one)
    world.meet(source, other)
    world.meet(one, world.gateway, most_bytes=300_000)
    world.meet(one, other)
    world.meet(other, source)
    assert source.item(item).pieces.arrived == one.item(item).pieces.arrived
    assert source.report(item)["arrived_bytes"] > 100_000


@pytest.mark.parametrize("to_gateway", [True, False])
def test_a_short_contact_goes_to_small_items_unless_a_large_one_has_priority(world, to_gateway):
    for priority, first in ((1.0, "small"), (100.0, "large")):
        source = world.device(f"for-{first}")
        peer = world.gateway if to_gateway else world.relay(f"relay-{first}")
        source.send(content(400_000), "large", 0.9 * HOUR, priority=priority)
        source.send(content(100_000), "small")
        world.meet(source, peer, most_bytes=460_000)
        if not to_gateway:
            world.meet(peer, world.gateway)
        assert [p for p in world.delivered() if source.name in p] == [f"{source.name}/{first}"]


@pytest.mark.parametrize(
    ("giver", "priority", "gives_way"),
    [("adaptive", 10.0, True), ("adaptive", 1.0, False), ("distributed", 10.0, True)],
)
def test_in_a_full_relay_an_item_gives_way_only_to_a_higher_priority(
    world, giver, priority, gives_way
):
    first, second = world.device("first", policy=giver), world.device("second")
    relay = world.relay("relay", relay_quota_bytes=102_400)
    first.send(content(102_000))
    second.send(content(102_000), priority=priority)
    for peer in (first, second, world.gateway):
        world.meet(relay, peer)
    assert list(world.delivered()) == ["second/file.bin" if gives_way else "first/file.bin"]
    assert relay.node.local.tallies.dropped == ({"gave way": 25} if gives_way else {})


@pytest.mark.parametrize("other", sorted(set(POLICIES) - {"adaptive", "individual"}))
def test_symbols_pass_through_nodes_with_other_policies(world, other):
    source, middle = world.device("source"), world.device("middle", policy=other)
    lost, last = world.relay("lost"), regular(world, "last", visits=3)
    world.meet(middle, last)
    source.send(data := content(100_000), deadline_s=9 * HOUR)
    for pair in ((source, lost), (source, middle)):
        world.meet(*pair)
    with world.connect(middle, last), world.connect(last, world.gateway):
        world.settle()
    assert world.delivered() == {"source/file.bin": data}


def test_the_forecast_follows_deadline_size_and_budget(world):
    source, bus = world.device("source"), world.relay("bus", link_bits_per_s=1e5)
    for pair in itertools.islice(itertools.cycle([(source, bus), (bus, world.gateway)]), 21):
        world.meet(*pair)
        world.wait(600)

    def chance(size_bytes=100_000, **terms):
        return source.report(source.send(bytes(size_bytes), **terms))["chance"]

    assert chance(deadline_s=60) < 0.2 < chance(deadline_s=HOUR) < chance(deadline_s=24 * HOUR)
    assert chance(20_000_000) < chance() - 0.3
    assert chance(redundancy=0.5) == 0


def test_retry_renews_the_budget(world):
    source, lost, other = world.device("source"), world.relay("lost"), world.relay("other")
    item = source.send(content(20_000), redundancy=1.0)
    world.meet(source, lost)
    world.meet(source, other)
    assert other.carried_bytes == 0
    source.do(source.commands.retry, item.hex())
    world.meet(source, other)
    assert other.item(item).is_whole


@pytest.mark.parametrize("text", ["", "zz", "0" * 32])
def test_explain_names_an_unknown_id(world, text):
    source = world.device("source")
    source.send(b"x")
    with pytest.raises(PackmuleError, match="no item has the id"):
        reports.explain(source.node.local, text)


def test_retry_gives_a_relay_that_has_the_item_the_new_deadline(world):
    source, bus = world.device("source"), world.relay("bus")
    item = source.send(content(20_000))
    world.meet(source, bus)
    world.wait(0.8 * HOUR)
    source.do(lambda: source.commands.retry(item.hex(), lifetime_s=24 * HOUR))
    world.meet(source, bus)
    assert source.state(item) == "carried"
    world.wait(HOUR)
    world.meet(bus, world.gateway)
    assert list(world.delivered()) == ["source/file.bin"]


def rounds(world, source, bus, count, pause_s):
    for _ in range(count):
        world.meet(source, bus)
        world.meet(bus, world.gateway)
        world.wait(pause_s)


def test_idle_neighbours_do_not_use_up_the_couriers_copy(world):
    source, *idle = (world.relay(f"sensor-{n}") for n in range(4))
    rounds(world, source, bus := world.device("bus"), 8, HOUR)
    item = source.send(content(100_000), deadline_s=24 * HOUR)
    for neighbour in idle:
        world.meet(source, neighbour)
    rounds(world, source, bus, 2, HOUR)
    assert source.state(item) == "delivered"


@pytest.mark.parametrize("terms", [{"deadline_s": 300}, {"priority": 0.1, "redundancy": 1.0}])
def test_the_only_courier_gets_the_first_copy_at_any_odds(world, terms):
    source, bus = world.device("source"), world.device("bus")
    rounds(world, source, bus, 12, 24 * HOUR)
    source.send(content(100_000), **terms)
    rounds(world, source, bus, 1, 0)
    assert list(world.delivered()) == ["source/file.bin"]


def test_a_small_relay_lets_go_of_its_spares_for_the_rest_of_the_item(world):
    source, hub = world.device("source"), world.device("hub", relay_quota_bytes=200_000)
    rounds(world, hub, bus := world.device("bus"), 5, 600)
    with world.connect(source, hub):
        source.send(content(500_000), deadline_s=9 * HOUR)
        with world.connect(hub, bus):
            for _ in range(30):
                world.settle()
                world.wait(1)
    world.meet(bus, world.gateway)
    assert list(world.delivered()) == ["source/file.bin"]


@pytest.mark.parametrize("policy", ["adaptive", "distributed", "epidemic"])
def test_no_redundancy_keeps_an_item_from_relays_under_any_policy(world, policy):
    source, relay = world.device("source", policy=policy), world.relay("relay")
    item = source.send(content(20_000), redundancy=0.0)
    world.meet(source, relay)
    assert (relay.carried_bytes, reasons(source, item)) == (0, {"relay": "budget"})


def test_under_a_budget_each_copy_costs_more_than_the_last(world):
    source, relays = world.device("source"), [world.relay(f"r{n}") for n in range(4)]
    item = source.send(content(100_000), redundancy=8.0)
    for relay in relays:
        world.meet(source, relay)
    prices = [handover.why.price for handover in source.item(item).routing.handovers]
    assert len(prices) == 4
    assert all(later > 1.3 * price for price, later in itertools.pairwise(prices))


@pytest.mark.parametrize(("visits", "silence_s", "goes_on"), [(3, 0, False), (8, 5 * HOUR, True)])
def test_with_no_tokens_a_relay_that_still_meets_a_gateway_keeps_the_lead(
    world, visits, silence_s, goes_on
):
    source, relay = world.device("source"), regular(world, "relay", visits)
    world.wait(silence_s)
    better = regular(world, "better", visits=3)
    for _ in range(3):
        for pair in ((relay, better), (better, world.gateway)) * 3:
            world.meet(*pair)
    source.send(content(100_000), deadline_s=9 * HOUR, redundancy=1.0)
    world.meet(source, relay)
    world.meet(relay, better)
    assert (relay.carried_bytes > 0, better.carried_bytes > 0) == (True, goes_on)


def test_small_relays_that_come_in_a_row_take_different_files(world):
    camera = world.device("camera", policy="adaptive")
    ferries = [
        world.relay(f"ferry-{n}", policy="adaptive", relay_quota_bytes=310_000) for n in (1, 2)
    ]
    for number in range(14):
        camera.send(content(30_000 + 500 * number, number), f"{number}.jpg", deadline_s=24 * HOUR)
    for other in (camera, world.gateway):
        for ferry in ferries:
            world.meet(ferry, other)
    assert len(world.delivered()) == 14
