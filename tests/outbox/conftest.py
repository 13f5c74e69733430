"""A real outbox on a station of the world, looked at only when the test says."""

import functools

import pytest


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

    def add(self, name, data):
        (path := self.path / name).parent.mkdir(parents=True, exist_ok=True)
        with path.open("ab") as file:
            file.write(data)
        return path

    def deliver(self):
        self.look()
        self.world.meet(self.station, self.world.gateway)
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
