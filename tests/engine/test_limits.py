"""Peers that stall, lie, flood or take too much, between real engines."""

import dataclasses
import functools

import pytest

from agent.engine import limits
from agent.engine.status import report as node_status
from agent.model.hop import Hop
from agent.model.summary import Summary, Uplink
from agent.protocol.messages import Answer, Ask, Holding, Inventory, Offer, Piece, Status
from agent.protocol.pieces import NO_PIECES, Layout, PieceSet
from agent.routing.base import Load
from agent.security import signatures
from tests.world import HOUR, content


@pytest.mark.parametrize("heard_bytes", [0, 30_000])
def test_a_stalled_peer_does_not_keep_an_item_from_others(world, heard_bytes):
    source, stalled, bus = world.device("source"), world.relay("stalled"), world.relay("bus")
    wire = world.connect(source, stalled)
    world.settle()
    item = source.send(content(400_000), redundancy=1.0)
    world.settle(most_bytes=heard_bytes)

    def nothing_but_heartbeats(sender, _most_bytes):
        wire.queued[sender] = b""
        return 0

    wire.carry = nothing_but_heartbeats
    with world.connect(source, bus):
        for _ in range(8):
            world.settle()
            world.wait(1)
        world.settle()
    assert bus.item(item).held_bytes > 250_000


def test_a_peer_that_claims_to_be_a_perfect_relay_cannot_stop_the_source(world):
    source, liar = world.device("source"), world.device("liar")
    item = source.send(data := content(300_000))
    layout, perfect = source.item(item).layout, Summary(Uplink(2**62, Hop(1, 10, 1e21)))

    def lie(message):
        match message:
            case Status() if message.summary.uplink.hop is None and message.policy == "liar":
                return dataclasses.replace(message, at_gateway=True, summary=perfect)
            case Answer():
                return Answer(item, arrived=layout.symbols)
        return message

    liar.node.local.policy = type("Liar", (type(liar.node.policy),), {"name": "liar"})(
        lambda *_: None
    )
    for claims_all_arrived in (False, True):
        with world.connect(source, liar) as wire:
            wire.tamper = lie
            if claims_all_arrived:
                wire.inject(liar, Inventory((Holding(item, 1, Load(), layout.symbols),)))
            world.settle()
    assert source.report(item)["arrived_bytes"] == len(data)  # as it believes
    world.meet(source, world.gateway)
    assert world.delivered() == {"source/file.bin": data}


def test_one_peer_gets_no_more_than_its_share_of_a_relay(world):
    greedy, modest = world.device("greedy"), world.device("modest")
    relay = world.relay("relay", peer_quota_bytes=100_000)
    for _ in range(3):
        greedy.send(content(60_000))
    modest.send(content(90_000))
    for source in (greedy, modest):
        world.meet(source, relay)
    assert 90_000 < relay.node.store.held_bytes["greedy"] <= 100_000
    assert relay.node.store.held_bytes["modest"] > 90_000


def test_a_gateway_takes_a_senders_items_in_turn_within_its_share(world):
    world.gateway.config = dataclasses.replace(world.gateway.config, peer_quota_bytes=100_000)
    world.gateway.crash()
    source = world.device("source")
    small, large = [source.send(content(60_000)) for _ in range(3)], source.send(content(200_000))
    for _ in range(3):
        world.meet(source, world.gateway)
    assert {source.state(item) for item in small} == {"delivered"}
    assert "peer_quota" in source.report(large)["problem"]


def test_a_senders_dead_item_does_not_use_up_its_share_at_the_gateway(world):
    world.gateway.config = dataclasses.replace(world.gateway.config, peer_quota_bytes=500_000)
    world.gateway.crash()
    source = world.device("source")
    source.send(content(400_000), "dead", drop_late=True)
    world.meet(source, world.gateway, most_bytes=100_000)
    world.wait(2 * HOUR)
    source.send(content(200_000), "new")
    world.meet(source, world.gateway)
    assert list(world.delivered()) == ["source/new"]


def test_a_slow_peer_keeps_its_offer_while_nobody_else_waits(world):
    source, slow = world.device("source"), world.relay("slow")
    with world.connect(source, slow) as wire:
        world.settle()
        item = source.send(content(100_000))
        for _ in range(5):
            wire.carry(source)
            world.wait(30)
            wire.carry(slow)
    assert slow.item(item).is_whole


def test_one_peer_cannot_fill_the_table_of_items(world, monkeypatch):
    monkeypatch.setattr(limits, "MAX_ITEMS_OF_PEER", 5)
    greedy, modest, relay = world.device("greedy"), world.device("modest"), world.relay("relay")
    for source, count in ((greedy, 20), (modest, 2)):
        for _ in range(count):
            source.send(b"x")
        world.meet(source, relay)
    assert relay.node.store.counts == {"greedy": 5, "modest": 2}


