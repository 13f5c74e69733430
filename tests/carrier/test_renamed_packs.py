"""Packs that people copy to a stick, under the names that their phones gave them."""

import os

import pytest

from agent.carrier.exchange import leave_one
from tests.carrier.rounds import carry, visit_of
from tests.world import content

NAMES = [
    "cam-3f9a.mule",
    "cam-3f9a.mule.txt",
    "cam-3f9a.mule (1).txt",
    "cam-3f9a.mule-2.txt",
    "CAM-3F~1.TXT",
    "cam-3f9a.bin",
    "download",
    os.fsdecode(b"caf\xe9 \n;*.jpg"),
]


def write_pack(camera, path):
    """The camera sends a new item, so that the pack has something to deliver."""
    camera.send(content(1000) + os.fsencode(path))
    with path.open("wb") as file:
        leave_one(visit_of(camera, "pack"), file.fileno(), 1_000_000)
    return path


@pytest.mark.parametrize("place", ["top", "fleet's folder"])
def test_a_pack_is_read_under_any_name_and_left_as_it_is(world, stick, place):
    carry(world.gateway, stick)
    folder = stick if place == "top" else next(stick.glob("packmule-*"))
    written = {}
    for number, name in enumerate(NAMES):
        path = write_pack(world.device(f"camera-{number}"), folder / name)
        written[path] = path.read_bytes()
    report = carry(world.gateway, stick)
    assert (report["delivered_items"], report["skipped"]) == (len(NAMES), {})
    assert {path: path.read_bytes() for path in written} == written


def test_other_files_are_neither_counted_nor_touched(world, stick, tmp_path):
    camera = world.device("camera")
    write_pack(camera, stick / ".trashed-cam.mule.txt")
    (stick / "link.mule.txt").symlink_to(write_pack(camera, tmp_path / "elsewhere"))
    (stick / "folder.mule.txt").mkdir()
    os.mkfifo(stick / "pipe")
    files = {
        "about.mule.txt": b"notes",
        "empty": b"",
        "a.png": b"\x89PNG\r\n\x1a\n",
        "._a.mule": b"x",
    }
    for name, data in files.items():
        (stick / name).write_bytes(data)
        os.utime(stick / name, (1, 2))
    report = carry(world.gateway, stick)
    assert (report["delivered_items"], report["skipped"]) == (0, {})
    times = [(stick / name).stat() for name in files]
    assert {(each.st_atime, each.st_mtime) for each in times} == {(1, 2)}


def test_a_file_that_ends_in_mule_is_used_though_its_start_is_damaged(world, stick):
    with write_pack(world.device("camera"), stick / "CAM.MULE").open("r+b") as file:
        file.write(b"oops")
    report = carry(world.gateway, stick)
    assert (report["delivered_items"], report["skipped"]) == (1, {"damaged": 1})


def test_packs_are_found_among_thousands_of_files_of_which_few_are_opened(
    world, stick, monkeypatch
):
    for number in range(1000):
        for extension in ("jpg", "txt"):
            (stick / f"a-{number}.{extension}").write_bytes(b"mine")
    for number, name in enumerate(("z.mule (1).txt", "z.bin")):
        write_pack(world.device(f"camera-{number}"), stick / name)
    opened, real_open = [], os.open

    def noting_open(path, *arguments, **options):
        opened.append(str(path))
        return real_open(path, *arguments, **options)

    monkeypatch.setattr(os, "open", noting_open)
    assert carry(world.gateway, stick)["delivered_items"] == 2
    assert 0 < sum(name.startswith("a-") for name in opened) <= 200
