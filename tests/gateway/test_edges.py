"""Several gateways as one, between engines in memory. test_broker.py has them as processes."""

import dataclasses
import random

import pytest

from agent.engine.status import report as node_status
from agent.protocol.documents import Receipt
from agent.protocol.messages import Collected, Notices, Progress
from agent.security import signatures
from infra_gateway import overview
from tests.world import HOUR, content

DATA = content(600_000)
THIRD = 225_000  # with the greeting and the pieces' overhead


def online(world, *edges):
    wires = [world.connect(edge, world.gateway) for edge in edges]
    calm(world)
    return wires


def calm(world):
    for _ in range(3):
        world.settle()
        world.wait(1)


def visit(world, device, edge, most_bytes=None):
    """Only the device's own link is limited. Returns the payload that the edge took."""
    before = edge.node.local.tallies.totals["received_bytes"]
    with world.connect(device, edge) as wire:
        left = most_bytes or 10**9
        while left and (moved := wire.carry(device, left)) + wire.carry(edge):
            left -= moved
    calm(world)
    return edge.node.local.tallies.totals["received_bytes"] - before


@pytest.mark.parametrize("connected", [True, False])
def test_three_gateways_each_take_another_third(world, connected):
    bus, edges = world.device("bus"), [world.edge(name) for name in ("north", "mid", "south")]
    item = bus.send(DATA)
    online(world, *edges if connected else ())
    taken = [visit(world, bus, edge, THIRD) for edge in edges]
    online(world, *() if connected else edges)
    assert world.delivered() == {"bus/file.bin": DATA}
    assert all(len(DATA) / 4 < each < len(DATA) / 2 for each in taken)
    assert sum(taken) < len(DATA) * (1.01 if connected else 1.15)
    report = world.gateway.report(item)
    assert list(report["carriers"]) == ["bus"]
    assert report["carriers"]["bus"] == pytest.approx(len(DATA), abs=3)
    assert sorted(report["gateways"]) == ["mid", "north", "south"]
    assert [edge.node.store.items for edge in edges] == [{}] * 3


def test_a_receipt_from_an_edge_that_saw_nothing_and_is_now_cut_off_frees_the_source(world):
    bus, near, far = world.device("bus"), world.edge("near"), world.edge("far")
    item = bus.send(DATA)
    visit(world, bus, near)
    assert bus.state(item) == "carried"
    online(world, near)
    online(world, far)[0].cut()
    far.crash()
    assert visit(world, bus, far) == 0
    assert (bus.state(item), bus.node.store.items) == ("delivered", {})


def test_a_relay_does_not_hand_in_what_the_source_gave_to_another_gateway(world):
    source, relay = world.device("source"), world.relay("relay")
    one, other = world.edge("one"), world.edge("other")
    source.send(DATA)
    world.meet(source, relay)
    online(world, one, other)
    first = visit(world, source, one, 2 * THIRD)
    assert visit(world, relay, other) + first < 1.02 * len(DATA)
    assert list(world.delivered()) == ["source/file.bin"]


def test_an_edge_keeps_its_pieces_until_the_collector_has_them_on_disk(world):
    bus, edge = world.device("bus"), world.edge("edge")
    bus.send(DATA, deadline_s=HOUR)
    visit(world, bus, edge)
    held = edge.carried_bytes
    with world.connect(edge, world.gateway) as wire:
        for _ in range(2):
            wire.carry(edge), wire.carry(world.gateway)
        assert len(wire.queued[edge]) > 50_000  # sent, and never to arrive
    world.wait(400 * 86400)
    edge.crash()
    assert edge.carried_bytes == held > len(DATA)
    online(world, edge)
    assert (world.delivered(), edge.carried_bytes) == ({"bus/file.bin": DATA}, 0)


