"""What any release stored or said, today's code must still read. record.py makes the fixtures."""

import contextlib
import hashlib
import json
import os
import shutil
import sqlite3
import subprocess
import sys

import pytest

from agent.base import schema
from agent.config.settings import Config
from agent.daemon.parts import delivery_duty as Delivering
from agent.daemon.parts import open_inbox as Recipient
from agent.engine.engine import Engine
from agent.engine.node import Node
from agent.host.machine import Machine
from agent.host.state_folder import StateFolder
from agent.members import enrolment
from agent.protocol import framing, messages
from agent.storage import index
from tests.compatibility.record import FIXTURES, OUTBOX_TIMES
from tests.daemons import LOOPBACK_ONLY, Daemon, eventually, fail, succeed
from tests.world import InlineSteps

CURRENT = FIXTURES / f"store-{index.VERSION}-protocol-{messages.VERSION}"
# These follow the clock, or the model, which a release may improve.
MOVING = {
    "remaining_s",
    "ended",
    "chance",
    "last_heard_s",
    "rate_per_s",
    "alpha",
    "beta_bytes",
    "quota_bytes",
}


@pytest.fixture(params=sorted(FIXTURES.iterdir()), ids=lambda path: path.name)
def stored(request, tmp_path):
    copy = shutil.copytree(request.param, tmp_path / "stored")
    for path in copy.glob("*/outbox/*"):
        os.utime(path, OUTBOX_TIMES)
    return copy


def within(old, new):
    """Whether all that the old value has is in the new, which may have more."""
    if isinstance(old, dict):
        return all(key in new and (key in MOVING or within(old[key], new[key])) for key in old)
    if isinstance(old, list | tuple):
        return len(old) <= len(new) and all(map(within, old, new))
    return old == new


def frames(path):
    data = path.read_bytes()
    while data:
        end = 4 + int.from_bytes(data[:4], "big")
        yield data[:end]
        data = data[end:]


def undelivered(stored):
    items = json.loads((stored / "expected.json").read_text())["sensor"]["items"]
    return {i["name"]: i["sha256"] for i in items if i["state"] not in ("delivered", "cancelled")}


def checksums(folder):
    files = (path for path in folder.rglob("*") if path.is_file())
    return {str(p.relative_to(folder)): hashlib.sha256(p.read_bytes()).hexdigest() for p in files}


def test_every_kind_of_node_opens_whole_and_finishes_its_work(stored, daemons):
    expected, nodes = json.loads((stored / "expected.json").read_text()), {}
    roles = {"gateway": daemons.gateway.role, "edge": ("gateway", "--http", "off")}
    for name in expected:
        nodes[name] = Daemon(stored / name, roles.get(name, ("agent",)))
        # No outbox yet: it would soon make a copy of the file that had no room, and so store more.
        daemons.all.append(nodes[name].launch("--config", os.devnull))
    for name, node in nodes.items():
        assert within(expected[name], node.wait_until_up().ask("status") | node.ask("peers")), name
    gateway, sensor = nodes["gateway"], nodes["sensor"]
    sensor.stop()
    sensor.start()
    gateway.stop()
    gateway.folder.config.write_text(f'hook = ["mkdir", "{daemons.root}/hooked-{{size}}"]')
    gateway.start()
    eventually((daemons.root / "hooked-3000").exists)

    for name in ("edge", "relay"):  # without the source, so from stored pieces alone
        nodes[name].stop()
        nodes[name].start("--peer", gateway.address)
    eventually((daemons.inbox / "sensor/split/é.bin").exists)
    sensor.stop()
    sensor.start("--peer", gateway.address)
    eventually(lambda: set(sensor.states()) == {"delivered", "cancelled"})
    assert checksums(daemons.inbox / "sensor") == undelivered(stored)
    assert len(sensor.states()) == len(expected["sensor"]["items"]), "the outbox sent nothing again"
    assert "as thief" in succeed("join", stored / "thief.invite", "--state", stored / "thief")
    assert "already has" in fail("invite", "thief", *gateway.state, cwd=stored)


def test_every_recorded_message_reads_and_is_written_the_same_way(stored):
    kinds = set()
    for frame in (frame for path in (stored / "wire").iterdir() for frame in frames(path)):
        (message,) = framing.Decoder().feed(frame)
        kinds.add(type(message))
        assert within(schema.decode(frame[4:]), schema.decode(framing.encode(message)[4:]))
    assert len(kinds) >= 16  # all that protocol 1 has


def test_the_recorded_sessions_still_deliver(stored, policies):
    folder, outputs = StateFolder(stored / "gateway"), []
    identity = enrolment.load_identity(folder)
    node = Node(folder, identity, Config(), policies["individual"], Machine())
    with contextlib.closing(node.store):
        engine, inbox = Engine(node, outputs.append), stored / "inbox"
        collector = Recipient(node, enrolment.load_fleet_keys(folder, identity).sealing, inbox)
        for name in ("edge", "relay", "sensor"):
            peer = enrolment.load_identity(StateFolder(stored / name)).member
            engine.step(lambda name=name, peer=peer: engine.connect(name, peer))
            for frame in frames(stored / f"wire/{name}-to-gateway"):
                engine.step(lambda n=name, f=frame: engine.receive(n, f, node.clock.running_s()))
            Delivering(node, collector).work(InlineSteps(engine))
    assert not any(output.hang_up for output in outputs)
    assert checksums(inbox / "sensor") == undelivered(stored)


def test_the_current_format_has_its_fixture_and_its_schema(tmp_path):
    def tables(db):
        with contextlib.closing(db):
            return sorted(db.execute("SELECT sql FROM sqlite_master WHERE sql IS NOT NULL"))

    recorded = sqlite3.connect(shutil.copy(CURRENT / "gateway/store.db", tmp_path / "recorded"))
    assert tables(index.open_index(tmp_path / "new")) == tables(recorded), "raise index.VERSION"


def test_a_store_in_the_first_format_is_brought_up_to_date(tmp_path, daemons):
    folder = shutil.copytree(sorted(FIXTURES.iterdir())[0] / "relay", tmp_path / "relay")
    with contextlib.closing(sqlite3.connect(folder / "store.db")) as db:
        db.executescript("DROP TABLE events; DROP TABLE outbox; PRAGMA user_version = 1")
    daemons.all.append(relay := Daemon(folder, ("agent", "--outbox", str(tmp_path / "out"))))
    assert relay.start().ask("status")["carried_bytes"] > 30_000


@pytest.mark.parametrize("ending", ["db.close()", "os._exit(0)"], ids=["stopped", "killed"])
@pytest.mark.parametrize(("name", "command"), [("relay", "agent"), ("gateway", "gateway")])
def test_a_store_from_a_newer_version_is_refused_untouched(tmp_path, name, command, ending):
    folder = shutil.copytree(CURRENT / name, tmp_path / "odd ?#% name")
    script = "import os, sqlite3; db = sqlite3.connect('store.db')\n"
    script += "db.execute('PRAGMA user_version = 99')"
    subprocess.run([sys.executable, "-c", f"{script}; {ending}"], cwd=folder, check=True)
    before = checksums(folder), sorted(folder.rglob("*"))
    assert "format 99" in fail(command, "--state", folder, *LOOPBACK_ONLY)
    assert (checksums(folder), sorted(folder.rglob("*"))) == before
