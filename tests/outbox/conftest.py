"""A real outbox on a station of the world, looked at only when the test says."""

import asyncio
import functools

import pytest

from agent.outbox.watcher import Outbox


class Logger:
    def __init__(self, world, **settings):
        self.world, self.path, self.notes = world, world.root / "out", {}
        usual = {"outbox": self.path, "outbox_settle_s": 0.0, "outbox_follow_interval_s": 0.0}
        self.station = world.device("logger", **usual | settings)
        self._outbox = Outbox(self.station.node, self.path)

    async def call(self, action, *args, **options):
        return self.station.do(functools.partial(action, *args, **options))

    attempt = call

    def look(self):
        """Gives the items that are new."""
        before = set(self.station.node.store.items)
        asyncio.run(self._outbox.look(self))
        return [item for item in self.station.node.store.items.values() if item.id not in before]

    def restart(self):
        self.station.crash()
        self._outbox = Outbox(self.station.node, self.path)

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
        return self.notes["outbox"]["problems"]


@pytest.fixture
def logger(world):
    return functools.partial(Logger, world)


@pytest.fixture
def usual_policy():
    return "individual"
