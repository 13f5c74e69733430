"""Every delivered file's receipt gets back to its source, and then leaves the stick."""

import errno
import io
from collections import Counter

import pytest

from agent.carrier import metadata, pack
from agent.engine import reports
from agent.engine.gossip import notices
from agent.inbox import publishing
from agent.storage.index import reserve
from tests.carrier.rounds import (
    by_phone,
    by_relays,
    by_stick,
    carry,
    hand_in,
    new_stick,
    packs,
    take,
    used_bytes,
)
from tests.world import HOUR, World, content

DAY = 24 * HOUR


@pytest.fixture(autouse=True)
def none_go_unasked(monkeypatch):
    monkeypatch.setattr(notices, "_RECENT", 0)


@pytest.fixture
def unwritable(monkeypatch):
    """The names of the files that the inbox will not take."""
    names, place = set(), publishing.Folders.place

    def place_others(folders, move):
        if move.name in names:
            raise OSError(errno.EIO, "Input/output error")
        return place(folders, move)

    monkeypatch.setattr(publishing.Folders, "place", place_others)
    return names


def small_files(count):
    return {f"{number}.csv": content(100, number) for number in range(count)}


def waiting(station):
    return [r["name"] for r in reports.items(station.node.local) if r["state"] != "delivered"]


def notices_aboard(stick):
    data = b"".join(path.read_bytes() for path in packs(stick))
    records = (found.record for found in pack.Reader(io.BytesIO(data), Counter()).records())
    return sum(len(record.notices) for record in records if isinstance(record, pack.PackMetadata))


@pytest.mark.parametrize("a_round", [by_stick, by_phone, by_relays])
def test_one_stuck_file_holds_up_no_receipt_of_its_crate(world, stick, unwritable, a_round):
    camera = world.relay("camera")
    world.wait(30 * DAY)
    unwritable.add("7.csv")
    camera.send_several(small_files(40), deadline_s=DAY)
    assert camera.node.store.catalog.crates
    a_round(world, camera, stick)
    assert (len(world.delivered()), waiting(camera)) == (39, ["7.csv"])


@pytest.mark.parametrize("taker", ["pass-ann", "pass-bob"])
def test_a_return_pack_has_every_receipt_after_a_restart_whoever_takes_it(world, taker):
    camera, gateway = world.device("camera"), world.gateway
    camera.send_several(small_files(20))
    hand_in(gateway, take(camera))
    gateway.crash()
    take(gateway, carrier=taker)  # this download fails
    assert hand_in(camera, take(gateway, carrier=taker))["receipts"] == 20


def test_receipts_may_fill_a_return_pack_and_are_left_out_two_rounds_later(world):
    camera, gateway = world.device("camera"), world.gateway
    camera.send_several(small_files(30))
    hand_in(gateway, take(camera))
    assert hand_in(camera, first := take(gateway, 30_000))["receipts"] == 30
    for _ in range(2):
        camera.send(b"a fox")
        by_phone(world, camera, None)
    assert len(take(gateway)) < len(first) / 4


@pytest.mark.parametrize("a_round", [by_stick, by_phone])
def test_a_device_that_has_heard_that_all_arrived_asks_for_the_receipt(
    world, stick, unwritable, a_round
):
    camera, other = world.device("camera"), world.device("other")
    unwritable.add("file.bin")
    item = camera.send(data := content(9000), deadline_s=365 * DAY)
    for _ in range(3):
        a_round(world, camera, stick)
    assert camera.report(item)["arrived_bytes"] == len(data)
    unwritable.clear()
    world.wait(HOUR), world.settle()
    stick = new_stick(stick)
    for _ in range(2):  # these rounds pass the camera by, so nothing is owed to it any more
        other.send(b"a fox", "fox.jpg")
        a_round(world, other, stick)
    a_round(world, camera, stick)
    assert (camera.state(item), camera.report(item)["renewals"]) == ("delivered", 0)