@pytest.mark.parametrize("while_connected", [True, False])
def test_pieces_that_the_collector_lost_are_asked_for_again(world, while_connected):
    bus, edge, collector = world.device("bus"), world.edge("edge"), world.gateway
    item = bus.send(DATA)
    (wire,) = online(world, edge)
    visit(world, bus, edge, THIRD)
    if not while_connected:
        wire.cut()
    collector.do(collector.node.local.discard, collector.item(item), "made room")
    online(world, *() if while_connected else (edge,))
    visit(world, bus, edge)
    assert world.delivered() == {"bus/file.bin": DATA}


def test_revocations_cancellations_and_the_graph_reach_devices_at_any_gateway(world):
    one, other = world.edge("one"), world.edge("other")
    bus, van = world.device("bus"), world.device("van", policy="heuristic")
    online(world, one, other)
    world.meet(bus, world.device("sensor"))
    item = bus.send(DATA)
    visit(world, bus, one, THIRD)
    bus.do(bus.commands.cancel, item.hex())
    visit(world, bus, other)
    assert (world.gateway.node.store.items, one.node.store.items) == ({}, {})
    signature = signatures.sign_revocation(world.keys, "thief")
    world.gateway.do(world.gateway.node.trust.revoke, {"thief": signature})
    calm(world)
    visit(world, van, one)
    assert "sensor" in van.node.statistics.graph.reports["bus"].hops
    assert node_status(van.node, None)["revoked"] == ["thief"]
    world.gateway.crash()
    seen = {row["name"]: row["via"] for row in overview.nodes(world.gateway.node)}
    assert (seen["bus"], seen["van"], seen["sensor"]) == ("other", "one", None)


def test_what_went_to_an_edge_that_is_then_revoked_is_sent_again_through_relays(world):
    sensor, bus = world.device("sensor"), world.relay("bus")
    stolen, sound = world.edge("stolen"), world.edge("sound")
    item = sensor.send(DATA, deadline_s=48 * HOUR)
    for pair in ((sensor, bus), (bus, stolen), (sensor, bus)):
        world.meet(*pair)
    assert sensor.report(item)["arrived_bytes"] == len(DATA)
    signature = signatures.sign_revocation(world.keys, "stolen")
    world.gateway.do(world.gateway.node.trust.revoke, {"stolen": signature})
    online(world, sound)
    for pair in ((bus, sound), (sensor, bus)) * 2 + ((bus, sound),):
        world.meet(*pair)
    assert world.delivered() == {"sensor/file.bin": DATA}
    assert not world.gateway.report(item)["late"]


@pytest.mark.parametrize("news", [True, False])
def test_what_went_to_an_edge_that_is_lost_comes_again_unasked(world, news):
    sensor, bus, van = world.device("sensor"), world.relay("bus"), world.relay("van")
    item = sensor.send(DATA, deadline_s=48 * HOUR)
    for pair in ((sensor, bus), (bus, world.edge("lost")), (sensor, bus)):
        world.meet(*pair)
    assert sensor.report(item)["arrived_bytes"] == len(DATA)
    world.wait(HOUR)
    assert sensor.item(item).manifest.attempt == 1, "a receipt could not have come yet"
    if news:
        world.meet(van, world.gateway), world.meet(sensor, van)
    else:
        world.wait(24 * HOUR)
    for ferry in (van, bus):
        world.meet(sensor, ferry), world.meet(ferry, world.gateway)
    assert world.delivered() == {"sensor/file.bin": DATA}
    assert not world.gateway.report(item)["late"]


@pytest.mark.slow
def test_a_collector_that_is_away_for_a_month_causes_few_attempts(world):
    sensor, bus, edge = world.device("sensor"), world.relay("bus"), world.edge("edge")
    item = sensor.send(DATA[:5000], deadline_s=90 * 24 * HOUR)
    for _ in range(4 * 30):
        world.meet(sensor, bus), world.meet(bus, edge), world.wait(6 * HOUR)
    assert 2 < sensor.item(item).manifest.attempt < 9


