"""Wherever a crash comes, an item that any node calls delivered is in the inbox, or was."""

import os
import re
import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path

import pytest

from tests import preload, release
from tests.rig import need

HERE = Path(__file__).parent
MEMORY = "/dev/shm"
# Between them they match every point. Apart, they can run side by side.
PLACES = {
    "source": r" source\b",
    "relay": r" relay\b",
    "gateway": r" gateway\b",
    "inbox": r"^\S+ (?!(source|relay|gateway)\b)",
}
SYSTEM_CALLS = "/write|truncate|fallocate|rename|^(un)?link|mkdir|rmdir|sendfile|copy_file|splice"

pytestmark = pytest.mark.timeout(400)


@pytest.fixture(scope="session")
def shim(tmp_path_factory):
    return preload.build(HERE / "stop.c", tmp_path_factory.mktemp("shim"))


@pytest.fixture
def folder():
    """In memory if possible: on a disk, putting back the nodes' folders takes most of the time."""
    with tempfile.TemporaryDirectory(dir=MEMORY if os.access(MEMORY, os.W_OK) else None) as made:
        yield Path(made).resolve()


@pytest.fixture
def sweep(shim, folder):
    def run(script, *arguments, tree=release.CHECKOUT, under=()):
        # A process that has threads, as numpy's would be, cannot fork safely.
        settings = {"LD_PRELOAD": str(shim), "PYTHONPATH": str(tree), "OPENBLAS_NUM_THREADS": "1"}
        command = [*under, sys.executable, HERE / script, folder, *arguments]
        return subprocess.run(command, env=os.environ | settings, capture_output=True, text=True)

    return run


def tried(result):
    assert result.returncode == 0, result.stderr
    print(f"{len(result.stdout.splitlines())} points")
    return result.stdout


@pytest.mark.soak
@pytest.mark.parametrize("place", PLACES)
def test_a_delivery_survives_a_stop_at_every_point(sweep, place):
    points = tried(sweep("delivery.py", PLACES[place]))
    expected = ["rename", "mkdir"] if place == "inbox" else ["write.*store.db", "unlink.*payload"]
    assert all(re.search(kind, points) for kind in ("write", "sync", *expected))


@pytest.mark.soak
def test_an_outbox_file_goes_once_and_is_deleted_only_then_wherever_its_daemon_stops(sweep):
    points = tried(sweep("outbox.py"))
    assert all(re.search(kind, points) for kind in ("write.* payload", "sync", "unlink.* outbox"))


def test_the_sweep_finds_the_loss_in_the_release(sweep, tmp_path):
    """It took the want of a staged file for proof that the file had been moved."""
    result = sweep("delivery.py", "rename", tree=release.unpack(tmp_path))
    assert "called delivered, but never in the inbox" in result.stderr
    assert "after a stop at `renameat2 inbox/source/file.bin`" in result.stderr


def test_no_call_that_the_kernel_sees_is_missing_from_the_points(sweep, folder, tmp_path):
    trace = need("strace"), "-ff", "-y", "-s0", "-e", SYSTEM_CALLS, "-o", tmp_path / "trace"
    tried(sweep("delivery.py", "^$", under=trace))
    (run,) = (t for t in map(Path.read_text, tmp_path.glob("trace.*")) if "/listing>" in t)
    seen = re.findall(rf"^(\w+)\(.*{re.escape(str(folder))}/live/", run, re.MULTILINE)
    listed = re.findall(r"^(?!f\w*sync)\w+", (folder / "points").read_text(), re.MULTILINE)

    def kinds(calls):  # libc and the kernel name some calls differently
        return Counter(re.search("write|rename|mkdir|truncate|link|rmdir|$", c)[0] for c in calls)

    assert kinds(seen) == kinds(listed)
