"""Work that is done twice or undone, and files that cannot be told apart."""

import os

import pytest

from agent.host import disk
from tests.carrier.rounds import carry, hand_in
from tests.faults.known import expected
from tests.faults.scenes import DAY, make_sure, take_pack
from tests.outbox.test_databases import Writer, rows
from tests.world import content


@expected("card an hour off")
def test_only_new_files_go_from_a_card_that_is_remounted_an_hour_off(logger, monkeypatch):
    # On exFAT a file's time of birth moves with its other times.
    monkeypatch.setattr(disk, "birth", lambda fd: f"{os.fstat(fd).st_mtime:.9f}")
    box = logger()
    old = [box.add(f"{number}.jpg", content(1000, number)) for number in range(3)]
    make_sure(len(box.deliver()) == 3, "the card's files arrive")
    for path in old:
        os.utime(path, ns=(path.stat().st_mtime_ns + 3600 * 10**9,) * 2)
    box.add("new.jpg", b"a fox")
    box.restart()
    assert sorted(box.deliver()) == ["0.jpg", "1.jpg", "2.jpg", "new.jpg"]


@pytest.mark.parametrize("visitor", ["relay", "stick"])
def test_crates_stay_when_a_visitor_knows_nothing_of_the_gateway(world, stick, visitor):
    camera = world.device("camera")
    camera.send_several({f"{n}.csv": content(100, n) for n in range(200)}, deadline_s=DAY)
    world.wait(1)
    make_sure(crates := set(camera.node.store.catalog.crates), "some files are in crates")
    if visitor == "relay":
        world.meet(camera, world.device("relay"))
    else:
        carry(camera, stick)
    assert set(camera.node.store.catalog.crates) >= crates


@expected("snapshots named by arrival")
def test_the_newest_snapshot_can_be_told_by_its_name_however_they_arrive(world):
    """Two devices send the same two snapshots, and those of the second arrive in reverse."""
    by_name = []
    for name, order in (("first", list), ("second", reversed)):
        device = world.device(name, outbox=world.root / f"{name}-out", outbox_settle_s=0.0)
        outbox, packs = device.parts.outbox(device.config.outbox), []
        with Writer(device.config.outbox / "birds.db", "WAL") as writer:
            for count in (100, 1):
                writer.add(count)
                outbox.work(device.steps)
                packs.append(take_pack(device, 140_000))  # it has room for one whole snapshot
                world.wait(600)
        for pack in order(packs):
            hand_in(world.gateway, pack)
        by_name.append([rows(path) for path in sorted((world.inbox / name).iterdir())])
        make_sure(101 in by_name[-1], "the newest snapshot arrives")
    # The names may put the newest first or last, as long as they always do.
    assert any(all(counts[end] == 101 for counts in by_name) for end in (0, -1)), by_name
