"""Files, or their receipts, that could get through and do not."""

import errno

import pytest

from agent.engine.gossip import notices
from agent.inbox import publishing
from agent.outbox import databases
from tests.carrier.rounds import carry, hand_in
from tests.faults.known import expected
from tests.faults.scenes import DAY, URGENT, make_sure, states, take_pack
from tests.outbox.test_databases import Writer, rows
from tests.world import HOUR, InlineSteps, content


@expected("locked database")
def test_a_busy_database_that_keeps_its_lock_arrives_sound(world, logger, monkeypatch):
    monkeypatch.setattr(databases, "_PATIENCE_S", 0.01)
    box = logger(outbox_settle_s=5.0)
    with Writer(box.path / "data.db", "DELETE") as writer:
        writer.add(10, before="PRAGMA locking_mode = EXCLUSIVE;")
        for _ in range(15):  # it never rests for as long as it takes to settle
            writer.add(10)
            box.look()
            world.wait(4)
        world.meet(box.station, world.gateway)
    counts = [rows(world.inbox / name) for name in world.delivered()]
    assert counts and all(count and count % 10 == 0 for count in counts), box.problems


@expected("receipts beside an unwritable file")
def test_each_delivered_file_gets_its_receipt_though_its_crate_is_stuck(world, monkeypatch):
    place = publishing.Folders.place

    def place_all_but_one(folders, move):
        if move.name == "0.csv":
            raise OSError(errno.EIO, "Input/output error")
        return place(folders, move)

    monkeypatch.setattr(publishing.Folders, "place", place_all_but_one)
    monkeypatch.setattr(notices, "_RECENT", 8)
    camera, ferry = world.device("camera"), world.relay("ferry")
    world.meet(camera, ferry)
    camera.send_several({f"{n}.csv": content(100, n) for n in range(40)}, deadline_s=DAY)
    for other in (camera, world.gateway) * 3 + (camera,):
        world.meet(ferry, other)
    make_sure(len(world.delivered()) == 39, "all files but one are in the inbox")
    assert [name for name, state in states(camera).items() if state != "delivered"] == ["0.csv"]


@expected("receipts after a restart")
def test_a_return_pack_has_every_receipt_though_the_gateway_restarted(world, monkeypatch):
    monkeypatch.setattr(notices, "_RECENT", 8)
    camera, gateway = world.device("camera"), world.gateway
    camera.send_several({f"{n}.csv": content(100, n) for n in range(20)})
    hand_in(gateway, take_pack(camera))
    make_sure(len(world.delivered()) == 20, "all files are in the inbox")
    gateway.crash()
    assert hand_in(camera, take_pack(gateway))["receipts"] == 20


@expected("sure of itself")
def test_a_file_goes_at_once_through_a_relay_that_is_at_a_gateway(world):
    camera, relay = world.device("camera"), world.device("relay")
    for _ in range(3):
        world.meet(camera, world.gateway)
        world.wait(600)
    with world.connect(relay, world.gateway), world.connect(camera, relay):
        world.settle()
        camera.send(b"SOS", "alarm", deadline_s=DAY, priority=URGENT)
        world.settle()
    assert world.delivered() == {"camera/alarm": b"SOS"}


@expected("urgent file on a lost stick")
def test_an_urgent_file_whose_stick_was_lost_goes_on_the_next_one(world, tmp_path, stick):
    camera = world.device("camera")
    camera.send(content(50_000), "poacher.jpg", deadline_s=30 * DAY, priority=URGENT)
    for number in range(15):
        camera.send(content(100_000, number), f"{number}.wav", deadline_s=30 * DAY)
    (lost := tmp_path / "lost").mkdir()
    carry(camera, lost, 1_000_000)
    make_sure(states(camera)["poacher.jpg"] == "carried", "the picture is on the lost stick")
    world.wait(7 * DAY)
    for station in (camera, world.gateway):
        carry(station, stick, 1_000_000)
    make_sure(world.delivered(), "the second stick brings files")
    assert "camera/poacher.jpg" in world.delivered()


def visit_by_stick(box, stick):
    """If the visit waits, the outbox is looked at meanwhile, as it is in a daemon."""

    def meanwhile(seconds):
        box.world.wait(seconds)
        box.look()

    box.station.steps = InlineSteps(box.station.engine, meanwhile)
    make_sure(not carry(box.station, stick)["problem"], "the visit ends well")
    carry(box.world.gateway, stick)


def visit_by_link(box, _):
    with box.world.connect(box.station, box.world.gateway):
        for _ in range(30):
            box.world.wait(1)
            box.look()
            box.world.settle()


@expected("visit just after waking")
def test_a_stick_that_is_in_when_the_device_wakes_takes_the_files_that_wait(world, logger, stick):
    box = logger(outbox_settle_s=5.0)
    box.add("yesterday.jpg", b"a fox")
    world.wait(DAY)
    box.restart()
    box.look()
    visit_by_stick(box, stick)
    assert world.delivered() == {"logger/yesterday.jpg": b"a fox"}


@expected("line just before a visit")
@pytest.mark.parametrize("visit", [visit_by_stick, visit_by_link])
def test_a_visit_takes_the_newest_lines_of_a_log(world, logger, stick, visit):
    box = logger(outbox_follow=("*.log",), outbox_follow_interval_s=300.0)
    box.add("river.log", b"first\n")
    make_sure(box.look(), "the first line is queued")
    world.wait(60)
    box.add("river.log", b"second\n")
    box.look()
    visit(box, stick)
    make_sure(world.delivered(), "the visit brings the log")
    assert world.delivered() == {"logger/river.log": b"first\nsecond\n"}


@expected("packs repeat after a bench test")
def test_packs_taken_in_a_row_add_up_after_a_quick_round_on_the_bench(world):
    camera, gateway = world.device("camera"), world.gateway
    camera.send(b"trial", "trial")
    hand_in(gateway, take_pack(camera))
    world.wait(10)
    hand_in(camera, take_pack(gateway))
    make_sure(states(camera) == {"trial": "delivered"}, "the round on the bench is complete")
    world.wait(HOUR)
    for number in range(20):
        camera.send(content(40_000, number), f"{number}.jpg", deadline_s=DAY)
    packs = []
    for _ in range(3):  # each has room for seven files
        packs.append(take_pack(camera, 310_000))
        world.wait(75)
    for pack in packs:
        hand_in(gateway, pack)
    assert sum(name.endswith(".jpg") for name in world.delivered()) == 20


@expected("log behind lines that are gone")
def test_new_lines_do_not_wait_for_old_ones_that_were_deleted_from_a_full_card(world):
    settings = {"outbox_follow": ("*.log",), "outbox_follow_interval_s": 0.0}
    device = world.device("logger", outbox=world.root / "out", min_free_bytes=10**15, **settings)
    outbox, path = device.parts.outbox(device.config.outbox), device.config.outbox / "a.log"
    for line in (b"an old line\n", b"new\n"):
        path.unlink(missing_ok=True), path.write_bytes(line)
        outbox.work(device.steps)
    make_sure(len(device.node.store.items) == 2, "each line is queued, with no copy")
    for _ in range(3):
        world.meet(device, world.gateway), world.wait(DAY), outbox.work(device.steps)
    assert list(world.delivered().values()) == [b"new\n"]
