"""In doubt, a user's file and a source's copy of it are kept."""

import contextlib
import errno
import fcntl
import itertools
import os
import random
import sqlite3
import time

import pytest

from agent.engine.reports import problems
from tests.world import HOUR, content

DAY = 24 * HOUR
SCHEMA = "PRAGMA journal_mode = WAL; CREATE TABLE t (x); CREATE TABLE state (k PRIMARY KEY, v);"


class Database:
    """It stays open, as a logger's does."""

    def __init__(self, box, schema=SCHEMA):
        self._box, self._schema, self.path = box, schema, box.path / "data.db"
        self._open()

    def _open(self):
        self._db = sqlite3.connect(self.path, isolation_level=None)
        self._db.executescript(self._schema)

    def run(self, script):
        self._db.executescript(script)

    def add(self, values):
        self.run(f"INSERT INTO t (x) VALUES {', '.join(f'({value})' for value in values)}")

    def replace(self):
        self.close()
        self.path.unlink()
        self._open()

    def close(self):
        self._db.close()


def values_by_snapshot(world):
    found = []
    for path in (world.inbox / "logger").iterdir():
        with contextlib.closing(sqlite3.connect(path)) as db:
            found.append([x for (x,) in db.execute("SELECT x FROM t")])
    return sorted(found)


@pytest.mark.parametrize("count", [1, 3, 200, 300])
@pytest.mark.parametrize("before", [3, 200])
@pytest.mark.parametrize("ending", [Database.replace, lambda db: db.run("DELETE FROM t")])
def test_the_snapshot_of_a_database_that_starts_anew_is_kept(logger, world, ending, before, count):
    with contextlib.closing(db := Database(box := logger())):
        db.add(old := range(before))
        box.look()
        ending(db)
        db.add(new := range(1000, 1000 + count))
        box.look()
        box.deliver()
    assert values_by_snapshot(world) == [[*old], [*new]]


@pytest.mark.parametrize(
    "loss", ["DELETE FROM t WHERE x = 77", "DELETE FROM t WHERE x > 190", "DROP TABLE t"]
)
def test_a_snapshot_is_kept_for_the_rows_that_the_next_one_lacks(logger, world, loss):
    with contextlib.closing(db := Database(box := logger())):
        db.add(range(200))
        box.look()
        db.run(f"{loss}; CREATE TABLE IF NOT EXISTS t (x)")
        db.add(range(200, 300))
        box.deliver()
    assert {x for values in values_by_snapshot(world) for x in values} == set(range(300))


@pytest.mark.parametrize(
    "schema", [SCHEMA, SCHEMA.replace("t (x)", "t (x PRIMARY KEY) WITHOUT ROWID")]
)
def test_snapshots_do_not_pile_up_for_a_table_of_state(logger, world, schema):
    with contextlib.closing(db := Database(box := logger(), schema)):
        for turn in range(6):
            db.add(range(100 * turn, 100 * turn + 100))
            db.run(f"REPLACE INTO state VALUES ('boots', {turn}), ('volts', {turn})")
            box.look()
            box.restart()
        box.deliver()
    assert values_by_snapshot(world) == [[*range(600)]]


def test_a_small_table_that_has_been_emptied_does_not_pass_for_one_of_state(logger, world):
    schema = "CREATE TABLE t (x); CREATE TABLE species (name); INSERT INTO species VALUES (0)"
    with contextlib.closing(db := Database(box := logger(), schema + ", (0)" * 30)):
        for rows in ([1], [], [2], [3], [4]):
            db.run("DELETE FROM t;" + "".join(f"INSERT INTO t VALUES ({x});" for x in rows))
            box.look()
        box.deliver()
    assert values_by_snapshot(world) == [[1], [2], [3], [4]]


def test_a_database_that_keeps_its_newest_rows_arrives_whole_in_few_snapshots(logger, world):
    with contextlib.closing(db := Database(box := logger())):
        for turn in range(40):
            db.add(range(10 * turn, 10 * turn + 10))
            db.run(f"DELETE FROM t WHERE x < {10 * turn - 90}")
            box.look()
        box.deliver()
    snapshots = values_by_snapshot(world)
    assert {x for values in snapshots for x in values} == set(range(400))
    assert len(snapshots) <= 5


def test_a_copy_that_is_misread_is_kept_if_its_file_has_changed(logger, world):
    box = logger()
    box.add("first", b"")
    box.deliver()  # from now on it compresses, and such a copy cannot be sealed again
    box.add("a.csv", old := b"1,2,3\n" * 1000)
    (item,) = box.look()
    (box.path / "a.csv").write_bytes(b"new")
    box.station.do(box.station.node.healing.doubt, item, item.pieces.held)
    box.look()
    for _ in range(2):
        world.wait(60)
    assert {old, b"new"} <= set(box.deliver().values())


def closed_database(box, name):
    with contextlib.closing(sqlite3.connect(box.path / name)) as db:
        db.execute("CREATE TABLE t (x)")


def left_in(box):
    box.look()
    return sorted(path.name for path in box.path.iterdir())