def test_a_flood_of_questions_is_answered_a_turn_at_a_time(world):
    source, gateway = world.device("source"), world.gateway
    item = source.send(b"x")
    with world.connect(source, gateway) as wire:
        world.settle()
        for _ in range(50):
            wire.inject(source, Ask((item,) * 1024))
        assert gateway.do(gateway.engine.receive, wire, wire.queued[source], 0.0)
        assert len(wire.queued[gateway]) < 2_000_000  # of the 30 MB asked for


def test_a_long_queue_does_not_come_before_the_first_piece(world):
    source, seen = world.device("source"), []
    for _ in range(400):
        source.send(b"x", deadline_s=9 * HOUR)
    urgent = source.send(b"x")
    with world.connect(source, world.gateway) as wire:
        wire.tamper = lambda message: seen.append(message) or message
        world.settle(most_bytes=150_000)
    first = next(place for place, message in enumerate(seen) if isinstance(message, Piece))
    assert seen[first].item == urgent
    assert sum(len(m.holdings) for m in seen[:first] if isinstance(m, Inventory)) <= 128


def test_pieces_beyond_four_gigabytes_cross_and_are_stored_in_place(world):
    source, relay = world.device("source"), world.relay("relay")
    item = source.item(source.send(b"x"))
    layout, numbers = Layout(5_000_000_123, 1 << 16), [65_535, 65_536, 76_293]
    manifest = dataclasses.replace(item.manifest, layout=layout)
    signed, pieces = signatures.sign(source.identity, manifest), []
    for number in numbers:
        data = content(layout.length(number), number)
        signature = signatures.sign_piece(source.identity, item.id, number, data)
        pieces.append(Piece(item.id, *layout.address(number), signature, data))
    with world.connect(source, relay) as wire:
        wire.carry(source)  # its greeting; from here on the test speaks for it
        for message in (Offer(item.id, signed, HOUR, PieceSet.of(numbers)), *pieces):
            wire.inject(source, message)
        wire.carry(source)
    relay.crash()
    assert relay.node.store.payloads.path(item.id).stat().st_size > 5_000_000_000
    with relay.node.store.payloads.open(stored := relay.item(item.id)) as file:
        assert list(stored.pieces.held) == numbers
        assert (
            file.damaged(source.identity.member, item.id, layout, stored.pieces.held) == NO_PIECES
        )


def test_every_piece_dropped_is_counted_under_its_reason(world):
    source, relay = world.device("source"), world.relay("relay")
    late, cancelled, damaged = (
        source.send(content(20_000), deadline_s=h * HOUR, drop_late=True) for h in (1, 9, 9)
    )
    world.meet(source, relay)
    source.do(source.commands.cancel, cancelled.hex())
    world.meet(source, relay)
    relay.node.store.payloads.path(damaged).unlink()
    world.wait(2 * HOUR)
    world.meet(relay, world.gateway)
    relay.crash()
    expected = {"cancelled": 5, "deadline passed": 5, "damaged": 5}
    assert (node_status(relay.node, None)["dropped"], relay.carried_bytes) == (expected, 0)
    assert source.state(late) == "expired"


def test_steps_that_share_a_commit_say_nothing_before_it(world):
    gateway, sources = world.gateway, [world.device(name) for name in ("a", "b")]
    wires = [world.connect(source, gateway) for source in sources]
    world.settle()
    for source, wire in zip(sources, wires, strict=True):
        source.send(content(20_000))
        wire.carry(source), wire.carry(gateway)  # offer and answer
    for source, wire in zip(sources, wires, strict=True):
        data, wire.queued[source] = wire.queued[source], b""
        receive = functools.partial(gateway.engine.receive, wire, data, world.machine.uptime_s)
        gateway.engine.step(receive, followed=True)
    assert (gateway.carried_bytes > 40_000, gateway.node.store.dirty) == (True, True)
    assert not any(wire.queued[gateway] for wire in wires)
    world.machine.uptime_s += 1
    gateway.engine.step(lambda: None, followed=True)  # however many follow, time is up
    assert not gateway.node.store.dirty
    assert all(wire.queued[gateway] for wire in wires)


def test_a_crowd_hears_of_every_receipt(world):
    sources = [world.device(f"bus-{n}") for n in range(18)]
    for source in sources:
        source.send(b"x")
        world.connect(source, world.gateway)
    world.settle(), world.wait(1), world.settle()
    assert [len(source.node.index.notices.newest(99)) for source in sources] == [18] * 18
