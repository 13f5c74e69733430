"""Searching and listing the record of deliveries, at a hundred thousand rows and at a million."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from agent.storage.index import open_index
from agent.storage.index.deliveries import Deliveries
from tests.daemons import PACKMULE, Daemons, eventually
from tests.rig import peak_mebibytes

MOST_SEARCH_S, MOST_GROWTH = 1.0, 1.1
SEARCHES = "no-such-file", "fox.txt", "*7?/fox*", "--device cam --since 2999-01-01"


def fill(gateway, rows):
    """Copies of the one real delivery, each under a name of its own."""
    db = open_index(gateway.folder.index)
    record = Deliveries(db)
    (real,) = record.beginning("", 1)
    with db:
        for number in range(record.last_serial(), rows):
            name = f"2026/{number // 1000:04}/IMG_{number:07}.jpg"
            own = {"id": os.urandom(16).hex(), "name": name, "landed": f"cam/{name}"}
            record.add(real.report | own | {"path": f"/inbox/cam/{name}"}, "ok")
    db.close()


def run(gateway, arguments):
    """Returns the command's seconds, and its peak memory in MiB."""
    began_s, command = time.perf_counter(), [*PACKMULE, "deliveries", *gateway.state, *arguments]
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL)
    _, process.returncode, usage = os.wait4(process.pid, 0)
    assert process.returncode == 0
    return time.perf_counter() - began_s, usage.ru_maxrss / 1024


def main():
    figures = []
    with tempfile.TemporaryDirectory(dir="/var/tmp") as root, Daemons(Path(root), False) as daemons:
        gateway = daemons.gateway.start()
        cam = daemons.device("cam").start("--peer", gateway.address)
        cam.send("fox.txt", b"a fox")
        eventually(lambda: cam.states() == ["delivered"])
        cam.stop()
        for rows in (100_000, 1_000_000):
            gateway.stop(), fill(gateway, rows), gateway.start()
            search_s = max(run(gateway, words.split())[0] for words in SEARCHES)
            all_s, command_mib = run(gateway, ["--csv"])
            figures.append((search_s, command_mib, daemon_mib := peak_mebibytes(gateway.process)))
            print(
                f"{rows:,} rows, {gateway.folder.index.stat().st_size / 1e6:.0f} MB: the slowest "
                f"search takes {search_s:.2f} s, and all as CSV {all_s:.0f} s. The command takes "
                f"{command_mib:.0f} MiB, and the daemon at {daemon_mib:.0f} MiB"
            )
    (_, *small), (search_s, *large) = figures
    growth = max(after / before for before, after in zip(small, large, strict=True))
    print(f"Ten times the rows take {growth:.2f} times the memory")
    sys.exit(search_s > MOST_SEARCH_S or growth > MOST_GROWTH)


if __name__ == "__main__":
    main()
