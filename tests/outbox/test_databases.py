"""SQLite databases, with a real writer in a process of its own."""

import contextlib
import itertools
import shutil
import sqlite3
import subprocess
import sys

import pytest

from agent.outbox import databases, snapshots
from tests.carrier.rounds import carry, hand_in
from tests.faults.scenes import take_pack
from tests.outbox.test_following import hold_back

WRITER = """
import sqlite3, sys
db = sqlite3.connect(sys.argv[1], timeout=60, isolation_level=None)
db.executescript("PRAGMA synchronous = OFF; PRAGMA cache_size = 2; CREATE TABLE t (x)")
db.execute("PRAGMA journal_mode = " + sys.argv[2])
for line in sys.stdin:
    db.executescript(line)
    print(flush=True)
"""


class Writer(subprocess.Popen):
    def __init__(self, path, mode):
        command = [sys.executable, "-c", WRITER, path, mode]
        super().__init__(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)

    def add(self, count, before="", wait=True):
        rows = f"WITH n(i) AS (SELECT 1 UNION SELECT i + 1 FROM n WHERE i < {count})"
        print(before, rows, "INSERT INTO t SELECT randomblob(900) FROM n", file=self.stdin)
        self.stdin.flush()
        assert not wait or self.stdout.readline()


def rows(path):
    with contextlib.closing(sqlite3.connect(f"{path.as_uri()}?mode=ro", uri=True)) as db:
        assert db.execute("PRAGMA integrity_check").fetchone() == ("ok",)
        return db.execute("SELECT count(*) FROM t").fetchone()[0]


@pytest.mark.parametrize("mode", ["WAL", "DELETE"])
def test_each_copy_is_sound_and_the_last_has_all_that_was_committed(logger, world, mode):
    """Field case 27."""
    box = logger(outbox_delete=True, outbox_follow=("*",), outbox_exclude=("*-wal",))
    with Writer(box.path / "data", mode) as writer:
        writer.add(100)
        box.deliver()
        writer.add(1500)
        writer.add(500, before="BEGIN;")
        writer.kill()
    before = {path: path.read_bytes() for path in box.path.iterdir()}
    assert box.deliver().keys() == box.deliver().keys() == {"data", "data (2)"}
    assert [rows(world.inbox / "logger" / name) for name in ("data", "data (2)")] == [100, 1600]
    assert {path: path.read_bytes() for path in box.path.iterdir()} == before
    assert not any(box.station.folder.payload.iterdir())


@pytest.mark.parametrize("mode", ["WAL", "DELETE"])
def test_a_snapshot_taken_among_writes_is_of_whole_transactions(tmp_path, mode):
    with Writer(tmp_path / "data.db", mode) as writer:
        writer.add(10)
        for number in range(10):
            for _ in range(20):
                writer.add(10, wait=False)
            copy = tmp_path / f"copy{number}"
            assert databases.snapshot(tmp_path, b"data.db", copy, tmp_path, at_rest=False)
            assert rows(copy) % 10 == 0
        writer.communicate()
    assert writer.returncode == 0


def test_out_of_range_only_the_latest_snapshot_is_kept(logger, world):
    box = logger()
    with Writer(box.path / "data.db", "WAL") as writer:
        for _ in range(3):
            writer.add(10)
            box.look()
        assert list(box.deliver()) == ["data.db"]
    assert rows(world.inbox / "logger/data.db") == 30


def test_a_file_that_is_only_named_like_a_side_file_goes(logger):
    box = logger()
    for name in ("field", "field-journal", "gone.db-wal"):
        box.add(name, b"text")
    assert sorted(box.deliver()) == ["field", "field-journal"]


def counts_by_name(world):
    return {path.name: rows(path) for path in (world.inbox / "logger").iterdir()}


def queued(box):
    return [item for item in box.station.node.store.items.values() if not item.ended]


@pytest.mark.parametrize("mode", ["WAL", "DELETE"])
def test_a_busy_database_that_keeps_its_lock_arrives_sound(world, logger, monkeypatch, mode):
    monkeypatch.setattr(databases, "_PATIENCE_S", 0.01)
    box = logger(outbox_settle_s=5.0)
    with Writer(box.path / "data.db", "DELETE") as writer:
        writer.add(10, before=f"PRAGMA locking_mode = EXCLUSIVE; PRAGMA journal_mode = {mode};")
        for _ in range(5):  # it never rests for as long as it takes to settle
            writer.add(10)
            box.look()
            world.wait(4)
        world.meet(box.station, world.gateway)
    assert (counts_by_name(world), box.problems) == ({"data.db": 60}, {})


@pytest.mark.parametrize("mode", ["WAL", "DELETE"])
def test_a_locked_database_that_is_copied_among_writes_has_whole_transactions(tmp_path, mode):
    with Writer(tmp_path / "data.db", mode) as writer:
        writer.add(10, before="PRAGMA locking_mode = EXCLUSIVE; PRAGMA wal_autocheckpoint = 20;")
        copies = []
        for number in range(15):
            for _ in range(10):
                writer.add(10, wait=False)
            copy = tmp_path / f"copy{number}"
            while not databases.snapshot(tmp_path, b"data.db", copy, tmp_path, at_rest=True):
                pass
            copies.append(rows(copy))
        writer.communicate()
    assert copies == sorted(copies) and not any(count % 10 for count in copies)


