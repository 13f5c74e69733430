"""A card that takes no more writes: what is on it leaves, and the gateway is told why."""

import contextlib
import errno
import os
import random
import subprocess
from pathlib import Path

import pytest

from agent.base.errors import PackmuleError
from agent.host import spare_socket
from tests.carrier.rounds import carry, hand_in, take
from tests.daemons import Daemons, succeed
from tests.outbox.conftest import Logger
from tests.rig import Rig
from tests.world import content

FILES = {f"{number}.jpg": content(50_000, number) for number in range(3)}
ARRIVED = {f"camera/{name}": data for name, data in FILES.items()}


@pytest.fixture
def usual_policy():
    return "adaptive"


@pytest.fixture
def read_only(monkeypatch):
    """Within this, the station's files do not open for writing, and must not change."""

    @contextlib.contextmanager
    def lock(station):
        top, real_open = station.folder.path, os.open

        def refusing(path, flags, *more, **options):
            if flags & os.O_ACCMODE != os.O_RDONLY and Path(os.fsdecode(path)).is_relative_to(top):
                raise OSError(errno.EROFS, os.strerror(errno.EROFS))
            return real_open(path, flags, *more, **options)

        def stored():
            return {path: path.read_bytes() for path in station.folder.payload.iterdir()}

        before = stored()
        station.node.index.db.execute("PRAGMA query_only = ON")
        with monkeypatch.context() as patch:
            patch.setattr(os, "open", refusing)
            station.world.machine.uptime_s += 1
            yield
            assert stored() == before

    return lock


@pytest.fixture
def camera(world):
    camera = world.relay("camera")
    for name, data in FILES.items():
        camera.send(data, name)
    return camera


def seen(world, name="camera"):
    return world.gateway.fleet.devices([name])[0]


def kinds(world, name="camera"):
    return [problem["kind"] for problem in seen(world, name)["problems"]]


@pytest.mark.parametrize("restarts", [False, True])
@pytest.mark.parametrize("way", ["link", "stick"])
def test_one_visit_takes_the_files_and_the_cause(world, camera, read_only, way, restarts):
    with read_only(camera):
        if restarts:
            camera.crash()
        if way == "link":
            with world.connect(camera, world.gateway) as wire:
                world.settle()
                assert not wire.broken
        else:
            (stick := world.root / "stick").mkdir()
            for station in (camera, world.gateway):
                carry(station, stick)
    assert world.delivered() == ARRIVED
    (problem,) = seen(world)["problems"]
    assert "read-only (Read-only file system)" in problem["cause"]


def test_an_index_that_alone_takes_no_writes_ends_only_a_few_sessions(world, camera):
    camera.node.index.db.execute("PRAGMA query_only = ON")
    for _ in range(2):
        with pytest.raises(PackmuleError):
            camera.do(camera.node.index.facts.set, "fact", 1)
    with world.connect(camera, world.gateway):
        world.settle()
    assert (world.delivered(), kinds(world)) == (ARRIVED, ["card"])


def test_a_file_that_was_not_yet_queued_leaves_from_the_outbox(world, read_only):
    (box := Logger(world, outbox_delete=False)).add("owl.wav", b"an owl")
    with read_only(box.station):
        box.restart()
        assert box.deliver() == {"owl.wav": b"an owl"}


@pytest.mark.parametrize("was_queued", [False, True])
def test_small_carriers_add_up_though_each_restart_forgets_them(world, read_only, was_queued):
    random.seed(1)
    box = Logger(world, outbox_delete=False)
    files = {f"{number}.wav": content(100_000, number) for number in range(4)}
    for name, data in files.items():
        box.add(name, data)
    if was_queued:
        box.look()
    with read_only(box.station):
        for _ in range(20):
            box.restart(), box.look()
            hand_in(world.gateway, take(box.station, 250_000))
    assert files.items() <= box.delivered.items()


def test_a_damaged_index_is_read_as_far_as_it_goes(world, camera, read_only):
    with read_only(camera):
        camera.node.store.close()
        with camera.folder.index.open("r+b") as file:
            file.write(bytes(4096))
        camera.start()
        world.meet(camera, world.gateway)
    assert world.delivered() == ARRIVED


def test_it_promises_nothing_that_a_power_cut_would_undo(world, camera, read_only):
    gateway, neighbour = world.gateway, world.device("neighbour")
    gateway.do(gateway.fleet.configure, ["camera"], {"deadline": "3d"})
    with read_only(camera):
        for command in (camera.commands.cancel, camera.commands.retry):
            with pytest.raises(PackmuleError, match="read-only"):
                camera.do(command, "0.jpg")
        with pytest.raises(PackmuleError, match="read-only"):
            camera.send(b"more")
        item = neighbour.send(b"a fox", "fox.jpg")
        world.meet(camera, neighbour)
        assert neighbour.state(item) == "queued"
        for _ in range(2):
            world.meet(camera, gateway)
        assert [change["state"] for change in seen(world)["changes"]] == ["pending"]
    with read_only(gateway), pytest.raises(PackmuleError, match="read-only"):
        gateway.do(gateway.fleet.configure, ["camera"], {"deadline": "4d"})


@pytest.mark.parametrize("restarts", [False, True])
def test_a_card_that_recovers_is_used_again(world, camera, read_only, restarts):
    with read_only(camera):
        for _ in range(4):  # each start forgets the serials of its reports
            camera.crash()
            world.meet(camera, world.gateway)
    if restarts:
        camera.crash()
    world.wait(60)
    camera.send(b"new", "new.jpg")
    camera.crash()
    for _ in range(2):
        world.meet(camera, world.gateway)
    assert world.delivered() == ARRIVED | {"camera/new.jpg": b"new"}
    assert (kinds(world), list(camera.folder.payload.iterdir())) == ([], [])


def test_what_it_learned_meanwhile_is_written_back(world, camera, read_only):
    with read_only(camera):
        world.meet(camera, world.gateway)
    world.wait(60)
    camera.crash()
    assert (camera.node.store.items, list(camera.folder.payload.iterdir())) == ({}, [])


def test_a_daemon_starts_on_a_read_only_disk_and_serves_commands(tmp_path):
    with Rig() as rig, Daemons(tmp_path) as daemons:
        card = rig.disk(tmp_path / "camera", 100).path
        card.chmod(0o750)
        rig.callback(spare_socket.remove, card)
        gateway, camera = daemons.gateway.launch(), daemons.device("camera").start()
        camera.send("fox.jpg", b"a fox")
        camera.kill()  # so the item is still in the index's log
        subprocess.run(["mount", "-o", "remount,ro", card], check=True)
        camera.start()
        gateway.wait_until_up()
        (stick := tmp_path / "stick").mkdir()
        for daemon in (camera, gateway):
            succeed("carry", stick, *daemon.state)
        assert (daemons.inbox / "camera/fox.jpg").read_bytes() == b"a fox"
        (device,) = gateway.ask("fleet")["devices"]
        assert [problem["kind"] for problem in device["problems"]] == ["card"]
        assert (camera.stop(), spare_socket.find(card)) == (0, None)
