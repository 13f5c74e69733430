"""What a device keeps as the years pass, at a usual size and at ten times that."""

import contextlib
import sqlite3
import time

from agent.routing.registry import make_policy
from tests.benchmarks.backlog import goes_quiet
from tests.benchmarks.scoring import Bench
from tests.carrier.rounds import carry, used_bytes
from tests.daemons import Daemons, eventually
from tests.outbox.conftest import Logger
from tests.rig import peak_mebibytes
from tests.world import HOUR, World, content

HOURS_IN_THREE_YEARS = 3 * 365 * 24


def compare(bench, what, measure, usual, most_ratio, unit="kB"):
    figures = {f"{count:,}": measure(bench, count) for count in (usual, 10 * usual)}
    bench.show(what, figures, unit)
    small, large = figures.values()
    bench.at_most("  ten times as many ÷ the usual", large / small, most_ratio)


@contextlib.contextmanager
def world_of(bench):
    (root := bench.path()).mkdir()
    policies = {name: make_policy(name) for name in ("adaptive", "individual")}
    with World(root, policies, "adaptive") as world:
        yield world


def folders(bench):
    def memory_with(bench, count):
        with Daemons(bench.path(), show_logs=False) as daemons:
            camera = daemons.device("camera")
            camera.folder.config.write_text('outbox = "outbox"')
            for hour in range(count):
                last = camera.folder.path / f"outbox/{hour // 24:05}/{hour % 24:02}"
                last.mkdir(parents=True)
            camera.start()
            eventually(lambda: goes_quiet(camera), 600)
            (new := last.parent.with_name("99999") / "00").mkdir(parents=True)
            (new / "owl.wav").write_bytes(content(1000))
            start_s = time.perf_counter()
            eventually(lambda: camera.ask("status")["items"], 600)
            waited_s = time.perf_counter() - start_s
            bench.at_most(f"Seconds to queue a file beside {count:,} old folders", waited_s, 10)
            return peak_mebibytes(camera.process)

    compare(bench, "Peak memory, by folders", memory_with, HOURS_IN_THREE_YEARS, 1.5, "MiB")


def rotations(bench):
    def record_after(bench, count):
        with world_of(bench) as world:
            box = Logger(world, outbox_follow=("*.log",))
            for day in range(count):
                path = box.add("a.log", b"".join(b"%d %d\n" % (day, n) for n in range(50)))
                box.look()
                path.rename(f"{path}-{20270000 + day}")
                world.meet(box.station, world.gateway)
            assert list(box.deliver()) == ["a.log"]
            return sum(path.stat().st_size for path in box.station.folder.followed.iterdir()) / 1e3

    compare(bench, "A log's record, by rotated files kept", record_after, 100, 1.1)


def snapshots(bench):
    def stored_after(bench, count):
        with world_of(bench) as world:
            box, neighbour = Logger(world), world.relay("neighbour")
            with contextlib.closing(sqlite3.connect(box.path / "a.db", isolation_level=None)) as db:
                db.executescript("PRAGMA journal_mode = WAL; CREATE TABLE t (x)")
                db.executemany("INSERT INTO t VALUES (randomblob(?))", [(1000,)] * 1000)
                for number in range(count):
                    db.execute("INSERT INTO t VALUES (?)", (number,))
                    box.look(), world.meet(box.station, neighbour), world.wait(300)
            assert neighbour.carried_bytes
            return (box.station.node.room.bytes_of("logger") + neighbour.carried_bytes) / 1e6

    compare(
        bench, "Stored by a source and its neighbour, by snapshots", stored_after, 20, 1.1, "MB"
    )


def rounds(bench):
    def stick_after(bench, count):
        with world_of(bench) as world:
            camera, stick = world.device("camera"), world.root / "stick"
            stick.mkdir()
            for number in range(count):
                for name in ("plan", "list"):
                    world.gateway.send(content(100, number), f"{name}-{number}", to=[camera])
                carry(world.gateway, stick, 300_000), carry(camera, stick, 300_000)
                world.wait(24 * HOUR)
            assert len(camera.received()) == 2 * count
            return used_bytes(stick) / 1e3

    compare(bench, "A 300 kB stick, by rounds with two files sent down", stick_after, 100, 1.1)


if __name__ == "__main__":
    Bench.run(folders, rotations, snapshots, rounds)
