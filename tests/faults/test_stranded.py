"""Files, or their receipts, that could get through and do not."""

import errno

from agent.engine.gossip import notices
from agent.inbox import publishing
from tests.carrier.rounds import carry, hand_in
from tests.faults.scenes import DAY, URGENT, make_sure, states, take_pack
from tests.world import HOUR, content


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


def test_a_return_pack_has_every_receipt_though_the_gateway_restarted(world, monkeypatch):
    monkeypatch.setattr(notices, "_RECENT", 8)
    camera, gateway = world.device("camera"), world.gateway
    camera.send_several({f"{n}.csv": content(100, n) for n in range(20)})
    hand_in(gateway, take_pack(camera))
    make_sure(len(world.delivered()) == 20, "all files are in the inbox")
    gateway.crash()
    assert hand_in(camera, take_pack(gateway))["receipts"] == 20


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
