"""Stops one delivery at each of its points in turn: `delivery.py FOLDER PATTERN`, under stop.c.

Only the points that match the pattern are tried. The folder gets `points`, as a clean run lists
them. Each point that was tried is printed, and the first that fails ends the sweep.

It asks only for what `tests.world` had in the release, so that it can be run against that too.
"""

import contextlib
import re
import shutil
import sys
from pathlib import Path

import runs

from agent.routing.registry import POLICIES
from tests.world import World, content

try:
    from agent.base.errors import PackmuleError
except ModuleNotFoundError:  # in the release
    from agent.errors import PackmuleError

DATA = content(40_000)
WHOLE = {"source/file.bin": DATA}
ROUNDS = 3


class Sweep:
    def __init__(self, folder):
        self._live, self._fresh, self._stopped = (folder / n for n in ("live", "fresh", "stopped"))
        self._listing, self._accepted = folder / "listing", folder / "accepted"
        self._live.mkdir()
        policies = {name: make() for name, make in POLICIES.items()}
        with World(self._live, policies, "adaptive") as self.world:
            self.source, self.relay = self.world.device("source"), self.world.relay("relay")
            self.gateway = self.world.gateway
        runs.copy(self._live, self._fresh)

    def run(self, stop_at):
        """Returns the points that it came to."""
        runs.copy(self._fresh, self._live)
        self._accepted.write_bytes(b"")
        assert runs.was_killed(runs.wait(runs.fork(self._deliver, stop_at))) == bool(stop_at)
        return self._listing.read_text().splitlines()

    def _deliver(self, stop_at):
        runs.watch(self._live, self._listing, stop_at)
        self._restart()
        self._accepted.write_bytes(item := self.source.send(DATA))
        for one in (self.source, self.gateway, self.source):
            self.world.meet(one, self.relay)
        assert self.source.state(item) == "delivered" and self._inbox() == WHOLE

    def check(self, point):
        """Whether all is well after the last run, whatever is done to the inbox meanwhile."""
        at_gateway = re.match(r"\S+ (gateway|inbox)\b", point)
        if at_gateway:
            runs.copy(self._live, self._stopped)
        for meddle in (leave_alone, delete_files, empty) if at_gateway else (leave_alone,):
            if meddle is not leave_alone:
                runs.copy(self._stopped, self._live)
            if runs.wait(runs.fork(self._recover, meddle)):
                sys.exit(f"after a stop at `{point}` and {meddle.__name__}")

    def _recover(self, meddle):
        world, item, before = self.world, self._accepted.read_bytes(), self._inbox()
        assert before in ({}, WHOLE), f"the inbox has {list(before)}, or a part"
        meddle(world.inbox)
        world.machine.uptime_s += 600  # the stopped run's clock had gone ahead of this one
        self._restart()
        had_signed = self._says_delivered(self.gateway, item)

        def go_round():
            # A relay lists no items. What it believes shows in what it tells the source.
            for one in (None, self.source, self.gateway, self.source):
                if one:
                    world.meet(one, self.relay)
                assert self._inbox() in ({}, WHOLE), "it came twice, or altered"
                if any(self._says_delivered(each, item) for each in (self.source, self.gateway)):
                    assert before or self._inbox(), "called delivered, but never in the inbox"

        if meddle is empty:
            go_round()
            if hasattr(self.gateway, "accept_inbox"):  # the release takes any folder for its inbox
                self.gateway.accept_inbox()
        for _ in range(ROUNDS):
            go_round()
            if not item or self._says_delivered(self.source, item):
                break
        else:
            raise AssertionError("it was accepted, but never delivered")
        if had_signed and meddle is not leave_alone:
            assert not self._inbox(), "it came again after its receipt"
        left = [path for each in world.stations for path in each.folder.payload.iterdir()]
        assert not left, f"{left} will never be freed"

    def _restart(self):
        for station in self.world.stations:
            station.crash()

    def _inbox(self):
        return {name: data for name, data in self.world.delivered().items() if name[0] != "."}

    @staticmethod
    def _says_delivered(station, item):
        with contextlib.suppress(PackmuleError):  # it has not heard of the item
            return station.state(item) == "delivered"
        return False


def leave_alone(inbox):
    pass


def delete_files(inbox):
    for path in filter(Path.is_file, list(inbox.rglob("*"))):
        path.unlink()


def empty(inbox):
    for path in inbox.iterdir():
        shutil.rmtree(path)


def main(folder, pattern):
    sweep = Sweep(folder)
    points = sweep.run(stop_at=0)
    (folder / "points").write_text("".join(f"{point}\n" for point in points))
    for number, point in enumerate(points, 1):
        if re.search(pattern, point):
            reached = sweep.run(number)
            assert _kinds(reached) == _kinds(points[:number]), "the runs take different courses"
            sweep.check(point)
            print(point)


def _kinds(points):
    """Without the names that are drawn at random."""
    return [re.sub("[0-9a-f]{16,}", "", point) for point in points]


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2])