@pytest.mark.parametrize("step_s", [-10 * DAY, 0, 10 * DAY])
@pytest.mark.parametrize("encrypted", [False, True])
def test_a_closed_database_is_spared_for_a_week_whatever_the_date(logger, world, step_s, encrypted):
    box = logger(outbox_delete=True)
    box.add("data.db", content(4096)) if encrypted else closed_database(box, "data.db")
    os.utime(box.path / "data.db", (time.time() + step_s,) * 2)
    assert list(box.deliver()) == left_in(box) == ["data.db"]
    world.wait(6 * DAY)
    box.restart()
    assert left_in(box) == ["data.db"]
    world.wait(1.1 * DAY)
    assert left_in(box) == []


def test_time_spent_switched_off_does_not_show_that_a_database_is_finished(logger, world):
    world.machine.date, world.machine.synchronised = 1.8e9, True
    closed_database(box := logger(outbox_delete=True), "data")
    box.deliver()
    world.machine.date, world.machine.boot = 1.8e9 + 30 * DAY, "next"
    box.restart()
    assert left_in(box) == ["data"]


@pytest.mark.parametrize("name", ["data.db", "data"])
@pytest.mark.parametrize("log", ["-wal", "-journal"])
def test_an_encrypted_database_goes_with_its_log_and_neither_is_deleted(logger, world, name, log):
    box, files = logger(outbox_delete=True), {name: content(4096), name + log: content(9000, 1)}
    for each, data in files.items():
        box.add(each, data)
    assert box.deliver() == files
    world.wait(30 * DAY)
    assert left_in(box) == sorted(files)


@pytest.fixture
def no_leases(monkeypatch):
    """As for another user's file, when the daemon lacks CAP_LEASE."""
    real = fcntl.fcntl

    def refusing(file, command, *arguments):
        if command == fcntl.F_SETLEASE:
            raise PermissionError(errno.EACCES, "Permission denied")
        return real(file, command, *arguments)

    monkeypatch.setattr(fcntl, "fcntl", refusing)


def test_a_recording_that_may_be_open_is_not_deleted_soon(logger, world, no_leases):
    box, data = logger(outbox_delete=True), content(20_000)
    with (box.path / "a.wav").open("wb", buffering=0) as recording:
        recording.write(data[:10_000])
        box.deliver()
        world.wait(20 * HOUR)
        assert left_in(box) == ["a.wav"]
        (problem,) = problems.current(box.station.node.local)
        assert "cannot tell whether" in problem.cause and "system service" in problem.cure
        recording.write(data[10_000:])
    assert data in box.deliver().values()
    world.wait(20 * HOUR)
    assert left_in(box) == ["a.wav"]
    world.wait(5 * HOUR)
    assert (left_in(box), problems.current(box.station.node.local)) == ([], [])


KEYED = "PRAGMA journal_mode = WAL; CREATE TABLE t (k INTEGER PRIMARY KEY, x);"
BESIDE_A_LARGER = KEYED + "CREATE TABLE sensors AS SELECT * FROM pragma_function_list LIMIT 30;"


@pytest.mark.parametrize("without_rowid", [False, True])
@pytest.mark.parametrize("seed", range(15))
def test_no_row_of_any_snapshot_is_lost_however_rows_come_and_go(
    logger, world, seed, without_rowid
):
    """Rows are pruned, overwritten, added under earlier keys, and swapped for others."""
    chance, serials, written = random.Random(seed), itertools.count(10**6), set()
    schema = BESIDE_A_LARGER.replace("x);", "x) WITHOUT ROWID;" if without_rowid else "x);")
    size, end = chance.choice([3, 10, 100]), 1000
    with contextlib.closing(db := Database(box := logger(), schema)):
        for _ in range(12):
            some = f"SELECT k FROM t ORDER BY k {chance.choice(['', '', 'DESC'])} LIMIT"
            count = chance.choice([0, 0, 1, size // 3, size, -1])
            db.run(f"DELETE FROM t WHERE k IN ({some} {count})")
            start = chance.choice([end, end, end, end - size, chance.randrange(end)])
            for key in range(start, start + chance.choice([1, size])):
                db.run(f"REPLACE INTO t VALUES ({key}, {(value := next(serials))})")
                end, written = max(end, key + 1), written | {value}
            box.look()
        box.deliver()
    assert {x for values in values_by_snapshot(world) for x in values} == written


def test_snapshots_do_not_pile_up_for_edits_of_the_last_row(logger, world):
    with contextlib.closing(db := Database(box := logger(), SCHEMA.replace("(x)", "(x, most)"))):
        db.add(range(5))
        for turn in range(4):
            db.run(f"UPDATE t SET most = {turn} WHERE x = 4")
            box.look()
        box.deliver()
    assert values_by_snapshot(world) == [[*range(5)]]


def test_a_file_whose_copy_is_lost_with_the_index_arrives_and_its_old_pieces_go(world, logger):
    box, relay = logger(policy="adaptive"), world.relay("relay", policy="adaptive")
    box.add("photo", data := content(1_500_000))
    (first,) = box.look()
    world.meet(box.station, relay, most_bytes=500_000)
    assert relay.carried_bytes
    box.station.node.store.payloads.path(first.id).unlink()
    box.lose_index()
    assert box.deliver() == {"photo": data}
    world.meet(relay, world.gateway)
    assert world.gateway.state(first.id) == "carried"
    world.wait(31 * DAY)
    assert not any(list(each.folder.payload.iterdir()) for each in (box.station, relay))
