import concurrent.futures
import contextlib
import json
import os
import shutil
import sqlite3
import tempfile
import threading
from pathlib import Path

import pytest

from agent.base.errors import PackmuleError
from agent.host.state_folder import StateFolder
from agent.storage.index.database import Index
from tests.daemons import eventually, packmule
from tests.engine.test_damaged_index import zero_root_page
from tests.rig import Rig
from tests.world import content, files_in


@pytest.fixture
def disk(rig, daemons):
    return rig.disk(daemons.root / "bus", 40)


@pytest.fixture
def bus(disk, daemons):
    (bus := daemons.device("bus")).folder.config.write_text("min_free = 0\n")
    return bus


@pytest.mark.parametrize("restarted", [False, True])
def test_a_device_whose_disk_another_program_filled_still_delivers(disk, bus, daemons, restarted):
    bus.start().send("file", data := content(10_000_000))
    if restarted:
        bus.stop()
    disk.fill()
    if restarted:
        bus.start()
    daemons.gateway.start("--peer", bus.address)
    eventually(lambda: bus.states() == ["delivered"])
    assert (daemons.inbox / "bus/file").read_bytes() == data


def test_a_full_relay_says_why_it_refuses_and_recovers_unattended(disk, bus, daemons):
    bus.start()
    disk.fill()
    with pytest.raises(PackmuleError, match=r"no room for own .* the disk leaves"):
        bus.send("own", content(5_000_000))
    source = daemons.device("source").start("--peer", bus.address)
    source.send("file", data := content(5_000_000))
    eventually(lambda: "the store is full" in bus.log)
    disk.free()
    eventually(lambda: bus.ask("status")["carried_bytes"] > len(data))
    source.stop()
    daemons.gateway.start("--peer", bus.address)
    eventually(lambda: daemons.gateway.states() == ["delivered"])


@pytest.mark.parametrize(
    ("count", "size_bytes"),
    [(90, 1_000_000), (1, 85_000_000)],
)
def test_a_nearly_full_card_empties(rig, daemons, count, size_bytes):
    """Field case 23: state and outbox share a card, with less free than `min_free`."""
    card, camera = rig.disk(daemons.root / "camera", 100), daemons.device("camera")
    camera.folder.config.write_text('outbox = "out"\noutbox_delete = true\noutbox_settle = 0.2')
    camera.start().stop()
    for number in range(count):
        (card.path / f"out/{number}").write_bytes(content(size_bytes, number))
    camera.start("--peer", daemons.gateway.start().address)
    eventually(lambda: not any((card.path / "out").iterdir()), 150)
    arrived = {path.name: path.read_bytes() for path in (daemons.inbox / "camera").iterdir()}
    assert arrived == {str(number): content(size_bytes, number) for number in range(count)}


@pytest.mark.slow
@pytest.mark.parametrize(
    "ending",
    [pytest.param("none", marks=pytest.mark.soak), "stop", "kill", "damage", "loss", "upgrade"],
)
def test_a_camera_that_takes_every_free_block_cannot_stop_its_own_deliveries(rig, daemons, ending):
    card, camera = rig.disk(daemons.root / "camera", 30), daemons.device("camera")
    camera.folder.config.write_text('outbox = "out"\noutbox_delete = true\noutbox_settle = 0.2')
    camera.start()
    names = [str(number) for number in range(700 if ending == "none" else 30)]
    for name in names:
        (card.path / "out" / name).write_bytes(content(5000, name))
    greed = threading.Event()

    def keep_shooting():
        while not greed.wait(0.01):
            card.fill()

    card.fill()
    with concurrent.futures.ThreadPoolExecutor() as pool, contextlib.ExitStack() as stack:
        stack.callback(greed.set)
        eventually(lambda: len(camera.states()) >= 30)
        if ending != "none":
            camera.kill() if ending == "kill" else camera.stop()
            if ending == "damage":
                zero_root_page(camera.folder.index, "items")
            if ending == "loss":
                camera.folder.index.unlink()
                for path in camera.folder.payload.iterdir():  # so that no receipt frees any room
                    path.unlink()
            if ending == "upgrade":  # the last release kept a ballast, and no free pages
                with contextlib.closing(sqlite3.connect(":memory:", uri=True)) as db:
                    small = daemons.root / "small.db"
                    db.execute("ATTACH ? AS old", (f"file:{camera.folder.index}?immutable=1",))
                    db.execute("VACUUM old INTO ?", (str(small),))
                    db.execute("ATTACH ? AS new", (str(small),))
                    db.execute("PRAGMA new.journal_mode = WAL")
                camera.folder.index.write_bytes(small.read_bytes())
            card.fill()
            camera.start()
        pool.submit(keep_shooting)
        daemons.gateway.start("--peer", camera.address)
        eventually(lambda: not any((card.path / "out").iterdir()), 150)
    arrived = {path.name: path.read_bytes() for path in (daemons.inbox / "camera").iterdir()}
    assert arrived == {name: content(5000, name) for name in names}


