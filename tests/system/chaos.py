"""Twenty agents and a gateway in namespaces, and everything going wrong at once.

    python -m tests.system.chaos [KILLS [SEED]]

The seed fixes the fleet and the order of the faults. Where they land is up to the machine.
"""

import concurrent.futures
import contextlib
import hashlib
import itertools
import math
import random
import shutil
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

from agent.emulation.netns import Wire
from agent.errors import PackmuleError
from tests.daemons import Daemons
from tests.rig import Date, Rig
from tests.world import content

AGENTS, LOSS_PERCENT = 20, 5
PATIENCE_S = 150  # with no progress at all, once the faults have stopped
SIZES = 0, 900, 40_000, 300_000, 1_500_000
DEADLINES_S = 5, 60, 3600, 86400


class Chaos:
    def __init__(self, rig, daemons, seed):
        self.chance, self.daemons, self.faults = random.Random(seed), daemons, Counter()
        self.accepted, self.tried = {}, {}  # sources by id; checksums by path in the inbox
        self._sender = rig.enter_context(concurrent.futures.ThreadPoolExecutor(2))
        self._sends, self._arrived, self._down = [], {}, set()
        root, names = daemons.root, [f"agent-{n}" for n in range(AGENTS)]
        self.disks = [rig.disk(root / name, 60) for name in names]
        self.devices = [daemons.device(name) for name in names]
        # The gateway's state moves to a small disk of its own, and so does its inbox.
        (root / "gateway").rename(root / "keys")
        self.disks += [rig.disk(root / "gateway", 200), rig.disk(daemons.inbox, 200)]
        shutil.copytree(root / "keys", root / "gateway", dirs_exist_ok=True)
        self.nodes = [*self.devices, daemons.gateway]
        self.hosts = dict(zip(self.nodes, rig.hosts(len(self.nodes)), strict=True))
        self.dates = {n: Date(root / f"date-{k}", "2030-01-01") for k, n in enumerate(self.nodes)}
        pairs = self.chance.sample(list(itertools.combinations(self.devices, 2)), 2 * AGENTS)
        self.uplinks = [
            self._wire(device, daemons.gateway, n) for n, device in enumerate(self.devices)
        ]
        self.wires = [self._wire(*pair, n) for n, pair in enumerate(pairs, AGENTS)]
        self.in_range = []
        for node in self.nodes:
            node.folder.config.write_text('min_free = "1MB"')
            self._launch(node)
        for node in self.nodes:
            node.wait_until_up()

    def _wire(self, one, other, number):
        wire = Wire(f"air{number}", self.hosts[one], self.hosts[other], f"10.9.{number}")
        wire.set_rate(self.chance.choice([1e6, 5e6, 20e6]))
        wire.set_loss(LOSS_PERCENT)
        return wire

    def _launch(self, node):
        node.launch(namespace=self.hosts[node], environment=self.dates[node].environment)

    def _supervise(self):
        """As systemd would. A daemon may refuse to start while its disk is full."""
        for node in self.nodes:
            if node.process.poll() is not None:
                self._launch(node)

    def run(self, kills):
        weights = {self.send: 5, self.meet: 5, self.kill: 3, self.jump: 1, self.damage: 2}
        weights |= {self.fill: 0.5, self.free: 0.5}
        while self.faults["kill"] < kills:
            (fault,) = self.chance.choices(list(weights), list(weights.values()))
            self.faults[fault.__name__] += fault() is not False
            self._supervise()
            self._collect()
            time.sleep(0.1)

    def send(self):
        source, name = self.chance.choice(self.devices), f"file-{len(self.tried)}"
        data = content(self.chance.choice(SIZES), len(self.tried))
        self.tried[f"{source.folder.path.name}/{name}"] = hashlib.sha256(data).digest()

        def send(deadline_s):
            with contextlib.suppress(PackmuleError):  # refused, or killed before it answered
                item = source.send(name, data, deadline_s=deadline_s)
                self.accepted[item["id"]] = source, f"{item['sender']}/{name}"

        self._sends.append(self._sender.submit(send, self.chance.choice(DEADLINES_S)))

    def meet(self):
        """One link comes up, and once enough are, another is cut: silently or by link state."""
        pool = self.uplinks[:8] if self.chance.random() < 0.25 else self.wires
        if (wire := self.chance.choice(pool)) not in self.in_range:
            wire.set_loss(LOSS_PERCENT)
            wire.set_state(up=True)
            self.in_range.append(wire)
        if len(self.in_range) > 12:
            wire = self.in_range.pop(self.chance.randrange(12))
            wire.set_loss(100) if self.chance.random() < 0.5 else wire.set_state(up=False)

    def kill(self):
        in_contact = {host for wire in self.in_range for host in wire.ends}
        busy = [node for node in self.devices if self.hosts[node] in in_contact] or self.devices
        node = self.daemons.gateway if self.chance.random() < 0.15 else self.chance.choice(busy)
        for earlier in self._down:  # or the machine would do nothing but start daemons
            with contextlib.suppress(AssertionError):
                earlier.wait_until_up()
        node.kill()
        self._down = {node}

    def jump(self):
        year = self.chance.choice([1970, 2001, 2030, 2099])
        self.dates[self.chance.choice(self.nodes)].set(f"{year}-01-01")

    def damage(self):
        """Any stored pieces but a source's own, which nothing could bring back."""
        how, where = self.chance.choice(["rot", "rot", "cut", "delete"]), self.chance.random()
        paths = [
            path
            for node in self.nodes
            for path in sorted(node.folder.payload.iterdir())
            if self.accepted.get(path.name, [node])[0] is not node
        ]
        if not paths:
            return False
        path = paths[int(where * len(paths))]
        with contextlib.suppress(OSError), path.open("r+b", buffering=0) as file:
            file.seek(int(path.stat().st_size * (1 - where / 4)))
            {"rot": lambda: file.write(b"rot"), "cut": file.truncate, "delete": path.unlink}[how]()
        return True

    def fill(self):
        self.chance.choice(self.disks + self.disks[-2:] * 2).fill()

    def free(self):
        for disk in self.chance.sample(self.disks, len(self.disks) // 3):
            disk.free()

    def _collect(self):
        """The operator empties the inbox as it fills."""
        for path in self.daemons.inbox.glob("agent-*/*"):
            name = str(path.relative_to(self.daemons.inbox))
            assert name in self.tried and name not in self._arrived, f"{name} came twice"
            self._arrived[name] = hashlib.sha256(path.read_bytes()).digest()
            assert self._arrived[name] == self.tried[name], f"{name} came altered"
            path.unlink()

    def calm_down(self):
        """The disks are cleared, and every device comes into range of the gateway."""
        for disk in self.disks:
            disk.free()
        for send in self._sends:
            send.result()
        time.sleep(3)  # for any daemon that met a full disk while starting to give up
        for wire in self.uplinks:
            wire.set_rate(20e6)
            wire.set_loss(LOSS_PERCENT)
            wire.set_state(up=True)

    def unsettled(self):
        self._supervise()
        self._collect()
        reports = [node.wait_until_up().ask("status") for node in self.nodes]
        states = {i["id"]: i["state"] for r in reports[:-1] for i in r["items"]}
        return [
            *(
                f"{path} has not arrived"
                for _, path in self.accepted.values()
                if path not in self._arrived
            ),
            *(
                f"{item} has no receipt"
                for item in self.accepted
                if states.get(item) != "delivered"
            ),
            *(f"{r['node']} stores {r['stored_bytes']} B" for r in reports if r["stored_bytes"]),
            *(str(path) for node in self.nodes for path in node.folder.payload.iterdir()),
        ]


def run(rig, daemons, kills, seed):
    chaos = Chaos(rig, daemons, seed)
    chaos.run(kills)
    chaos.calm_down()
    fewest, progress_at = math.inf, time.monotonic()
    while left := chaos.unsettled():
        if len(left) < fewest:
            fewest, progress_at = len(left), time.monotonic()
        assert time.monotonic() - progress_at < PATIENCE_S, left[:20]
        time.sleep(1)
    dropped = sum((Counter(node.ask("status")["dropped"]) for node in chaos.nodes), Counter())
    relayed = sum(
        bool(item["carriers"].keys() - {item["sender"]})
        for item in daemons.gateway.ask("status")["items"]
    )
    print(f"Faults: {dict(chaos.faults)}. Pieces dropped: {dict(dropped)}.")
    print(f"All {len(chaos.accepted)} accepted items arrived once, {relayed} by way of relays.")
    return chaos


if __name__ == "__main__":
    kills, seed = [*map(int, sys.argv[1:]), *(500, 1)[len(sys.argv) - 1 :]]
    with (
        tempfile.TemporaryDirectory(prefix="chaos-") as root,
        Rig() as rig,
        Daemons(Path(root), show_logs=False) as daemons,
    ):
        run(rig, daemons, kills, seed)
