"""Items crossing contacts, between real engines."""

import dataclasses

import pytest

from agent.protocol.messages import Piece
from tests.world import HOUR, content, single_copy


def test_direct_delivery_brings_a_receipt_and_frees_the_source(world):
    source, data = world.device("source"), content(300_000)
    item = source.send(data)
    assert source.state(item) == "queued"
    world.meet(source, world.gateway)
    assert world.delivered() == {"source/file.bin": data}
    assert source.report(item)["carriers"] == {"source": 300_000}
    assert source.state(item) == "delivered"
    assert not list(source.folder.payload.iterdir())
    assert not list(world.gateway.folder.payload.iterdir())


@pytest.mark.parametrize("size_bytes", [0, 1, 4079, 4080, 4081, 8160])
def test_sizes_at_the_edges_of_a_piece(world, size_bytes):
    source = world.device("source")
    source.send(content(size_bytes))
    world.meet(source, world.gateway)
    assert world.delivered() == {"source/file.bin": content(size_bytes)}


def test_a_relay_carries_the_item_there_and_the_receipt_back(world):
    source, relay, data = world.device("source"), world.relay("relay"), content(200_000)
    item = source.send(data)
    world.meet(source, relay)
    assert source.state(item) == "carried"
    assert relay.carried_bytes == source.item(item).held_bytes > len(data)
    world.meet(relay, world.gateway)
    assert world.delivered() == {"source/file.bin": data}
    assert (relay.carried_bytes, source.state(item)) == (0, "carried")
    world.meet(source, relay)
    assert source.state(item) == "delivered"


@single_copy
def test_a_peer_with_no_path_to_a_gateway_gets_nothing(world):
    source, stranger = world.device("source"), world.device("stranger")
    source.send(content(50_000))
    world.meet(source, stranger)
    assert stranger.carried_bytes == 0


@single_copy
def test_two_hop_statistics_lead_through_two_relays(world):
    source, first, last = world.device("source"), world.device("first"), world.relay("last")
    world.meet(first, last)
    source.send(content(50_000))
    for pair in ((source, first), (first, last), (last, world.gateway)):
        world.meet(*pair)
    assert world.delivered() == {"source/file.bin": content(50_000)}
    assert first.carried_bytes == 0


def test_a_transfer_resumes_without_sending_anything_twice(world):
    source, data = world.device("source"), content(1_000_000)
    item = source.send(data)
    moved_bytes = contacts = 0
    while source.state(item) != "delivered":
        moved_bytes += world.meet(source, world.gateway, most_bytes=150_000).moved_bytes
        source.crash()
        world.gateway.crash()
        contacts += 1
    assert world.delivered() == {"source/file.bin": data}
    assert contacts >= 7
    assert moved_bytes < 1.1 * len(data)


def test_the_source_sends_only_what_the_gateway_lacks(world):
    source, relay, data = world.device("source"), world.relay("relay"), content(400_000)
    item = source.send(data)
    world.meet(source, relay, most_bytes=200_000)
    world.meet(relay, world.gateway)
    world.meet(source, world.gateway)
    carriers = source.report(item)["carriers"]
    assert carriers["relay"] > 150_000
    assert sum(carriers.values()) == pytest.approx(len(data), abs=2)


def test_the_source_delivers_what_a_lost_relay_took(world):
    source, relay = world.device("source"), world.relay("relay")
    item = source.send(content(100_000))
    world.meet(source, relay)
    assert source.item(item).load.size_bytes == 0
    world.meet(source, world.gateway)
    assert source.state(item) == "delivered"


def test_a_receipt_spreads_through_bystanders_and_frees_a_relay(world):
    source, relay, bystander = world.device("source"), world.relay("relay"), world.device("other")
    source.send(content(100_000))
    world.meet(source, relay)
    world.meet(source, world.gateway)
    world.meet(bystander, world.gateway)
    assert relay.carried_bytes > 0
    world.meet(bystander, relay)
    assert relay.carried_bytes == 0
    assert not list(relay.folder.payload.iterdir())


@pytest.mark.slow
def test_an_old_receipt_reaches_a_holder_however_many_came_after(world):
    source, relay, busy = world.device("source"), world.relay("relay"), world.device("busy")
    item = source.send(b"old")
    world.meet(source, relay)
    world.meet(relay, world.gateway)
    for _ in range(300):
        busy.send(b"new")
    world.meet(busy, world.gateway)
    world.meet(relay, world.gateway)
    world.meet(source, relay)
    assert source.state(item) == "delivered"
    assert len(world.delivered()) == 301


def test_the_earliest_deadline_goes_first(world):
    source, relay = world.device("source"), world.relay("relay")
    slow, urgent, middle = (source.send(content(200_000), deadline_s=h * HOUR) for h in (9, 1, 5))
    world.meet(source, relay, most_bytes=330_000)
    assert relay.item(urgent).pieces.held == relay.item(urgent).layout.everything
    assert 0 < relay.item(middle).held_bytes < 200_000
    assert source.state(slow) == "queued"


def test_an_urgent_item_overtakes_one_under_way(world):
    source = world.device("source")
    bulky = source.send(content(8_000_000), "bulky", deadline_s=9 * HOUR)
    with world.connect(source, world.gateway):
        world.settle(most_bytes=100_000)
        source.send(b"help", "urgent")
        world.settle(most_bytes=2_000_000)
    assert world.delivered() == {"source/urgent": b"help"}
    assert source.state(bulky) == "carried"


