"""`packmule carry` beside `cp` and `sync` to the same folder, with real daemons."""

import os
import statistics
import subprocess
import time

from tests.benchmarks.scoring import Bench
from tests.daemons import Daemons, succeed
from tests.rig import peak_mebibytes

SCALE = int(os.environ.get("SCALE", "1"))


def timed_s(action, *arguments, **options):
    os.sync()
    start = time.perf_counter()
    action(*arguments, **options)
    return time.perf_counter() - start


def pair(bench):
    (root := bench.path()).mkdir()
    daemons = bench.rig.enter_context(Daemons(root, show_logs=False))
    return daemons.device("camera").start(), daemons.gateway.start()


def memory(bench, *nodes):
    bench.at_most("  a daemon's peak, MiB", max(peak_mebibytes(n.process) for n in nodes), 130)


def large(bench):
    camera, gateway = pair(bench)
    with (file := bench.path()).open("wb") as growing:
        for _ in range(100 * SCALE):
            growing.write(os.urandom(10**7))
    succeed("send", file, *camera.state)
    copies_s, carries_s = [], []
    for _ in range(3):
        subprocess.run(["rm", "-rf", stick := bench.root / "stick"], check=True)
        stick.mkdir()
        copy = ["sh", "-c", 'cp --reflink=never "$0" "$1" && sync', file, stick / "copy"]
        copies_s.append(timed_s(subprocess.run, copy, check=True))
        (stick / "copy").unlink()
        carries_s.append(timed_s(succeed, "carry", stick, *camera.state))
    times_s = {"cp and sync": statistics.median(copies_s), "carry": statistics.median(carries_s)}
    times_s["from the stick to the inbox"] = timed_s(succeed, "carry", stick, *gateway.state)
    assert gateway.states() == ["delivered"]
    bench.show(f"{SCALE} GB; the first time it took {carries_s[0]:.3g} s", times_s, "s")
    bench.at_least("  speed against cp", times_s["cp and sync"] / times_s["carry"], 0.5)
    memory(bench, camera, gateway)


def small(bench):
    camera, gateway = pair(bench)
    for path in (files := bench.path(), stick := bench.path()):
        path.mkdir()
    for number in range(count := 5000 * SCALE):
        (files / f"{number}.bin").write_bytes(os.urandom(4000))
    succeed("send", files, *camera.state)
    stages = ("onto the stick", camera), ("into the inbox", gateway), ("receipts back", camera)
    for stage, node in stages:
        took_s = timed_s(succeed, "carry", stick, *node.state)
        bench.at_most(f"{count} items, {stage}, s", took_s, 15 * SCALE)
    assert not camera.ask("status", ids=[])["stored_bytes"]
    memory(bench, camera, gateway)


if __name__ == "__main__":
    Bench.run(large, small)
