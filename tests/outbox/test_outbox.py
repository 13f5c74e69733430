"""The outbox folder, with real daemons."""

import contextlib
import dataclasses
import os
import random
import time

import pytest

from agent.outbox import folder
from agent.outbox.scanning import Scanner
from agent.security.identity import FleetKeys
from agent.security.sealing import Opener
from agent.setup.doctor.findings import WARNING, CheckContext
from agent.storage import label
from agent.storage.index.sent import Stamp
from agent.storage.store import Store
from tests.daemons import LOOPBACK_ONLY, eventually, fail, succeed
from tests.engine.test_damaged_index import zero_root_page
from tests.rig import need_root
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

    def item(self, name):
        return [item for item in self.bus.ask("status")["items"] if item["name"] == name][-1]

    def arrived(self):
        paths = self.daemons.inbox.glob("bus/*")
        return {path.name: path.read_bytes() for path in paths if not path.name.startswith("zz-")}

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
    assert box.sent() == ["caf%E9"]
    assert sorted(box.problems()) == ["folder", "key", "pipe"]
    assert "In the outbox, key: it is a link" in succeed("status", *box.bus.state)
    shown = f"{box.path}/key: {box.problems()['key']}"
    listed = box.bus.ask("status")["all_problems"]
    assert shown in [f"{each['cause']}; {each['cure']}" for each in listed]
    assert shown in box.bus.log
    found = CheckContext.examine(box.bus.folder).findings(WARNING, lambda kind: kind == "outbox")
    assert found == [(WARNING, each["cause"], each["cure"]) for each in listed]


def test_a_file_that_does_not_fit_the_store_goes_without_a_copy_also_through_relays(daemons):
    box, data = Box(daemons, 'quota = "100kB"').start(), content(700_000)
    box.put("large", data)
    assert (box.sent(), box.bus.ask("status")["stored_bytes"] < 1000) == (["large"], True)
    box.bus.kill()
    box.start()
    for name in ("lost", "relay"):  # so the second gets repair symbols
        relay = daemons.device(name).start("--peer", daemons.gateway.start().address)
        eventually(lambda relay=relay: relay.sees("gateway"))
        relay.stop(), daemons.gateway.stop()
        relay.start("--peer", box.bus.address)
        eventually(lambda relay=relay: relay.ask("status")["carried_bytes"] > len(data))
        relay.stop()
    box.bus.stop()
    relay.start("--peer", daemons.gateway.start().address)
    eventually((daemons.inbox / "bus/large").exists)
    assert (daemons.inbox / "bus/large").read_bytes() == data


def test_a_file_without_a_copy_may_be_away_for_a_while_or_change(daemons):
    box = Box(daemons, 'quota = "1kB"').start()
    away, changed = box.put("away", content(50_000)), box.put("changed", content(50_000))
    box.sent()
    away.rename(daemons.root / "away")
    eventually(lambda: "missing" in (box.item("away")["problem"] or ""))
    with changed.open("r+b") as file:
        file.write(b"other")
    daemons.gateway.start("--peer", box.bus.address)
    eventually((daemons.inbox / "bus/changed").exists)
    (daemons.root / "away").rename(away)
    eventually(lambda: box.item("away")["state"] == "delivered")
    assert box.arrived() == {"away": away.read_bytes(), "changed": changed.read_bytes()}


def test_renaming_a_file_without_a_copy_leaves_no_item_waiting_for_it(daemons):
    box = Box(daemons, 'quota = "1kB"').start()
    path = box.put("old", data := content(50_000))
    eventually(box.names)
    path.rename(path.with_name("new"))
    daemons.gateway.start("--peer", box.bus.address)
    eventually(lambda: sorted(box.bus.states()) == ["cancelled", "delivered"])
    assert (box.arrived(), box.bus.ask("status")["dropped"]) == ({"new": data}, {})


def test_a_file_gets_its_copy_once_there_is_room(daemons):
    box = Box(daemons, 'quota = "100kB"').start()
    first = box.bus.send("first", content(90_000))
    path = box.put("second", data := content(80_000, 1))
    box.sent()
    box.bus.stop()
    box.bus.folder.config.write_text(f"outbox_settle = {SETTLE_S}")
    box.start()
    eventually(lambda: box.bus.ask("status")["stored_bytes"] > first["size"] + len(data))
    path.unlink()
    daemons.gateway.start("--peer", box.bus.address)
    eventually(lambda: box.arrived().get("second") == data)


@pytest.mark.parametrize("harm", ["rot", "cut", "delete"])
def test_a_damaged_copy_is_sealed_again_as_the_same_item(daemons, harm):
    box = Box(daemons).start()
    box.put("file", data := content(300_000))
    box.sent()
    with (copy := box.bus.folder.payload / (item := box.item("file")["id"])).open("r+b") as file:
        file.seek(100_000)
        {"rot": lambda: file.write(b"rot"), "cut": file.truncate, "delete": copy.unlink}[harm]()
    daemons.gateway.start("--peer", box.bus.address)
    eventually(lambda: box.item("file")["state"] == "delivered")
    assert (box.item("file")["id"], box.arrived()) == (item, {"file": data})


