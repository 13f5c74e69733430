"""Real engines and real stores, joined by pipes in memory, on a clock that tests move."""

import copy
import dataclasses
import random

import pytest
from cryptography.hazmat.primitives.serialization import Encoding

from agent.config.settings import Config
from agent.daemon.parts import NodeParts
from agent.engine import reports
from agent.engine.duty import Steps
from agent.engine.engine import Engine
from agent.engine.node import Node
from agent.host.machine import Machine
from agent.host.state_folder import StateFolder
from agent.host.workers import in_turn
from agent.protocol import framing
from agent.routing.terms import Terms
from agent.security.certificates import DEVICE, EDGE
from agent.security.identity import FleetKeys
from agent.sending.source import Order
from agent.sending.streams import Streamed
from infra_gateway.fleet import Fleet

HOUR = 3600.0

single_copy = pytest.mark.parametrize("usual_policy", ["distributed"])
adaptive = pytest.mark.parametrize("usual_policy", ["adaptive"])


def content(size_bytes, seed=0):
    return random.Random(seed).randbytes(size_bytes)


@dataclasses.dataclass
class FakeMachine(Machine):
    uptime_s: float = 0.0
    boot: str = "first"
    date: float = 0.0
    synchronised: bool = False
    overlapped = staticmethod(in_turn)

    def running_s(self):
        return self.uptime_s

    awake_s = running_s

    def boot_id(self):
        return self.boot

    def date_s(self):
        return self.date

    def date_is_synchronised(self):
        return self.synchronised


class InlineSteps(Steps):
    """Steps on the caller's own thread. While a duty pauses, `meanwhile` is done."""

    def __init__(self, engine, meanwhile=lambda seconds: None):
        super().__init__()
        self._engine, self._meanwhile = engine, meanwhile

    def run_step(self, action):
        return self._engine.step(action)

    def pause(self, seconds):
        self._meanwhile(seconds)


class Station:
    """One node of the world."""

    def __init__(self, world, identity, config, folder=None):
        self.world, self.identity, self.config = world, identity, config
        self.name, self.machine = identity.name, world.machine
        self.folder = StateFolder(world.root / (folder or self.name))
        self.folder.path.mkdir()
        if identity.is_collector:
            self.folder.fleet_keys.write_text(world.keys.to_text())
        self.start()

    def start(self):
        world = self.world
        policy = world.policies[self.config.policy]
        config = self.config
        if config.order:
            (policy := copy.copy(policy)).order = config.order
        if self.identity.is_collector:
            config = dataclasses.replace(config, inbox=world.inbox)
        self.node = Node(self.folder, self.identity, config, policy, self.machine)
        self.parts, self.impatient = NodeParts(self.node), False
        self.commands, self.delivering = self.parts.commands, self.parts.delivering
        self.collector = self.parts.intake
        self.engine = Engine(self.node, self._emit, self.collector)
        if self.identity.is_collector:
            self.fleet = Fleet.of(self.node)
        self.steps = InlineSteps(self.engine, self._let_pass)

    def crash(self):
        """Lose all that is not committed, and start again."""
        self.node.store.close()
        for wire in [wire for wire in self.world.wires if self in wire.ends]:
            wire.cut(unnoticed_by=self)
        self.start()

    def do(self, action, *args):
        return self.engine.step(lambda: action(*args))

    def _let_pass(self, seconds):
        self.machine.uptime_s += seconds
        self.world.settle()

    def _emit(self, output):
        self.impatient = output.step_again_s is not None and output.step_again_s <= 0
        for wire, frames in output.frames.items():
            wire.queued[self] += b"".join(frames)
        for wire in output.hang_up:
            wire.broken = True

    def send(self, data, name="file.bin", deadline_s=HOUR, drop_late=False, to=(), **terms):
        """It is never compressed, since the first chunk is too short to show whether that pays."""
        source = Streamed(name, len(data), None, [data[:1], data[1:]])
        order = Order(Terms(deadline_s, **terms), drop_late, [each.identity.member for each in to])
        (item,) = self.parts.way_in.send(self.steps, [source], order)
        return item.id

    def send_several(self, files, deadline_s=HOUR, **terms):
        """As `send` does with a folder. Gives the ids by name."""
        ids, left = {}, [Streamed(name, len(data), None, [data]) for name, data in files.items()]
        while left:
            items = self.parts.way_in.send(self.steps, left, Order(Terms(deadline_s, **terms)))
            ids |= {item.file.name: item.id for item in items}
            del left[: len(items)]
        return ids

    def item(self, item_id):
        return self.node.store.items[item_id]

    def report(self, item_id):
        return reports.find(self.node.local, item_id.hex())

    def state(self, item_id):
        return self.report(item_id)["state"]

    @property
    def carried_bytes(self):
        return self.node.room.carried_bytes

    def deliver(self):
        self.delivering.work(self.steps)

    def received(self):
        return files_in(self.collector.inbox.path)

    def accept_inbox(self):
        self.collector.inbox.accept()


