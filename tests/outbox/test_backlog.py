"""An outbox with more files than are kept in memory."""

import contextlib
import os
import sqlite3

import pytest

from agent.outbox import survey, unchanged, watcher
from agent.outbox.waiting import REMEMBER_S
from agent.storage.index import sent
from tests.engine.test_damaged_index import overwrite
from tests.world import content

FILES = {f"{n % 2}/{n}": content(2000, n) for n in range(100)}


@pytest.fixture
def backlog(logger, world, monkeypatch):
    monkeypatch.setattr(unchanged, "FROM_FILES", 1)
    for module in (unchanged, survey, watcher, sent):
        monkeypatch.setattr(module, "MOST_AWAKE", 50)

    def make(**settings):
        box = logger(**settings)
        world.meet(box.station, world.gateway)
        for name, data in FILES.items():
            box.add(name, data)
        assert [item.files for _ in range(3) for item in box.look()] == [50, 50]
        assert box.station.node.index.sent.awake() == {}
        return box

    return make


def looks(box):
    return sum(item.files for _ in range(6) for item in box.look())


def test_files_at_rest_go_once_and_again_when_they_change(backlog):
    box = backlog()
    box.restart()
    assert (looks(box), box.deliver(), looks(box)) == (0, FILES, 0)
    box.add("0/0", b"more"), os.utime(box.path / "1/1"), (box.path / "0/2").unlink()
    assert looks(box) == 1
    box.add("0/2", FILES["0/2"])
    assert looks(box) == 1
    assert box.deliver() == FILES | {"0/0 (2)": FILES["0/0"] + b"more", "0/2 (2)": FILES["0/2"]}


def test_a_drive_that_comes_back_sends_nothing_and_one_that_does_not_is_forgotten(backlog, world):
    box = backlog()
    box.deliver()
    away = box.path.rename(box.path.with_name("away"))
    looks(box), away.rename(box.path)
    assert looks(box) == 0
    box.path.rename(away), looks(box)
    assert len(box.station.node.index.sent.all()) == 100
    world.wait(REMEMBER_S + 10), looks(box)
    assert box.station.node.index.sent.all() == {}


def test_files_at_rest_are_deleted_on_their_receipts_and_no_sooner(backlog):
    box = backlog(outbox_delete=True)
    looks(box)
    assert len([*box.path.glob("*/*")]) == 100
    assert box.deliver() == FILES
    looks(box)
    assert [*box.path.glob("*/*")] == []


def test_files_in_a_damaged_crate_go_again_from_the_outbox(backlog):
    box = backlog()
    for path in box.station.folder.payload.iterdir():
        overwrite(path, 100, b"rot")
    box.deliver(), looks(box)
    assert (box.deliver(), box.station.node.store.items) == (FILES, {})


def test_a_database_at_rest_goes_again_when_only_its_log_changes(backlog):
    box = backlog()
    with contextlib.closing(sqlite3.connect(box.path / "a.db")) as db:
        db.executescript("PRAGMA journal_mode = WAL; CREATE TABLE t (x)")
    box.deliver(), looks(box)
    with contextlib.closing(sqlite3.connect(box.path / "a.db")) as db:
        db.executescript("INSERT INTO t VALUES (1)")
        assert looks(box) == 1