@single_copy
def test_a_peer_at_the_gateway_passes_data_straight_through(world):
    source, relay = world.device("source"), world.device("relay", relay_quota_bytes=100_000)
    lost, data = world.relay("lost"), content(500_000)
    item = source.send(data)
    world.meet(source, lost, most_bytes=100_000)
    with world.connect(source, relay):
        world.settle()
        assert relay.carried_bytes == 0
        with world.connect(relay, world.gateway):
            for _ in range(10):  # the relay has room for a fifth at a time
                world.settle()
                world.wait(0.5)
            assert source.state(item) == "delivered"
    assert source.report(item)["carriers"] == {"relay": len(data)}


@single_copy
def test_pieces_on_offer_to_a_silent_peer_go_to_the_next(world):
    source, gone, here = world.device("source"), world.relay("gone"), world.relay("here")
    item = source.send(content(400_000))
    silent = world.connect(source, gone)
    world.settle(most_bytes=50_000)
    with world.connect(source, here) as wire:
        while wire.carry(source) + wire.carry(here):
            pass
        assert here.carried_bytes == 0
        silent.cut()
        world.settle()
    assert (
        gone.item(item).pieces.held | here.item(item).pieces.held == source.item(item).pieces.held
    )


def test_individual_gives_nothing_away_but_still_carries(world):
    loner, source = world.relay("loner", policy="individual"), world.device("source")
    relay = world.relay("relay")
    loner.send(content(50_000))
    source.send(content(60_000))
    world.meet(loner, source)
    with world.connect(relay, world.gateway), world.connect(loner, relay):
        world.settle()
    assert world.delivered() == {}
    world.meet(loner, world.gateway)
    assert sorted(world.delivered()) == ["loner/file.bin", "source/file.bin"]


@single_copy
def test_a_relay_does_not_hand_back_to_the_previous_holder(world):
    source, first, second = world.device("source"), world.relay("first"), world.relay("second")
    item = source.send(content(50_000))
    world.meet(source, first)
    for _ in range(10):
        world.meet(second, world.gateway)
    world.meet(first, second)
    assert (first.carried_bytes, second.item(item).pieces.held) == (
        0,
        source.item(item).pieces.held,
    )
    for _ in range(40):
        world.meet(first, world.gateway)
    world.meet(first, second)
    assert first.carried_bytes == 0


def test_a_full_relay_takes_what_fits_and_recovers(world):
    source, relay = world.device("source"), world.relay("relay", relay_quota_bytes=100_000)
    item = source.send(content(150_000))
    world.meet(source, relay)
    assert 90_000 < relay.carried_bytes <= 100_000
    for pair in ((relay, world.gateway), (source, relay), (relay, world.gateway), (source, relay)):
        world.meet(*pair)
    assert source.state(item) == "delivered"


def test_a_piece_damaged_on_a_relays_disk_is_dropped_and_counted(world):
    source, relay, data = world.device("source"), world.relay("relay"), content(50_000)
    item = source.send(data)
    world.meet(source, relay)
    with relay.node.store.payloads.path(item).open("r+b") as file:
        file.seek(5000)
        file.write(b"rot")
    world.meet(relay, world.gateway)
    assert (relay.carried_bytes, relay.node.local.tallies.dropped) == (0, {"damaged": 1})
    assert world.delivered() == {}
    world.meet(source, world.gateway)
    assert world.delivered() == {"source/file.bin": data}


def test_a_false_complaint_deletes_nothing(world):
    source, relay = world.device("source"), world.relay("relay")
    item = source.send(content(50_000))
    world.meet(source, relay)
    with world.connect(relay, world.gateway) as wire:
        wire.tamper = lambda m: (
            dataclasses.replace(m, signature=bytes(64)) if isinstance(m, Piece) else m
        )
        world.settle()
    assert relay.item(item).pieces.held == source.item(item).pieces.held


def test_statistics_survive_a_restart(world):
    source, relay = world.device("source"), world.relay("relay")
    for _ in range(3):
        world.meet(source, relay)
    before = source.node.status().summary.paths()
    source.crash()
    assert source.node.statistics.neighbourhood.peers["relay"].history.contacts == 3
    assert source.node.status().summary.paths() == before != {}


@pytest.mark.slow
def test_receipts_return_along_a_chain_however_many_there_are(world):
    source, first, last = world.device("source"), world.device("first"), world.relay("last")
    world.meet(first, last)
    items = [source.send(b"x", f"file-{n}") for n in range(300)]
    chain = [(source, first), (first, last), (last, world.gateway)]
    for pair in chain + chain[::-1]:
        world.meet(*pair)
    assert {source.state(item) for item in items} == {"delivered"}


@pytest.mark.slow
def test_any_peer_fetches_an_old_receipt_for_a_source_that_lacks_it(world):
    source, lost, busy = world.device("source"), world.relay("lost"), world.device("busy")
    item = source.send(b"old")
    world.meet(source, lost)
    world.meet(lost, world.gateway)
    for n in range(300):
        busy.send(b"new", f"file-{n}")
    world.meet(busy, world.gateway)
    world.wait(2 * HOUR)
    other = world.relay("other")
    world.meet(source, other)
    assert source.state(item) == "late"
    world.meet(other, world.gateway)
    world.meet(source, other)
    assert source.state(item) == "delivered"


def test_a_full_relay_at_a_full_gateway_is_not_pestered(world):
    world.gateway.config = dataclasses.replace(world.gateway.config, quota_bytes=1000)
    world.gateway.crash()
    source, relay = world.device("source"), world.device("relay", relay_quota_bytes=100_000)
    item = source.send(content(300_000))
    with world.connect(relay, world.gateway), world.connect(source, relay) as wire:
        for _ in range(200):
            world.settle()
            world.wait(0.25)
    assert source.item(item).routing.takers == {"relay": relay.carried_bytes}
    assert wire.moved_bytes < 125_000