def test_an_index_that_is_damaged_on_a_full_disk_is_rebuilt(disk, bus, daemons):
    bus.start().send("file", data := content(1_000_000))
    bus.stop()
    zero_root_page(bus.folder.index, "items")
    disk.fill()
    bus.start("--peer", daemons.gateway.start().address)
    eventually(lambda: bus.states() == ["delivered"])
    assert (daemons.inbox / "bus/file").read_bytes() == data


def test_a_device_with_no_room_for_any_index_still_delivers_and_so_heals(disk, bus, daemons):
    bus.start().send("file", data := content(5_000_000))
    bus.stop()
    for path in (*disk.path.glob("store.db*"), bus.folder.ballast):
        path.unlink()
    disk.fill()
    assert "no room for its index" in str(bus.start().ask("status")["problems"])
    daemons.gateway.start("--peer", bus.address)
    eventually(lambda: "no room for its index" not in str(bus.ask("status")["problems"]))
    assert (daemons.inbox / "bus/file").read_bytes() == data
    bus.stop()
    assert bus.start().states() == ["delivered"]


def test_an_index_that_was_rebuilt_with_no_reserve_gets_one_without_a_restart(disk):
    with contextlib.closing(Index(StateFolder(disk.path), is_collector=False)) as index:
        index.db.execute("VACUUM")
        index.db.execute("PRAGMA wal_checkpoint")
        disk.fill()
        assert index.room_bytes() == 0
        index.keep_reserve()
        assert index.room_bytes() >= 256 << 10


@pytest.mark.parametrize("expendable", [False, True])
def test_the_recorder_can_use_nine_tenths_of_its_card(rig, daemons, expendable):
    card, device = rig.disk(daemons.root / "recorder", 100), daemons.device("recorder")
    more = 'outbox_expendable = ["*"]\nmin_free = "20MB"' if expendable else ""
    device.folder.config.write_text(f'outbox = "out"\noutbox_settle = 0.1\n{more}')
    device.start()
    made = {f"{n:02}.wav": content(5 << 20, n) for n in range(24 if expendable else 18)}
    for name, data in made.items():
        (card.path / "out" / name).write_bytes(data)
        packmule("sync", *device.state, "--look", "0s")
    kept = {path.name: made[path.name] for path in (card.path / "out").iterdir()}
    assert sorted(kept) == list(made)[-len(kept) :]
    assert 14 <= len(kept) <= 16 if expendable else len(kept) == 18
    daemons.gateway.start("--peer", device.address)
    eventually(lambda: files_in(daemons.inbox / "recorder") == kept)

    def discarded():
        return daemons.gateway.json("fleet", "recorder")["devices"][0]["discarded_files"]

    eventually(lambda: discarded() == len(made) - len(kept))


@pytest.mark.parametrize("has_gateway", [False, True])
def test_sync_discards_only_what_nobody_has_taken(daemons, has_gateway):
    """Root writes the files and runs it, as a power board's script does."""
    with tempfile.TemporaryDirectory() as top, Rig() as inner:  # the owner must reach the folder
        os.chmod(top, 0o755)
        card, device = inner.disk(Path(top, "card"), 50), daemons.device("recorder")
        state = shutil.copytree(device.folder.path, card.path / "state")
        peers = [daemons.gateway.start().address] if has_gateway else []
        (state / "config.toml").write_text(
            'outbox = "out"\noutbox_delete = true\noutbox_expendable = ["*"]\nmin_free = "15MB"\n'
            f'discovery = false\nlisten = "127.0.0.1:0"\npeers = {peers}'
        )
        (state / "out").mkdir()
        for path in (state, *state.rglob("*")):
            shutil.chown(path, "nobody")
        for number in range(11):
            (state / f"out/{number}.wav").write_bytes(content(4_000_000, number))
        said = json.loads(packmule("sync", "--state", state, "--look", "3s", "--json").stdout)
        assert said["discarded_files"] == (0 if has_gateway else 3)
        assert shutil.disk_usage(card.path).free >= 15_000_000
