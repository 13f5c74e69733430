"""Files that are stranded by a real disk, file system or network."""

import dataclasses
import shutil
import subprocess

from agent.emulation.netns import Wire
from tests.carrier.rounds import carry
from tests.daemons import eventually
from tests.faults.scenes import DAY, make_sure, status
from tests.world import World, content

MB = 10**6


def test_a_file_crosses_a_link_that_silently_drops_large_packets(rig, daemons):
    wire = Wire("air", *rig.hosts(2), "10.77.1")
    for end in wire.ends:  # or the filter would see many segments as one packet
        end.run("ip link set air gso_max_segs 1")
    wire.set_loss(100, "meta length > 1400")
    wire.set_state(up=True)
    gateway, bus = daemons.gateway, daemons.device("bus")
    for daemon in (gateway, bus):
        daemon.folder.config.write_text("discovery = false\nheartbeat = 0.1\ntimeout = 0.5")
    gateway.launch("--listen", "10.77.1.1:7000", namespace=wire.ends[0])
    bus.start("--peer", "10.77.1.1:7000", namespace=wire.ends[1])
    eventually(lambda: bus.sees("gateway"))
    bus.send("survey.zip", content(200_000))
    arrived, before = (daemons.inbox / "bus/survey.zip").exists, bus.log.count("parted from")
    eventually(lambda: arrived() or bus.log.count("parted from") >= before + 5)
    assert arrived(), "five contacts did not bring it"


def test_a_compressed_file_that_the_gateway_has_admitted_is_delivered(rig, tmp_path, policies):
    """The disk has room for the pieces and the file, but not for the pieces twice and the file."""
    disk = rig.disk(tmp_path / "disk", 60).path
    with World(disk, policies, "adaptive") as world:
        world.root = tmp_path  # the camera has a disk of its own
        camera, gateway = world.device("camera"), world.gateway
        gateway.config = dataclasses.replace(gateway.config, min_free_bytes=MB)
        gateway.crash()
        world.meet(camera, gateway)
        (disk / "other").write_bytes(bytes(shutil.disk_usage(disk).free - 18 * MB))
        sound = b"".join(content(3000, number) + bytes(1000) for number in range(2000))  # 8 MB
        camera.send_several({"sound.wav": sound}, deadline_s=DAY)  # `send` would not compress it
        make_sure(5.8 * MB < status(camera)["stored_bytes"] < 6.5 * MB, "it shrinks by a quarter")
        for _ in range(2):
            world.meet(camera, gateway)
        make_sure(status(gateway)["items"], "the gateway admits the file")
        assert list(world.delivered()) == ["camera/sound.wav"], status(gateway)["all_problems"]


def test_a_fleet_with_a_backlog_leaves_room_on_the_stick_for_another(rig, world, policies, stick):
    rig.disk(stick, 2)
    (world.root / "other").mkdir()
    with World(world.root / "other", policies, "adaptive") as other:
        cameras, gauge = [world.device(f"camera-{n}") for n in range(2)], other.device("gauge")
        for camera in cameras:
            camera.send(content(5 * MB), deadline_s=30 * DAY)
        gauge.send(content(150_000), "level.csv", deadline_s=30 * DAY)
        gateways = world.gateway, other.gateway
        for station in (*gateways, *(*cameras, gauge, *gateways) * 3):
            carry(station, stick)
        assert list(other.delivered()) == ["gauge/level.csv"]


def test_files_arrive_in_an_inbox_whose_layers_are_on_two_file_systems(rig, tmp_path, policies):
    lower, top = (rig.disk(tmp_path / name, 200).path for name in ("lower", "top"))
    for folder in (top / "upper", top / "work", inbox := tmp_path / "inbox"):
        folder.mkdir()
    layers = f"lowerdir={lower},upperdir={top}/upper,workdir={top}/work,xino=off"
    subprocess.run(["mount", "-t", "overlay", "-o", layers, "overlay", inbox], check=True)
    rig.callback(subprocess.run, ["umount", "--lazy", inbox], check=True)
    with World(tmp_path, policies, "adaptive") as world:
        (camera := world.device("camera")).send(b"a fox", "fox.jpg")
        world.meet(camera, world.gateway)
        problems = status(world.gateway)["all_problems"]
        assert world.delivered() == {"camera/fox.jpg": b"a fox"}, problems
