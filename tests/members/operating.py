"""The operator of a world's gateway, who runs the real commands on its folder."""

import contextlib
import itertools
import shutil

from agent.cli import members, passes
from agent.engine.status import report as node_status
from agent.host.state_folder import StateFolder
from agent.members import enrolment
from agent.security import revocations
from tests.carrier.rounds import carry


class Operator:
    def __init__(self, world):
        self._world, self.gateway, self.folder = world, world.gateway, world.gateway.folder
        self.folder.identity.write_text(world.gateway.identity.to_text())
        self._numbers = itertools.count()

    def run(self, command, *arguments, **options):
        """The gateway then reads the revocations, as a daemon would be told to."""
        try:
            command(*arguments, state=self.folder.path, **options)
        finally:
            signed = enrolment.load_revocations(self.folder, self.gateway.identity)
            self.gateway.do(self.gateway.node.trust.revoke, signed)

    def invite(self, name="cam", **options):
        """Gives a device whose card has joined with the new invite."""
        card = f"card-{next(self._numbers)}"
        self.run(members.invite, [name], out=str(out := self._world.root / f"{card}.in"), **options)
        joined = StateFolder(self._world.root / f"{card}-joined")
        return self._world.device(card, enrolment.join(joined, out))

    def replace(self, name="cam", **options):
        return self.invite(name, replace=True, **options)

    def revoke(self, name="cam", **options):
        self.run(members.revoke, name, **options)

    def configure(self, name="cam", **values):
        self.gateway.do(self.gateway.fleet.configure, [name], values)

    def give_pass(self, name):
        return enrolment.give_pass(self.folder, name)[0]

    def withdraw(self, name):
        self.run(passes.pass_, name, withdraw=True)

    def sees(self, name="cam"):
        return self.gateway.fleet.devices([name])[0]

    def changes(self, name="cam"):
        return {each["key"]: (each["value"], each["state"]) for each in self.sees(name)["changes"]}

    def problems(self):
        status = self.gateway.do(node_status, self.gateway.node, None)
        return [problem["cause"] for problem in status["problems"]]

    def round(self, stick, *devices):
        for station in (self.gateway, *devices, self.gateway):
            carry(station, stick)
            self._world.wait(60)

    def lands_in(self, device):
        """The inbox's folder in which a file lands that a new stick brings from the device."""
        device.send(b"reading", name := f"reading-{next(self._numbers)}")
        (stick := self._world.root / f"stick-for-{name}").mkdir()
        carry(device, stick)
        carry(self.gateway, stick)
        self._world.settle()
        paths = (path for path in self._world.delivered() if path.endswith(f"/{name}"))
        return next(paths, "").rpartition("/")[0] or None

    @contextlib.contextmanager
    def forgetting(self):
        """Makes a backup, and restores it on leaving, on a host whose date is in 1970."""
        gateway, path, backup = self.gateway, self.folder.path, self._world.root / "backup"
        gateway.node.store.close()
        shutil.copytree(path, backup)
        gateway.start()
        self._world.machine.date = 1.8e9
        yield
        gateway.node.store.close()
        shutil.rmtree(path)
        backup.rename(path)
        self._world.machine.date = 0.0
        gateway.start()


def accepts(station, held):
    """Whether the node's page would let in the bearer of this pass."""
    return not revocations.refuses(station.node.trust.revoked, held)
