"""Records a fixture for the current format: `python -m tests.compatibility.record`.

Run it once when the store's or the protocol's version rises. A released fixture is never changed.
Its keys belong to a fleet that exists only here.
"""

import contextlib
import dataclasses
import json
import os
import shutil
import sqlite3
import tempfile
from pathlib import Path

from agent.base.address import parse_broker
from agent.engine import reports
from agent.engine.status import report as node_status
from agent.members import enrolment
from agent.protocol import messages
from agent.routing.registry import POLICIES
from agent.routing.terms import Terms
from agent.sending.files import OutboxFile
from agent.sending.source import Order
from agent.storage import index
from agent.storage.index.sent import Origin, Stamp
from tests.world import Wire, World, content

FIXTURES = Path(__file__).parent / "fixtures"
OUTBOX_TIMES = (10**9, 10**9)  # a backup keeps a file's times, but git does not
WEEK = 7 * 86400.0


class Tap(Wire):
    def __init__(self, world, a, b):
        self.said = {a: b"", b: b""}
        super().__init__(world, a, b)

    def carry(self, sender, most_bytes=None):
        self.said[sender] += self.queued[sender][:most_bytes]
        return super().carry(sender, most_bytes)


def drop(sensor, name, data, in_place):
    """As the outbox does."""
    (path := sensor.config.outbox / name).write_bytes(data)
    os.utime(path, OUTBOX_TIMES)
    settings, origin = sensor.node.settings, Origin(name.encode(), Stamp.of(path.stat()), "")
    settings.current = dataclasses.replace(sensor.config, quota_bytes=1 if in_place else None)
    with path.open("rb") as file:
        sensor.parts.way_in.send(sensor.steps, [OutboxFile(file, origin)], Order(Terms(WEEK)))
    settings.current = sensor.config


def live(world):
    """Leaves items in every state, and pieces of them on every kind of node."""
    gateway, edge = world.gateway, world.edge("edge")
    gateway.node.settings.current = dataclasses.replace(
        gateway.config, mqtt=parse_broker("mqtt://127.0.0.1"), hook=("true",)
    )
    sensor, relay, lost = world.device("sensor"), world.relay("relay"), world.relay("lost")
    for station in world.stations:
        station.folder.identity.write_text(station.identity.to_text())
    enrolment.invite(gateway.folder, "thief", world.root / "thief.invite")
    enrolment.revoke(gateway.folder, "thief")
    signatures = enrolment.load_revocations(gateway.folder, gateway.identity)
    gateway.do(gateway.node.trust.revoke, signatures)

    sensor.send(content(3000, 1), "delivered.txt", WEEK)
    world.meet(sensor, relay), world.meet(relay, edge), world.meet(edge, gateway)
    world.meet(relay, gateway), world.meet(sensor, relay)
    sensor.send(content(30_000, 2), "split/é.bin", WEEK)
    world.meet(sensor, lost)  # so that the other relay gets repair symbols
    world.meet(sensor, relay)
    world.meet(relay, gateway, most_bytes=13_000)
    world.meet(relay, edge, most_bytes=13_000)
    sensor.send(content(100, 3), "late.txt", 1.0)
    sensor.do(sensor.commands.cancel, sensor.send(b"never mind", "cancelled.txt").hex())
    sensor.send_several({f"crated/{n}": content(10, n) for n in range(32)}, WEEK)
    sensor.config = sensor.node.settings.current = dataclasses.replace(
        sensor.config, outbox=sensor.folder.path / "outbox"
    )
    sensor.config.outbox.mkdir()
    drop(sensor, "dropped.txt", content(200, 4), in_place=False)
    drop(sensor, "no-room.txt", content(5000, 5), in_place=True)
    sensor.folder.config.write_text('outbox = "outbox"\noutbox_settle = "100ms"\nquota = "1GB"\n')
    world.wait(10)
    return gateway, edge, relay, sensor


def record(world, out):
    gateway, edge, relay, sensor = stations = live(world)
    expected = {}
    for station in stations:
        expected[station.name] = node_status(station.node, None) | reports.peers(station.node.local)
        station.do(station.engine.stop)
        station.node.store.close()
        with contextlib.closing(sqlite3.connect(station.folder.index)) as db:
            db.execute("VACUUM")  # its reserve of free pages would only make the fixture large
        shutil.copytree(
            station.folder.path,
            out / station.name,
            ignore=shutil.ignore_patterns("ballast", "inbox-marks"),
        )
        station.start()
    shutil.copy(world.root / "thief.invite", out)
    (out / "expected.json").write_text(json.dumps(expected, indent=1) + "\n")
    (out / "wire").mkdir()
    world.meet(world.device("stranger"), edge)  # the edge then has a sighting and a graph to tell
    enrolment.invite(gateway.folder, "other", world.root / "other.invite")
    enrolment.revoke(gateway.folder, "other")  # news for all
    signatures = enrolment.load_revocations(gateway.folder, gateway.identity)
    gateway.do(gateway.node.trust.revoke, signatures)
    for station in (edge, relay, sensor):
        with Tap(world, station, gateway) as tap:
            world.settle(), world.wait(1), world.settle()
        (out / f"wire/{station.name}-to-gateway").write_bytes(tap.said[station])
        (out / f"wire/gateway-to-{station.name}").write_bytes(tap.said[gateway])


if __name__ == "__main__":
    out = FIXTURES / f"store-{index.VERSION}-protocol-{messages.VERSION}"
    out.mkdir(parents=True)
    policies = {name: make() for name, make in POLICIES.items()}
    with tempfile.TemporaryDirectory() as root, World(Path(root), policies, "adaptive") as world:
        record(world, out)
