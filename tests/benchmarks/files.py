"""Many small files, beside Syncthing. Parts: sent, outbox, growth, relayed, short, compressed."""

import os
import time
from pathlib import Path

from agent.storage import compression
from tests.benchmarks.contacts import RATE
from tests.benchmarks.scoring import Bench
from tests.benchmarks.systems import Packmule, PackmuleOutbox, Syncthing
from tests.daemons import Daemons, eventually, succeed
from tests.outbox.test_files import readings

PATIENCE_S = 900


def folder_of(bench, count, size_bytes):
    (folder := bench.path()).mkdir()
    for number in range(count):
        (folder / f"{number}.bin").write_bytes(os.urandom(size_bytes))
    return folder


def arrived(folder):
    return sum(name.endswith(".bin") for name in os.listdir(folder)) if folder.exists() else 0


def seconds_for(submit, folder, inbox):
    count, start_s = arrived(folder), time.perf_counter()
    submit(folder)
    eventually(
        lambda: time.sleep(count / 100_000) or arrived(inbox / folder.name) == count, PATIENCE_S
    )
    return time.perf_counter() - start_s


def used_s(daemon):
    fields = Path(f"/proc/{daemon.process.pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def race(bench, ours, count, size_bytes, bits_per_s=None):
    folder, times = folder_of(bench, count, size_bytes), {}
    for kind in (ours, Syncthing):
        with bench.system(kind, bits_per_s) as system:
            system.set_range(up=True)
            seconds_for(system.submit_folder, folder_of(bench, 1, 1), system.inbox)
            times[kind.name] = seconds_for(system.submit_folder, folder, system.inbox)
    bench.show(f"{count:,} files of {size_bytes:,} bytes", times, "s")
    bench.at_least("  of the speed of Syncthing", times["Syncthing"] / times["Packmule"], 1)
    return times["Packmule"]


def sent(bench):
    race(bench, Packmule, 2000, 4000)


def outbox(bench):
    """Field case 24."""
    bench.at_most("  seconds at 50 Mbit/s", race(bench, PackmuleOutbox, 6000, 3000, RATE), 60)


def growth(bench, by_relay=False):
    times = {}
    for count in (2000, 20_000):
        folder = folder_of(bench, count, 4000)
        with Daemons(bench.path(), show_logs=False) as daemons:
            nodes = {"gateway": (peer := daemons.gateway.start())}
            for name in ("relay", "source") if by_relay else ("source",):
                nodes[name] = peer = daemons.device(name).start("--peer", peer.address)
                eventually(lambda peer=peer: peer.ask("peers")["peers"])
            before = {name: used_s(node) for name, node in nodes.items()}
            times[count] = seconds_for(
                lambda path, source=peer: succeed("send", path, *source.state),
                folder,
                daemons.inbox / "source",
            )
            each = {n: 1000 * (used_s(node) - before[n]) / count for n, node in nodes.items()}
        bench.show(f"{count:,} files in {times[count]:.1f} s. Processor time for each", each, "ms")
    bench.at_most("  times as long for ten times as many", times[20_000] / times[2000], 12)


def relayed(bench):
    growth(bench, by_relay=True)


def short(bench):
    system = bench.system(Packmule, RATE)
    system.submit_folder(folder_of(bench, 8000, 4000))
    system.set_range(up=True)
    time.sleep(5)
    system.set_range(up=False)
    time.sleep(1)
    share = sum(i["arrived_bytes"] for i in system.gateway.ask("status")["items"]) / (5 * RATE / 8)
    bench.at_least("Share of a 5 s contact that is payload, of 4 kB files", share, 0.7)


def compressed(bench):
    table, picture = readings(30_000), os.urandom(1 << 20)
    compressor = compression.Compressor(len(table))
    packed = compressor.compress(table) + b"".join(compressor.finish())
    bench.at_most("Share of its size that a sensor's CSV costs", len(packed) / len(table), 0.25)
    took_s = bench.timed(compression.pays, picture)
    bench.at_most("Milliseconds to find that a file does not compress", 1000 * took_s, 1)


if __name__ == "__main__":
    Bench.run(sent, outbox, growth, relayed, short, compressed)
