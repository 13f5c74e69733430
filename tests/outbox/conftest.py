"""A real outbox on a station of the world, looked at only when the test says."""

import collections
import functools
import shutil

import pytest

from tests.carrier.rounds import carry

CARD_BYTES = 2_000_000
SPARE_BYTES = 10**8  # this much is free beyond the card's size, and `min_free` keeps it
Usage = collections.namedtuple("Usage", "total used free")


@pytest.fixture
def card(world, monkeypatch):
    """The logger's card holds the outbox and the copies, and so fills with them."""
    real, tops = shutil.disk_usage, (world.root / "out", world.root / "logger/payload")

    def usage(path):
        if not str(path).startswith((str(tops[0]), str(tops[1].parent))):
            return real(path)
        used = sum(p.stat().st_size for top in tops for p in top.rglob("*") if p.is_file())
        return Usage(CARD_BYTES, used, CARD_BYTES + SPARE_BYTES - used)

    monkeypatch.setattr(shutil, "disk_usage", usage)


class Logger:
    def __init__(self, world, **settings):
        self.world, self.path = world, world.root / "out"
        usual = {"outbox": self.path, "outbox_settle_s": 0.0, "outbox_follow_interval_s": 0.0}
        self.station = world.device("logger", **usual | settings)
        self.watch()

    def watch(self):
        self._outbox = self.station.parts.outbox(self.path)

    def look(self):
        """Gives the items that are new."""
        before = set(self.station.node.store.items)
        self._outbox.work(self.station.steps)
        return [item for item in self.station.node.store.items.values() if item.id not in before]

    def restart(self):
        self.station.crash()
        self.watch()

    def lose_index(self):
        self.station.node.store.close()
        for path in self.station.folder.path.glob("store.db*"):
            path.unlink()
        self.station.start()
        self.watch()

    def visit_by_stick(self):
        """A ranger takes a stick from the device to the gateway. Gives what is then delivered."""
        (stick := self.world.root / "stick").mkdir(exist_ok=True)
        assert not carry(self.station, stick)["problem"]
        carry(self.world.gateway, stick)
        return self.delivered

    def add(self, name, data):
        (path := self.path / name).parent.mkdir(parents=True, exist_ok=True)
        with path.open("ab") as file:
            file.write(data)
        return path

    def deliver(self):
        self.look()
        self.world.meet(self.station, self.world.gateway)
        return self.delivered

    @property
    def delivered(self):
        return {name.removeprefix("logger/"): data for name, data in self.world.delivered().items()}

    @property
    def problems(self):
        return self.station.steps.notes["outbox"]["problems"]


@pytest.fixture
def logger(world):
    return functools.partial(Logger, world)


@pytest.fixture
def usual_policy():
    return "individual"
