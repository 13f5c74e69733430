"""The erasure code on the live path, between real engines."""

import os
import tempfile
import tracemalloc

import pytest

from agent.engine.contact import repairs
from agent.protocol import stripes
from agent.protocol.pieces import PieceSet
from agent.storage import crate_format, erasure
from tests.world import adaptive, content

pytestmark = adaptive


@pytest.mark.parametrize("size_bytes", [0, 1, 4080, 4081, 64 * 4080, 64 * 4080 + 1, 1_300_001])
def test_repair_symbols_alone_rebuild_the_item(world, size_bytes):
    source, lost, relay = world.device("source"), world.relay("lost"), world.relay("relay")
    item = source.send(data := content(size_bytes))
    world.meet(source, lost)
    world.meet(source, relay)
    assert not relay.item(item).pieces.held & source.item(item).pieces.held
    relay.crash()
    world.meet(relay, world.gateway)
    assert world.delivered() == {"source/file.bin": data}
    assert world.gateway.report(item)["carriers"].get("relay", 0) == size_bytes


@pytest.mark.parametrize("compressed", [False, True])
def test_decoded_pieces_and_the_file_never_take_more_room_than_the_file(
    world, monkeypatch, compressed
):
    source, lost, relay = world.device("source"), world.relay("lost"), world.relay("relay")
    if compressed:
        world.meet(source, world.gateway)
    data = b"".join(content(3000, number) + bytes(1000) for number in range(500))
    source.send_several({"sound.wav": data})
    world.meet(source, lost), world.meet(source, relay)
    (item,) = relay.node.store.items.values()
    assert not item.pieces.held & item.layout.everything
    assert (item.layout.size_bytes < len(data)) == compressed
    spools, used_bytes, make = [], [], tempfile.TemporaryFile
    monkeypatch.setattr(crate_format, "MOST_BYTES", 0)  # so that they wait on the disk
    monkeypatch.setattr(
        tempfile, "TemporaryFile", lambda **where: spools.append(make(**where)) or spools[-1]
    )

    def measure():
        if spools and not spools[-1].closed:
            staged = world.inbox.glob(f".incoming/*/{item.id.hex()}")
            sizes = os.fstat(spools[-1].fileno()).st_size, *(p.stat().st_size for p in staged)
            used_bytes.append(sum(sizes))

    world.gateway.steps.check_running = measure
    world.meet(relay, world.gateway)
    assert world.delivered() == {"source/sound.wav": data}
    assert 0.7 * len(data) < max(used_bytes) < 1.02 * len(data)


@pytest.mark.parametrize("vanishes", range(3))
def test_any_two_of_three_relays_are_enough(world, vanishes):
    source, relays = world.device("source"), [world.relay(f"r{n}") for n in range(3)]
    item = source.send(data := content(1_000_000))
    for relay in relays:
        world.meet(source, relay, most_bytes=580_000)
        counts = list(
            map(len, stripes.by_stripe(relay.item(item).layout, relay.item(item).pieces.held))
        )
        assert len(counts) > 1 and max(counts) - min(counts) <= 1
        assert not relay.item(item).is_whole
    del relays[vanishes]
    for relay in relays:
        world.meet(relay, world.gateway)
    assert world.delivered() == {"source/file.bin": data}


def test_what_the_source_brings_adds_to_what_a_relay_brings_later(world):
    source, relay = world.device("source"), world.relay("relay")
    source.send(data := content(1_000_000))
    world.meet(source, relay, most_bytes=580_000)
    world.meet(source, world.gateway, most_bytes=580_000)
    assert world.delivered() == {}
    assert world.meet(relay, world.gateway).moved_bytes < 500_000
    assert world.delivered() == {"source/file.bin": data}


def test_plain_pieces_cost_no_coding(world, monkeypatch):
    monkeypatch.delattr(erasure, "encode")
    monkeypatch.delattr(erasure, "decode")
    source, relay = world.device("source"), world.relay("relay")
    source.send(content(700_000), "relayed")
    world.meet(source, relay)
    world.meet(relay, world.gateway)
    source.send(content(700_000), "direct")
    world.meet(source, world.gateway)
    assert sorted(world.delivered()) == ["source/direct", "source/relayed"]


def test_the_gateway_stores_no_more_than_rebuilds_the_item(world):
    source, relays = world.device("source"), [world.relay(f"r{n}") for n in range(3)]
    item = source.send(content(1_000_000))
    for relay in relays:
        world.meet(source, relay)
    wires = [world.connect(relay, world.gateway) for relay in relays]
    while sum(wire.carry(end, 30_000) for wire in wires for end in wire.ends):
        pass
    there = world.gateway.item(item)
    assert (len(there.routing.givers), len(there.pieces.held), there.is_whole) == (
        3,
        there.layout.pieces,
        True,
    )


def test_damage_on_the_sources_disk_never_goes_into_a_repair_symbol(world):
    source, lost, relay = world.device("source"), world.relay("lost"), world.relay("relay")
    item = source.send(content(100_000))
    world.meet(source, lost)
    with source.node.store.payloads.path(item).open("r+b") as file:
        file.seek(5000)
        file.write(b"rot")
    world.meet(source, relay)
    assert relay.item(item).pieces.held <= source.item(item).pieces.held
    assert "damaged" in source.report(item)["problem"]


def test_a_repair_symbol_damaged_at_the_gateway_is_replaced(world):
    source, lost, relay = world.device("source"), world.relay("lost"), world.relay("relay")
    item = source.send(data := content(100_000))
    world.meet(source, lost)
    world.meet(source, relay, most_bytes=60_000)
    world.meet(relay, world.gateway)
    with world.gateway.node.store.payloads.open(there := world.gateway.item(item)) as file:
        file.write(there.pieces.held.lowest(), bytes(64), b"rot")
    for _ in range(2):
        world.meet(source, world.gateway)
    assert world.gateway.node.local.tallies.dropped == {"damaged": 1}
    assert world.delivered() == {"source/file.bin": data}


@pytest.mark.slow
def test_repair_symbols_of_a_large_item_take_bounded_memory_and_stay_near_level(world, monkeypatch):
    monkeypatch.setattr(repairs, "_READY_BYTES", 1 << 20)
    source = world.device("source")
    item = source.item(source.send(content(40_000_000)))
    layout, maker = item.layout, repairs.Repairs(source.identity)
    wanted = whole = stripes.useful(layout, layout.symbols - layout.everything, item.pieces.arrived)
    tracemalloc.start()
    with source.node.store.payloads.open(item) as file:
        for _ in range(200):
            wanted -= PieceSet.of([maker.take(item, file, wanted)[0]])
            counts = list(map(len, stripes.by_stripe(layout, whole - wanted)))
            assert max(counts) - min(counts) <= 4
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak_bytes < 7_000_000