def test_the_key_that_is_kept_for_that_is_of_no_use_without_the_file(daemons):
    box = Box(daemons).start()
    box.put("file", content(5000))
    box.sent()
    item = label.read(box.bus.folder.payload / box.item("file")["id"]).item
    keys = FleetKeys.from_text(daemons.gateway.folder.fleet_keys.read_text())
    key = Opener(item.id, item.manifest.envelope, keys.sealing).contents.key
    on_disk = b"".join(p.read_bytes() for p in box.bus.folder.path.rglob("*") if p.is_file())
    assert (item.own.origin.locked_key in on_disk, key in on_disk) == (True, False)


@pytest.mark.parametrize("lost", ["the items' root page", "everything"])
def test_after_damage_to_the_index_the_queued_files_arrive(daemons, lost):
    """Field case 22."""
    box = Box(daemons).start(connected=True)
    files = {name: box.put(name, content(20_000, name)).read_bytes() for name in "abc"}
    eventually(lambda: box.bus.states() == ["delivered"] * 3)
    daemons.gateway.stop()
    files |= {name: box.put(name, content(20_000, name)).read_bytes() for name in "de"}
    box.bus.send("f", files.setdefault("f", content(20_000, "f")))
    eventually(lambda: len(box.names()) == 6)
    box.bus.stop()
    zero_root_page(box.bus.folder.index, "items" if lost != "everything" else None)
    box.start(connected=True)
    assert "the index was damaged" in succeed("status", *box.bus.state)
    box.sent()
    eventually(lambda: set(box.bus.states()) == {"delivered"})
    # With no record at all of the first three, twice is better than never.
    again = {f"{name} (2)": files[name] for name in "abc" if lost == "everything"}
    assert box.arrived() == files | again


def test_a_file_that_was_misread_is_not_deleted_on_that_receipt(daemons):
    box = Box(daemons, "outbox_delete = true").start()
    path = box.put("file", b"true content")
    box.sent()
    box.bus.stop()
    # As if other bytes had been read and sealed.
    with contextlib.closing(Store(box.bus.folder, False, lambda _: True)) as store:
        store.index.sent.put(
            {b"file": dataclasses.replace(store.index.sent.get(b"file"), sha256=bytes(32))}
        )
        store.commit()
    box.start(connected=True)
    eventually(lambda: not path.exists())
    assert box.arrived() == {"file": b"true content", "file (2)": b"true content"}


@pytest.mark.parametrize(
    ("folder_mode", "file_mode", "goes"),
    [
        (0o777, 0o600, False),
        (0o775, 0o600, False),
        (0o777, 0o640, False),
        (0o755, 0o600, True),
        (0o775, 0o640, True),
        (0o777, 0o644, True),
    ],
)
def test_a_hard_link_goes_only_if_all_who_could_make_it_may_read_it(
    tmp_path, folder_mode, file_mode, goes
):
    for name in ("out", "state"):
        (tmp_path / name).mkdir()
    (tmp_path / "secret").touch()
    (tmp_path / "secret").chmod(file_mode), (tmp_path / "out").chmod(folder_mode)
    (tmp_path / "out/link").hardlink_to(tmp_path / "secret")
    with folder.reading(tmp_path / "out", b"link") as file:
        assert folder.is_borrowed(tmp_path / "out", b"link", file, tmp_path / "state") != goes


def test_a_hard_link_to_the_nodes_key_or_in_a_strangers_folder_is_not_sent(daemons):
    need_root()
    box = Box(daemons).start()
    (box.path / "key").hardlink_to(box.bus.folder.identity)
    (secret := daemons.root / "secret").touch(0o600)
    (box.path / "theirs").mkdir()
    os.chown(box.path / "theirs", 54321, 54321)
    (box.path / "theirs/link").hardlink_to(secret)
    assert box.sent() == []
    eventually(lambda: sorted(box.problems()) == ["key", "theirs/link"])
    assert "hard link" in box.problems()["key"]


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
    assert not folder.delete(tmp_path, b"file", Stamp.of(path.stat()))
    assert [(p.name, p.read_text()) for p in tmp_path.iterdir()] == [("file", "new")]


def test_a_file_that_a_crash_left_aside_is_put_back(tmp_path, monkeypatch):
    (path := tmp_path / "file").write_text("data")
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(os, "unlink", lambda *_, **__: 1 / 0)
        folder.delete(tmp_path, b"file", Stamp.of(path.stat()))
    Scanner(tmp_path).scan((), lambda *_: True)
    assert [(p.name, p.read_text()) for p in tmp_path.iterdir()] == [("file", "data")]


@pytest.mark.parametrize("place", [".", "..", "payload"])
def test_an_outbox_that_would_send_the_nodes_own_files_is_refused(daemons, place):
    bus = daemons.device("bus")
    bus.folder.config.write_text(f'outbox = "{place}"')
    assert "holds the node's own files" in fail("agent", *bus.state, *LOOPBACK_ONLY)
