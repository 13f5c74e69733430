"""What the kernel really sees, in order. SIGKILL spares the page cache, so it cannot show this."""

import contextlib
import re
import subprocess

from tests.daemons import eventually
from tests.rig import need, need_root

CALLS = "pwritev,pwritev2,write,fsync,fdatasync,sendto,renameat2"
EVENTS = {
    "w": r"pwritev2?\(\d+<[^>]*/payload/",  # a piece is written, or the label after it
    "p": r"sync\(\d+<[^>]*/payload/",
    "d": r"sync\(\d+<[^>]*/payload>",
    "c": r"sync\(\d+<[^>]*store.db-wal>",  # a commit
    "s": r"sync\(\d+<[^>]*/.incoming/",  # the assembled file, or the folder that it left
    "r": r"renameat2\(",
    "i": r"sync\(\d+<[^>]*/inbox/source>",
    # Anything said but a heartbeat, which has 26 bytes, and the event loop's own wake-up.
    "A": r'sendto\(\d+<[^>]*>, ""(\.\.\.)?, (?!26,|1,)',
}


@contextlib.contextmanager
def watching(daemon, path, events):
    command = ["strace", "-fy", "-s0", "-e", CALLS, "-o", path, "-p", str(daemon.process.pid)]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as strace:
        try:
            assert "attached" in strace.stderr.readline()
            yield
        finally:
            strace.terminate()
    for line in path.read_text().splitlines():
        events += [letter for letter, pattern in EVENTS.items() if re.search(pattern, line)]


def test_nothing_is_said_between_writing_a_piece_and_committing_it(daemons, tmp_path):
    need("strace")
    need_root()  # to trace a process that is not strace's child
    source, relay = daemons.device("source").start(), daemons.device("relay").start()
    gateway, seen = daemons.gateway.start(), {"source": [], "relay": [], "gateway": []}
    with watching(source, tmp_path / "trace", seen["source"]):
        source.send("file", b"one piece")
    source.stop()
    with watching(relay, tmp_path / "trace", seen["relay"]):
        source.start("--peer", relay.address)
        eventually(lambda: source.states() == ["carried"])
    source.stop()
    relay.stop()
    with watching(gateway, tmp_path / "trace", seen["gateway"]):
        relay.start("--peer", gateway.address)
        eventually(lambda: "has its receipt" in relay.log)

    # The greeting's last words may leave as the piece comes in, but none after its first sync.
    for events in map("".join, seen.values()):
        assert re.search(r"^[^w]*wA?wA?pdc+A", events), events
    # The engine goes on talking of other things while the inbox's drive works.
    assert re.search(r"s[^r]*c+A*rA*[iA]*iA*sA*c+A", "".join(seen["gateway"]))
