"""SQLite databases, with a real writer in a process of its own."""

import contextlib
import sqlite3
import subprocess
import sys

import pytest

from agent.outbox import databases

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
