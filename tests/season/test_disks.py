"""The simulated disks do what the season test relies on."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests import preload, release

PRELUDE = """
import contextlib, errno, os, random, shutil, sqlite3, sys
from pathlib import Path
import pytest
from agent.host.disk import birth, sync_path
from tests.season import disks
from tests.season.disks import kernel

root = Path(sys.argv[1])
card = disks.Disk(root / "card", 100 * 4096)

def outcomes(prepare, change, look):
    '''All that a power cut can leave of a change, by 40 draws.'''
    found = set()
    for seed in range(40):
        (folder := card.path / str(seed)).mkdir()
        prepare(folder)
        unsynced = disks.Unsynced(root / "limbo")
        kernel.observer = observer = disks.Observer(lambda *each: unsynced.note(0, *each))
        kept = change(folder)
        kernel.observer = disks.Observer()
        with disks.bypassed():
            unsynced.lose_some(1, random.Random(seed))
            unsynced.close()
        card.recount()
        found.add(look(folder))
        kept and kept.close()
        shutil.rmtree(folder)
    assert card.state.used_bytes == 0
    return found

def listing(folder):
    return " ".join(sorted(f"{path.name}={path.read_text()}" for path in folder.iterdir()))

def write(path, text, synced):
    with path.open("w") as file:
        print(end=text, file=file, flush=True)
        synced and os.fsync(file.fileno())
"""

SCRIPTS = {
    "a full disk refuses new blocks, and gets them back": """
(card.path / "a").write_bytes(bytes(99 * 4096))
assert shutil.disk_usage(card.path).free == 4096
with pytest.raises(OSError, match="No space"):
    (card.path / "b").write_bytes(bytes(4097))
with (card.path / "a").open("r+b") as file:
    file.write(bytes(50 * 4096))
(card.path / "a").unlink()
assert shutil.disk_usage(card.path).free == 100 * 4096
""",
    "SQLite feels a full, a read-only and a misreading disk": """
db = sqlite3.connect(card.path / "a.db", isolation_level=None)
with pytest.raises(sqlite3.OperationalError, match="full"):
    db.execute("CREATE TABLE t AS SELECT zeroblob(500000)")
card.state.read_only = True
with pytest.raises(sqlite3.OperationalError):
    db.execute("CREATE TABLE t (x)")
card.state.read_only = False
db.execute("CREATE TABLE t (x)")
card.state.bad_read_every = kernel.in_daemon = 1
with pytest.raises(sqlite3.DatabaseError):
    db.execute("SELECT * FROM t")
""",
    "files are dated by the simulated clock": """
kernel.date_ns = 10**12
(path := card.path / "a").write_text("one")
kernel.date_ns = 5 * 10**9
path.rename(path := card.path / "b")
with path.open() as file:
    times = path.stat().st_mtime, path.stat().st_ctime, float(birth(file.fileno()))
assert [round(each) for each in times] == [1000, 5, 1000]
""",
    "a power cut may lose a name or its content, unless both were synced": """
def replacing(file_synced, folder_synced):
    def change(folder):
        write(folder / "new", "2", file_synced)
        (folder / "new").replace(folder / "a")
        folder_synced and sync_path(folder)
    return outcomes(lambda folder: write(folder / "a", "1", True), change, listing)

assert replacing(True, True) == {"a=2"}
assert replacing(False, True) == {"a=2", "a="}
assert replacing(True, False) == {"a=1", "a=1 new=2", "a=2"}
""",
    "a power cut may undo a deletion": """
found = outcomes(lambda f: write(f / "a", "1", True), lambda f: (f / "a").unlink(), listing)
assert found == {"", "a=1"}
""",
    "a power cut loses SQLite's commit only if that was not synced": """
def rows_after(synchronous):
    def prepare(folder):
        with contextlib.closing(sqlite3.connect(folder / "a.db")) as db:
            db.executescript("PRAGMA journal_mode = WAL; CREATE TABLE t (x)")
    def change(folder):
        db = sqlite3.connect(folder / "a.db")
        db.executescript(f"PRAGMA synchronous = {synchronous}; INSERT INTO t VALUES (1)")
        kernel.power_is_cut = True
        db.close()
        kernel.power_is_cut = False
    def look(folder):
        with contextlib.closing(sqlite3.connect(folder / "a.db")) as db:
            return db.execute("SELECT count(*) FROM t").fetchone()[0]
    return outcomes(prepare, change, look)

assert (rows_after("FULL"), rows_after("NORMAL")) == ({1}, {0, 1})
""",
}


@pytest.fixture(scope="module")
def kernel(tmp_path_factory):
    return preload.build(Path(__file__).with_name("kernel.c"), tmp_path_factory.mktemp("kernel"))


@pytest.mark.memory
@pytest.mark.parametrize("what", SCRIPTS)
def test_that(kernel, tmp_path, what):
    command = [sys.executable, "-c", PRELUDE + SCRIPTS[what], tmp_path]
    environment = os.environ | {"LD_PRELOAD": str(kernel)}
    done = subprocess.run(
        command, cwd=release.CHECKOUT, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