def test_a_request_passes_other_devices_and_an_edge_that_is_cut_off(world, stick):
    camera, other, edge = world.device("camera"), world.device("other"), world.edge("edge")
    item = camera.send(content(9000), deadline_s=365 * DAY)
    with world.connect(camera, world.gateway) as wire:
        while camera.report(item)["arrived_bytes"] < 9000:
            wire.carry(camera), wire.carry(world.gateway)
    world.settle()
    assert carry(camera, stick)["left_bytes"] == 0
    for station in (other, edge, world.gateway, other, camera):
        carry(station, stick)
    assert camera.state(item) == "delivered"


def test_word_of_a_whole_file_comes_again_after_its_source_has_doubted_it(world, stick, unwritable):
    camera, other = world.device("camera"), world.device("other", outbox=stick.with_name("out"))
    unwritable.add("file.bin")
    item = camera.send(data := content(9000))
    by_stick(world, camera, stick)
    world.wait(60 * DAY)
    assert (camera.report(item)["renewals"], camera.report(item)["arrived_bytes"]) == (1, 0)
    for station in (camera, other, world.gateway, camera):
        carry(station, stick)
    assert camera.report(item)["arrived_bytes"] == len(data)


def test_the_notices_of_files_that_were_sent_down_leave_the_stick(world, stick):
    camera, counts = world.device("camera"), []
    for number in range(8):
        world.gateway.send(b"a plan", f"{number}.txt", to=[camera])
        carry(world.gateway, stick), carry(camera, stick)
        counts.append(notices_aboard(stick))
    assert (len(camera.received()), waiting(world.gateway)) == (8, ["7.txt"])
    assert counts[3] == counts[-1]


def test_receipts_for_a_dead_device_leave_the_stick_but_not_while_it_lies_at_the_gateway(
    world, stick
):
    dead, other = world.device("dead"), world.device("other")
    dead.send(b"a fox")
    for station in (dead, *[world.gateway] * 2 * metadata._ROUNDS):
        carry(station, stick)
    assert notices_aboard(stick) == 1
    for station in (other, world.gateway) * metadata._ROUNDS:
        carry(station, stick)
    assert notices_aboard(stick) == 0


def test_metadata_keeps_to_its_share_of_a_small_stick(world, stick, monkeypatch):
    monkeypatch.setattr(notices, "_RECENT", 256)
    camera = world.device("camera")
    for number in range(70):
        camera.send(b"reading", f"{number}")
    world.meet(camera, world.gateway)
    for station in (world.gateway, camera) * 5:
        carry(station, stick, 100_000)
    assert 15_000 < used_bytes(stick) < 26_000


@pytest.fixture
def on_a_card(rig, tmp_path, policies):
    """A world, a camera in it that has a small disk of its own, and that disk."""
    card = rig.disk(tmp_path / "card", 24)
    with World(tmp_path, policies, "adaptive") as world:
        world.root = card.path
        camera, world.root = world.relay("camera", min_free_bytes=0), tmp_path
        world.wait(30 * DAY)
        yield world, camera, card


@pytest.mark.parametrize("a_round", [by_stick, by_relays])
def test_a_card_with_no_free_block_takes_more_receipts_than_its_index_has_room_for(
    on_a_card, stick, a_round
):
    world, camera, card = on_a_card
    files = {"/".join(["x" * 100] * 8 + [name]): data for name, data in small_files(256).items()}
    camera.send_several(files, deadline_s=DAY)
    card.fill(), world.wait(1)
    a_round(world, camera, stick)
    assert (len(world.delivered()), camera.node.store.items) == (256, {})


def test_a_card_whose_index_has_no_free_page_empties_and_passes_on_the_others_receipts(
    on_a_card, stick
):
    world, camera, card = on_a_card
    other, db = world.device("other"), camera.node.index.db
    for station in (other, camera):
        station.send_several(small_files(20), deadline_s=DAY)
        carry(station, stick)
    carry(world.gateway, stick)
    card.fill(), world.wait(1)
    for number in range(reserve.free_pages_bytes(db) // 4096):
        with db:
            db.execute("INSERT INTO tags VALUES (?, zeroblob(4000))", (b"%d" % number,))
        if not reserve.free_pages_bytes(db):
            break
    for station in (camera, other):
        carry(station, stick)
        assert station.node.store.items == {}