class Wire:
    def __init__(self, world, a, b):
        self.world, self.ends = world, (a, b)
        self.queued = {a: b"", b: b""}  # by sender
        self.broken = False
        self.moved_bytes = 0
        self.tamper = None  # a function from a message to the message that arrives instead
        self._decoders = {a: framing.Decoder(), b: framing.Decoder()}
        world.wires.append(self)
        a.do(a.engine.connect, self, b.identity.member)
        b.do(b.engine.connect, self, a.identity.member)

    def carry(self, sender, most_bytes=None):
        """Move bytes in one direction. Returns how many."""
        receiver = self.ends[self.ends[0] is sender]
        data = self.queued[sender][:most_bytes]
        self.queued[sender] = self.queued[sender][len(data) :]
        self.moved_bytes += len(data)
        arriving = data
        if self.tamper:
            messages = self._decoders[sender].feed(data)
            arriving = b"".join(framing.encode(self.tamper(message)) for message in messages)
        now_s = self.world.machine.uptime_s
        while data and receiver.do(receiver.engine.receive, self, arriving, now_s):
            arriving = b""
        return len(data)

    def inject(self, sender, message):
        self.queued[sender] += framing.encode(message)

    def cut(self, unnoticed_by=None):
        self.world.wires.remove(self)
        for station in self.ends:
            if station is not unnoticed_by:
                station.do(station.engine.disconnect, self, "cut")

    def __enter__(self):
        return self

    def __exit__(self, *_):
        if self in self.world.wires:
            self.cut()


class World:
    def __init__(self, root, policies, usual_policy):
        self.root, self.policies, self.usual_policy = root, dict(policies), usual_policy
        self.inbox = root / "inbox"
        self.machine = FakeMachine()
        self.keys = FleetKeys.generate()
        self.wires = []
        self.gateway = Station(self, self.keys.found("gateway"), Config(policy="individual"))
        self.stations = [self.gateway]

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for station in self.stations:
            station.node.store.close()

    def admit(self, name, role=DEVICE):
        identity = self.keys.admit(name, self.gateway.identity.authority, role)
        self.gateway.folder.invited.mkdir(exist_ok=True)
        record = self.gateway.folder.invited / f"{name}.pem"
        record.write_bytes(identity.certificate.public_bytes(Encoding.PEM))
        return identity

    def device(self, name, identity=None, **settings):
        """With an identity, the name is only its folder's."""
        identity = identity or self.admit(name)
        self.stations.append(
            Station(self, identity, Config(**{"policy": self.usual_policy} | settings), name)
        )
        return self.stations[-1]

    def edge(self, name, **settings):
        identity = self.admit(name, EDGE)
        self.stations.append(Station(self, identity, Config(policy="individual", **settings)))
        return self.stations[-1]

    def relay(self, name, **settings):
        """A device that is known to meet the gateway."""
        relay = self.device(name, **settings)
        self.meet(relay, self.gateway)
        return relay

    def connect(self, a, b):
        return Wire(self, a, b)

    def settle(self, most_bytes=None):
        """Let the open contacts run until they are quiet, or have moved this much."""
        left = 10**12 if most_bytes is None else most_bytes
        for _ in range(100_000):
            before = left
            for wire in self.wires:
                for sender in wire.ends:
                    left -= wire.carry(sender, left)
            self.gateway.deliver()
            for station in self.stations:
                if not station.identity.is_gateway and not station.collector.is_idle:
                    station.deliver()
            impatient = [station for station in self.stations if station.impatient]
            for station in impatient:
                station.do(lambda: None)
            waiting = any(any(wire.queued.values()) for wire in self.wires)
            if not left or (left == before and not impatient and not waiting):
                return
        raise AssertionError("the nodes never go quiet")

    def meet(self, a, b, most_bytes=None, duration_s=30.0):
        with self.connect(a, b) as wire:
            self.settle(most_bytes)
            self.machine.uptime_s += duration_s
            for station in (a, b):
                station.do(station.engine.receive, wire, b"", self.machine.uptime_s)
        self.wait(10)
        return wire

    def wait(self, seconds):
        self.machine.uptime_s += seconds
        for station in self.stations:
            station.do(station.engine.tick)
            station.parts.small_files.work(station.steps)

    def delivered(self):
        return files_in(self.inbox)


def files_in(inbox):
    """As contents by relative path."""
    files = (
        p
        for p in inbox.rglob("*")
        if p.is_file() and not p.name.startswith((".keep", ".record-", ".spare-"))
    )
    return {str(path.relative_to(inbox)): path.read_bytes() for path in files}
