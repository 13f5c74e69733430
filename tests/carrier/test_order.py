"""What goes on a carrier first, when not everything fits."""

import os

import pytest

from agent.routing.terms import PRIORITIES
from tests.carrier.rounds import by_phone, carry, hand_in, new_stick, take
from tests.world import HOUR, World, content

DAY = 24 * HOUR
URGENT, LOW = PRIORITIES["urgent"], PRIORITIES["low"]
ROOM = 110_000  # for five of the files below


def queue(camera, count, ending=".wav", **terms):
    for number in range(count):
        camera.send(
            content(19_000, number), f"{number}{ending}", **{"deadline_s": 30 * DAY} | terms
        )


def by_new_stick(camera, stick):
    carry(camera, path := new_stick(stick), 2 * ROOM + 70_000)
    return lambda gateway: carry(gateway, path)


def by_pack(camera, _):
    pack = take(camera, ROOM)
    return lambda gateway: hand_in(gateway, pack)


@pytest.mark.parametrize("load", [by_new_stick, by_pack])
@pytest.mark.parametrize("deadline_s", [HOUR, 365 * DAY], ids=["late", "on time"])
def test_an_urgent_file_goes_first_again_after_its_carriers_were_lost(
    world, stick, load, deadline_s
):
    camera = world.device("camera")
    camera.send(content(60_000), "poacher.jpg", deadline_s=deadline_s, priority=URGENT)
    queue(camera, 20, deadline_s=365 * DAY)
    for _ in range(2):
        load(camera, stick)
        world.wait(7 * DAY)
    load(camera, stick)(world.gateway)
    assert "camera/poacher.jpg" in world.delivered()


@pytest.mark.parametrize("load", [by_new_stick, by_pack])
def test_what_has_not_left_goes_first_though_a_bench_test_makes_receipts_overdue(
    world, stick, load
):
    camera = world.device("camera")
    camera.send(b"trial", "trial")
    by_phone(world, camera, None)
    queue(camera, 15)
    loads = []
    for _ in range(4):
        loads.append(load(camera, stick))
        world.wait(75), camera.crash()
    for unload in loads:
        unload(world.gateway)
    assert len(world.delivered()) == 16


def test_packs_that_are_taken_in_a_row_do_not_repeat_the_urgent_files(world):
    camera = world.device("camera")
    queue(camera, 5, ".jpg", priority=URGENT), queue(camera, 5)
    for pack in [take(camera, ROOM) for _ in range(2)]:
        hand_in(world.gateway, pack)
    assert len(world.delivered()) == 10


def test_urgent_files_of_which_no_word_comes_back_do_not_keep_the_rest_off_for_ever(world):
    camera = world.device("camera")
    queue(camera, 6, ".jpg", priority=URGENT), queue(camera, 5, priority=LOW)
    for _ in range(12):
        hand_in(world.gateway, take(camera, ROOM))
        world.wait(7 * DAY)
    assert len(world.delivered()) == 11


@pytest.mark.parametrize("first_round", ["shared", "alone"])
def test_a_fleet_with_a_backlog_leaves_another_its_part_of_the_stick(
    world, policies, stick, monkeypatch, first_round
):
    def usage(_):
        used_bytes = sum(path.stat().st_size for path in stick.rglob("*.mule"))
        return os.statvfs_result((1, 1, 600_000, *[600_000 - used_bytes] * 2, *[0] * 5))

    monkeypatch.setattr(os, "fstatvfs", usage)
    (world.root / "other").mkdir()
    with World(world.root / "other", policies, "adaptive") as other:
        cameras, gauge = [world.device(f"camera-{n}") for n in range(3)], other.device("gauge")
        for camera in cameras:
            camera.send(content(500_000), deadline_s=30 * DAY)
        gauge.send(content(80_000), "level.csv", deadline_s=30 * DAY)
        before = [other.gateway] if first_round == "shared" else [*cameras, gauge, world.gateway]
        for station in (*before, *cameras, gauge, other.gateway):
            carry(station, stick)
        assert list(other.delivered()) == ["gauge/level.csv"]
        assert carry(world.gateway, stick)["taken_bytes"] > 150_000