def test_few_snapshots_are_kept_though_a_neighbour_takes_each(world, logger):
    box, neighbour = logger(policy="epidemic"), world.relay("neighbour", policy="epidemic")
    with Writer(box.path / "data.db", "WAL") as writer:
        writer.add(100)  # a snapshot takes about 100 kB
        for _ in range(20):
            writer.add(1)
            box.look()
            world.meet(box.station, neighbour)
            world.wait(300)
        assert len(queued(box)) == 2 and 0 < neighbour.carried_bytes < 350_000
        world.meet(neighbour, world.gateway)
    assert max(counts_by_name(world).values()) == 120


def test_a_database_that_needs_two_sticks_arrives_though_it_changes_between_them(world, logger):
    box, stick = logger(), world.root / "stick"
    stick.mkdir()
    with Writer(box.path / "data.db", "WAL") as writer:
        writer.add(500)
        for _ in range(4):
            writer.add(1)
            carry(box.station, stick, 400_000), carry(world.gateway, stick, 400_000)
            world.wait(7 * 86400)
    assert max(counts_by_name(world).values()) > 500


@pytest.mark.parametrize("mark", ["1", "randomblob(8)"], ids=["flag", "time"])
def test_few_snapshots_are_kept_of_a_database_whose_rows_are_marked_as_done(logger, mark):
    box = logger()
    with Writer(box.path / "data.db", "WAL") as writer:
        writer.add(100, before="ALTER TABLE t RENAME TO jobs; CREATE TABLE t (x);")
        writer.add(1, before="INSERT INTO jobs SELECT x FROM t; ALTER TABLE jobs ADD done;")
        for number in range(1, 31):
            writer.add(1, before=f"UPDATE jobs SET done = {mark} WHERE rowid = {number};")
            box.look()
    assert len(queued(box)) == 1


def test_few_copies_are_kept_of_a_database_that_is_opened_for_each_write(logger, world):
    box = logger()
    for number in range(10):
        with contextlib.closing(sqlite3.connect(box.path / "data.db")) as db:
            db.executescript(f"CREATE TABLE IF NOT EXISTS t (x); INSERT INTO t VALUES ({number})")
        assert box.look()
    assert box.deliver()["data (2).db"] == (box.path / "data.db").read_bytes()
    assert counts_by_name(world) == {"data.db": 1, "data (2).db": 10}


@pytest.fixture
def memory(tmp_path, monkeypatch):
    (folder := tmp_path / "memory").mkdir()
    monkeypatch.setattr(snapshots, "MEMORY", folder)
    return folder


@pytest.mark.parametrize("full", [{"min_free_bytes": 10**15}, {"quota_bytes": 50_000}])
def test_the_newest_snapshot_leaves_though_the_store_has_no_room(world, logger, memory, full):
    box = logger(**full)
    with Writer(box.path / "data.db", "WAL") as writer:
        for _ in range(3):
            writer.add(100)
            box.look(), box.restart()
        assert [item.in_place for item in queued(box)] == [True]
        box.deliver(), box.look()
    assert counts_by_name(world) == {"data.db": 300}
    assert [*memory.iterdir(), *box.station.folder.payload.iterdir()] == []


def test_a_snapshot_that_a_reboot_took_from_memory_is_the_same_item_again(world, logger, memory):
    box = logger(min_free_bytes=10**15)
    with Writer(box.path / "data.db", "WAL") as writer:
        writer.add(100)
        (item,) = box.look()
        shutil.rmtree(memory), memory.mkdir()
        box.restart()
        box.deliver()
    assert (box.station.state(item.id), counts_by_name(world)) == ("delivered", {"data.db": 100})


def three_versions(world, box):
    """Gives a pack of each. None has the rows of another, so all three are wanted."""
    packs = []
    with Writer(box.path / "birds.db", "WAL") as writer:
        for count in (100, 101, 102):
            writer.add(count, before="DELETE FROM t;")
            packs.append(take_pack(box.station))
            hold_back(box, queued(box))
    return packs


@pytest.mark.parametrize("order", [*itertools.permutations(range(3))])
def test_versions_have_the_same_names_however_they_arrive(world, logger, order):
    packs = three_versions(world, logger())
    for number in order:
        hand_in(world.gateway, packs[number])
    assert counts_by_name(world) == {"birds.db": 100, "birds (2).db": 101, "birds (3).db": 102}


@pytest.mark.parametrize(
    ("there", "first"), [(["birds (7).db"], 8), (["birds.db", "birds (2).db", "a (9).db"], 3)]
)
def test_versions_are_numbered_above_those_of_an_earlier_card(world, logger, there, first):
    (folder := world.inbox / "logger").mkdir()
    for name in there:
        (folder / name).touch()
    for pack in reversed(three_versions(world, logger())):
        hand_in(world.gateway, pack)
    assert [rows(folder / f"birds ({first + n}).db") for n in range(3)] == [100, 101, 102]


def test_a_version_gets_the_plain_name_once_the_others_are_taken_away(world, logger):
    for number, pack in enumerate(three_versions(world, logger())):
        hand_in(world.gateway, pack)
        assert counts_by_name(world) == {"birds.db": 100 + number}
        (world.inbox / "logger/birds.db").unlink()


def test_a_version_that_left_unnoticed_does_not_pass_for_the_newest(world, logger):
    box = logger()
    with Writer(box.path / "birds.db", "WAL") as writer:
        writer.add(100)
        older, (item,) = take_pack(box.station), queued(box)
        item.begin_afresh()  # as if the power was cut before the pack was recorded
        writer.add(1)
        newer = take_pack(box.station)
    hand_in(world.gateway, newer), hand_in(world.gateway, older)
    assert counts_by_name(world) == {"birds.db": 101, "birds.older.db": 100}
