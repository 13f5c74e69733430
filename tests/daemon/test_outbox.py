"""The outbox folder, with real daemons."""

import os
import random
import time

import pytest

from agent.storage import outbox
from tests.daemons import LOOPBACK_ONLY, eventually, fail, succeed
from tests.world import content

SETTLE_S = 0.3


class Box:
    def __init__(self, daemons, settings="", settle_s=SETTLE_S):
        self.daemons, self.path = daemons, daemons.root / "out"
        self.bus = daemons.device("bus")
        self.bus.folder.config.write_text(f"outbox_settle = {settle_s}\n{settings}")
        self.path.mkdir()
        self.options, self._probes = ("--outbox", str(self.path)), 0

    def start(self, connected=False):
        peer = ("--peer", self.daemons.gateway.start().address) if connected else ()
        self.bus.start(*self.options, *peer)
        return self

    def put(self, name, data=b"data"):
        (path := self.path / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(data)
        return path

    def names(self):
        return sorted(item["name"] for item in self.bus.ask("status")["items"])

    def sent(self):
        """What has been sent, once a file that was put in last of all has gone too."""
        self._probes += 1
        self.put(probe := f"zz-{self._probes}")
        eventually(lambda: probe in self.names())
        return [name for name in self.names() if not name.startswith("zz-")]

    def problems(self):
        return self.bus.ask("status")["outbox"]["problems"]


def test_sub_folders_keep_their_shape_and_the_default_deadline_applies(daemons):
    box = Box(daemons, 'deadline = "2h"')
    files = {"a.csv": b"1", "2026/05/b c.csv": content(2_500_000), "2026/empty": b"", "é.txt": b"3"}
    for name, data in files.items():
        box.put(name, data)
    box.start()
    eventually(lambda: box.names() == sorted(files))
    assert all(7100 < item["remaining_s"] <= 7200 for item in box.bus.ask("status")["items"])
    daemons.gateway.start("--peer", box.bus.address)
    eventually(lambda: box.bus.states() == ["delivered"] * 4)
    assert {name: (daemons.inbox / "bus" / name).read_bytes() for name in files} == files
    assert (box.path / "a.csv").exists()


def test_a_half_written_file_is_not_sent_early(daemons):
    box = Box(daemons, settle_s=2).start(connected=True)
    with (box.path / "stalled").open("wb", buffering=0) as stalled:
        stalled.write(b"first half, ")
        for _ in range(40):  # closed after each line, for twice the settling time
            with (box.path / "growing").open("a") as growing:
                growing.write("line\n")
            time.sleep(0.1)
        eventually(lambda: "open for writing" in box.problems().get("stalled", ""))
        assert "stalled" not in box.names()
        stalled.write(b"second half")
    eventually(lambda: box.bus.states() == ["delivered"] * 2)
    arrived = {path.name: path.read_text() for path in (daemons.inbox / "bus").iterdir()}
    assert arrived == {"stalled": "first half, second half", "growing": "line\n" * 40}


def test_each_file_is_sent_exactly_once_through_kills(daemons):
    box, chance = Box(daemons, settle_s=0.02), random.Random(1)
    names = [box.put(f"{n:03}", content(200_000, n)).name for n in range(300)]
    for _ in range(4):
        before = len(box.start().names())
        eventually(lambda before=before: len(box.names()) > min(before, 299))
        time.sleep(chance.random() / 50)
        box.bus.kill()
    assert box.start().sent() == names


def test_a_file_is_sent_again_only_if_it_is_new_or_its_content_changed(daemons):
    box = Box(daemons).start()
    paths = {
        name: box.put(name)
        for name in ("changed", "dropped-again", "replaced", "touched", "unplugged")
    }
    assert box.sent() == sorted(paths)
    times = paths["changed"].stat()
    paths["changed"].write_bytes(b"DATA")
    os.utime(paths["changed"], ns=(times.st_atime_ns, times.st_mtime_ns))
    paths["touched"].touch()
    box.put(".new").rename(paths["replaced"])
    paths["dropped-again"].unlink()
    paths["unplugged"].rename(daemons.root / "away")
    box.sent()
    box.put("dropped-again")
    (daemons.root / "away").rename(paths["unplugged"])
    assert box.sent() == sorted([*paths, "changed", "dropped-again", "replaced"])


def test_links_special_files_and_unfinished_names_are_not_sent(daemons):
    box = Box(daemons).start()
    (box.path / "key").symlink_to(box.bus.folder.identity)
    (box.path / "folder").symlink_to(box.bus.folder.path)
    os.mkfifo(box.path / "pipe")
    for name in (".hidden", ".git/config", "video.PART", os.fsdecode(b"caf\xe9")):
        box.put(name)
    assert box.sent() == ["caf\ufffd"]
    assert sorted(box.problems()) == ["folder", "key", "pipe"]
    assert "In the outbox, key: it is a link" in succeed("status", *box.bus.state)


def test_a_file_that_does_not_fit_waits_and_holds_up_no_other(daemons):
    box = Box(daemons, 'quota = "100kB"').start()
    box.put("a-large", bytes(200_000)), box.put("b-small")
    assert box.sent() == ["b-small"]
    eventually(lambda: "the quota leaves" in box.problems().get("a-large", ""))


def test_if_asked_a_file_is_deleted_but_only_on_its_receipt(daemons):
    box = Box(daemons, "outbox_delete = true").start()
    path = box.put("a/file")
    assert (box.sent(), path.exists()) == (["a/file"], True)
    daemons.gateway.start("--peer", box.bus.address)
    eventually(lambda: not path.exists())
    assert (daemons.inbox / "bus/a/file").read_bytes() == b"data"


def test_a_file_that_takes_anothers_place_just_as_that_is_deleted_survives(tmp_path, monkeypatch):
    (path := tmp_path / "file").write_text("delivered")
    (new := tmp_path / "file.tmp").write_text("new")
    rename = os.rename

    def overtaken(*arguments, **options):
        new.replace(path)
        rename(*arguments, **options)

    monkeypatch.setattr(os, "rename", overtaken)
    assert not outbox.delete(tmp_path, b"file", outbox.Stamp.of(path.stat()))
    assert [(p.name, p.read_text()) for p in tmp_path.iterdir()] == [("file", "new")]


@pytest.mark.parametrize("place", [".", "..", "payload"])
def test_an_outbox_that_would_send_the_nodes_own_files_is_refused(daemons, place):
    bus = daemons.device("bus")
    bus.folder.config.write_text(f'outbox = "{place}"')
    assert "holds the node's own files" in fail("agent", *bus.state, *LOOPBACK_ONLY)