def test_an_item_that_the_collector_declines_blocks_no_other_and_its_sender_hears_why(world):
    bus, van, edge = world.device("bus"), world.device("van"), world.edge("e", quota_bytes=500_000)
    collector = world.gateway
    collector.node.settings.current = dataclasses.replace(collector.config, quota_bytes=400_000)
    item = bus.send(DATA)
    visit(world, bus, edge)
    online(world, edge)
    assert (visit(world, bus, edge), edge.carried_bytes > 490_000) == (0, True)
    assert "larger than the gateway's quota" in bus.report(item)["problem"]
    van.send(DATA[:300_000])
    visit(world, van, edge)
    assert list(world.delivered()) == ["van/file.bin"]
    collector.crash()  # and starts with no quota
    online(world, edge)
    visit(world, bus, edge), visit(world, bus, edge)
    assert world.delivered()["bus/file.bin"] == DATA


def test_a_collector_that_was_only_full_is_waited_for(world):
    bus, edge, collector = world.device("bus"), world.edge("edge"), world.gateway
    collector.node.settings.current = dataclasses.replace(collector.config, min_free_bytes=2**60)
    item = bus.send(DATA)
    visit(world, bus, edge)
    world.meet(edge, collector)
    assert "declined it: full; " in edge.report(item)["problem"]
    world.wait(400 * 86400)
    assert edge.carried_bytes > len(DATA)


def test_a_stolen_edge_knows_no_name_and_can_sign_no_receipt(world):
    bus, edge = world.device("bus"), world.edge("edge")
    item = bus.send(DATA, name="secret-name")
    visit(world, bus, edge)
    on_disk = b"".join(p.read_bytes() for p in edge.folder.path.rglob("*") if p.is_file())
    assert len(on_disk) > len(DATA)
    assert b"secret-name" not in on_disk
    assert DATA[5000:5032] not in on_disk
    with world.connect(edge, bus) as wire:
        wire.inject(edge, Notices((signatures.sign_notice(edge.identity, Receipt(item, False)),)))
        world.settle()
    assert (bus.state(item), bus.node.local.tallies.dropped) == ("carried", {"forged notice": 1})
    world.meet(bus, world.gateway)
    assert world.delivered() == {"bus/secret-name": DATA}


@pytest.mark.parametrize("kind", ["device", "edge"])
def test_only_the_collector_can_make_an_edge_let_go(world, kind):
    bus, edge, liar = world.device("bus"), world.edge("edge"), getattr(world, kind)("liar")
    item = bus.send(DATA)
    visit(world, bus, edge)
    with world.connect(liar, edge) as wire:
        wire.inject(liar, Collected((Progress(item, edge.item(item).pieces.held),)))
        world.settle()
    assert edge.carried_bytes > len(DATA)
    assert liar.carried_bytes == 0


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_any_order_of_visits_cuts_and_crashes_delivers_each_item_once(world, seed):
    chance = random.Random(seed)
    devices = [world.device(f"bus-{n}") for n in range(3)]
    edges = [world.edge(f"edge-{n}") for n in range(3)]
    sent = {}
    for turn in range(40):
        device, edge, roll = chance.choice(devices), chance.choice(edges), chance.random()
        if roll < 0.2:
            sent[f"{device.name}/{turn}"] = data = content(chance.randrange(150_000), turn)
            device.send(data, str(turn), deadline_s=chance.choice([20, HOUR]))
        elif roll < 0.35:
            chance.choice([edge, world.gateway]).crash()
        elif roll < 0.55 and not any(edge in wire.ends for wire in world.wires):
            world.connect(edge, world.gateway)
        else:
            peer = chance.choice([edge, edge, *(d for d in devices if d is not device)])
            world.meet(device, peer, chance.randrange(100_000), duration_s=1)
    online(world, *(e for e in edges if not any(e in wire.ends for wire in world.wires)))
    for device in devices * 2:
        world.meet(device, chance.choice(edges))
        calm(world)
    assert world.delivered() == sent
    assert [station.node.store.items for station in world.stations] == [{}] * 7
