"""`packmule carry` and the `carry` setting, with real daemons and real file systems."""

import os
import subprocess
from pathlib import Path

import pytest

from tests.daemons import PACKMULE, eventually, fail, succeed
from tests.rig import Rig, need
from tests.system.test_inbox_drives import exfat, fat32, image, mount
from tests.world import content, files_in

PROJECT = Path(__file__).parents[2]


@pytest.mark.parametrize("file_system", [exfat, fat32])
def test_a_round_on(daemons, tmp_path, file_system):
    gateway, camera = daemons.gateway.launch(), daemons.device("camera").start()
    data, stick = content(9_000_000), tmp_path / "stick"
    camera.send("a.jpg", data)
    with Rig() as rig:
        file_system(rig, stick)
        assert "not marked" in fail("carry", stick, "--marked", *camera.state)
        said = succeed("carry", stick, "--name", "ann", *camera.state)
        assert said.startswith("stick-ann: took no files; left 9") and "can be pulled" in said
        assert gateway.json("carry", stick, "--marked")["delivered"] == ["camera/a.jpg"]
        assert files_in(daemons.inbox) == {"camera/a.jpg": data}
        assert camera.json("carry", stick)["receipts"] == 1
        assert sum(map(len, files_in(stick).values())) < 20_000
    assert camera.ask("status")["items"][0]["carriers"].keys() == {"stick-ann"}


def test_a_full_stick_and_a_read_only_one(daemons, tmp_path):
    gateway, camera = daemons.gateway.launch(), daemons.device("camera").start()
    camera.send("first", content(100_000))
    with Rig() as rig:
        disk = rig.disk(stick := tmp_path / "stick", 4)
        camera.json("carry", stick)
        camera.send("second", content(100_000))
        disk.fill()
        assert "it is full" in fail("carry", stick, *camera.state)
        disk.free()
        camera.json("carry", stick)
        subprocess.run(["mount", "-o", "remount,ro", stick], check=True)
        assert "Read-only" in gateway.json("carry", stick)["problem"]
        assert "Read-only" in fail("carry", stick, *camera.state)
    assert sorted(files_in(daemons.inbox)) == ["camera/first", "camera/second"]
    assert [problem["kind"] for problem in camera.ask("status")["problems"]] == ["stick"]


def test_packs_go_by_mail_and_marked_sticks_need_no_command(daemons, tmp_path):
    camera, media, signal = daemons.device("camera"), tmp_path / "media", tmp_path / "signal"
    settings = f'carry = ["{media}"]\ncarry_done = ["sh", "-c", "echo $0 > {signal}"]\n'
    camera.folder.config.write_text(settings)
    gateway = daemons.gateway.launch()
    camera.start().send("by mail", b"one")
    succeed("carry", "--out", tmp_path / "up.mule", "--size", "1MB", *camera.state)
    succeed("carry", tmp_path / "up.mule", "--out", tmp_path / "back.mule", *gateway.state)
    renamed = (tmp_path / "back.mule").rename(tmp_path / "BACK.MULE (1).txt")
    succeed("carry", renamed, *camera.state)
    assert camera.states() == ["delivered"]
    assert "it is damaged" in fail("carry", camera.folder.config, *camera.state)

    camera.send("by stick", b"two")
    (media / "pi/OTHER").mkdir(parents=True)
    (stick := tmp_path / "STICK").mkdir()
    succeed("carry", stick, *gateway.state)
    stick.rename(media / "pi/STICK")
    assert eventually(lambda: signal.exists() and signal.read_text()) == "done\n"
    (media / "pi/STICK").rename(stick)
    assert gateway.json("carry", stick)["delivered"] == ["camera/by stick"]
    assert not any((media / "pi/OTHER").iterdir())


def test_the_script_for_a_pi_mounts_only_to_look_unless_the_stick_is_marked(daemons, tmp_path):
    camera, led, bin_path = daemons.device("camera").start(), tmp_path / "led", tmp_path / "bin"
    camera.send("a.jpg", content(100_000))
    for path in (led, bin_path, tmp_path / "run"):
        path.mkdir()
    (led / "trigger").write_text("none [mmc0] timer\n")
    # This kernel may lack exFAT, so FUSE stands in for it.
    stand_ins = {"mount": f'exec {need("mount.exfat-fuse")} "$3" "$4" "$5" "$6"'}
    stand_ins["packmule"] = f'exec {" ".join(PACKMULE)} "$@"'
    for name, line in stand_ins.items():
        (bin_path / name).write_text(f"#!/bin/sh\n{line}\n")
        (bin_path / name).chmod(0o755)
    environment = {
        "PATH": f"{bin_path}:{os.environ['PATH']}",
        "PACKMULE": "packmule",
        "PACKMULE_STATE": camera.folder.path,
        "PACKMULE_LED": led,
        "RUNTIME_DIRECTORY": tmp_path / "run",
    }

    def plug(*device):
        subprocess.run([PROJECT / "deploy/stick.sh", *device], env=environment, check=True)
        return (led / "trigger").read_text().strip()

    with Rig() as rig:
        device = image(rig, stick := tmp_path / "stick", "mkfs.exfat")
        before = stick.with_suffix(".image").read_bytes()
        assert plug(device) == "none [mmc0] timer"
        assert stick.with_suffix(".image").read_bytes() == before
        mount(rig, stick, need("mount.exfat-fuse"), device)
        (stick / "packmule-main").mkdir()
        subprocess.run(["umount", stick], check=True)
        before = stick.with_suffix(".image").read_bytes()
        assert plug(device) == "none [mmc0] timer"
        assert stick.with_suffix(".image").read_bytes() == before
        subprocess.run([need("mount.exfat-fuse"), device, stick], check=True)
        (stick / f"PACKMULE-{camera.ask('status')['fleet']}").mkdir()
        subprocess.run(["umount", stick], check=True)
        # Field case 69: a light that is steady means something else on each model of Pi.
        assert (plug(device), (led / "delay_on").read_text()) == ("timer", "1500\n")
        assert plug() == "mmc0"
    assert camera.states() == ["carried"]
