"""Something grows without bound, or one party stops the rest."""

import contextlib
import dataclasses
import errno
import io
import os
import resource
import socket
from collections import Counter
from unittest import mock

import pytest

from agent.api.client import ControlConnection
from agent.carrier import pack, remote
from agent.storage import label
from tests.carrier.rounds import hand_in
from tests.daemons import Daemons, eventually
from tests.faults.scenes import (
    CARRIER_PAGE,
    DAY,
    LOW,
    URGENT,
    carrier_port,
    comes_true,
    error_of,
    make_sure,
    status,
    take_pack,
)
from tests.rig import require
from tests.world import HOUR, content


@pytest.mark.parametrize("deletes", [False, True])
def test_a_damaged_copy_is_let_go_once_its_file_has_arrived_as_another_item(world, logger, deletes):
    box = logger(outbox_delete=deletes)
    box.add("photo", data := content(300_000))
    (first,) = box.look()
    with box.station.node.store.payloads.path(first.id).open("r+b") as copy:
        copy.write(b"rot")
    with mock.patch.object(label, "read", side_effect=OSError(errno.EIO, "bad read")):
        box.lose_index()
        make_sure(box.look(), "the file is queued again")
    for pause_s in (10, 10, HOUR, DAY, DAY):
        world.wait(pause_s)
        make_sure(box.deliver()["photo"] == data, "the file arrives")
    assert status(box.station)["stored_bytes"] == 0


def test_an_absurd_time_in_a_pack_does_a_relay_no_harm(world):
    camera, relay = world.device("camera"), world.relay("relay")
    camera.send(content(20_000))
    altered = b""
    for record, _, _, payload in pack.Reader(io.BytesIO(take_pack(camera)), Counter()).records(
        True
    ):
        if isinstance(record, pack.Run):
            record = dataclasses.replace(record, left_s=-1.7e308)
        altered += pack.encode(record, len(payload)) + payload
    hand_in(relay, altered)
    world.meet(relay, world.relay("other"))
    relay.crash()
    world.wait(1)
    assert status(relay)["problems"] == []


def test_a_carry_command_that_never_answers_is_given_up(world, monkeypatch):
    monkeypatch.setattr(remote, "_POLL_S", 0.001)
    gateway = world.gateway

    class StillWaitingError(Exception):
        pass

    def let_time_pass():
        world.machine.uptime_s += 600
        if world.machine.uptime_s > DAY:
            raise StillWaitingError

    error, (ours, theirs) = None, socket.socketpair()
    with ours, theirs, contextlib.suppress(StillWaitingError):
        medium = remote.RemoteMedium(ours, let_time_pass)
        error = error_of(gateway.parts.desk.exchange, gateway.steps, medium)
    assert error, "the daemon is still waiting after a day"


def test_a_device_takes_in_a_file_while_carry_commands_stall(daemons):
    camera = daemons.device("camera").start()
    with contextlib.ExitStack() as stack:
        for _ in range(min(os.cpu_count() + 4, 32)):  # the threads that asyncio lends
            error_of(stack.enter_context(ControlConnection(camera.folder)).request, "carry")
        client = stack.enter_context(ControlConnection(camera.folder, patience_s=3))
        error = error_of(client.send, "fox.jpg", [b"a fox"], 5, HOUR)
    assert error is None


@pytest.fixture
def noisy_daemons(tmp_path):
    """Unlike `daemons`, these may log a traceback."""
    yield (made := Daemons(tmp_path))
    for daemon in made.all:
        daemon.kill()


@pytest.fixture
def many_descriptors():
    require(hasattr(resource, "prlimit"), "needs Linux")
    before = soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    require(hard >= 2048, "needs the right to open 2,048 files")
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, 2048), hard))
    yield
    resource.setrlimit(resource.RLIMIT_NOFILE, before)


@pytest.mark.usefixtures("many_descriptors")
def test_contacts_go_on_while_the_carriers_page_has_many_silent_connections(noisy_daemons):
    gateway, bus = noisy_daemons.gateway, noisy_daemons.device("bus")
    gateway.folder.config.write_text(CARRIER_PAGE)
    page = "127.0.0.1", carrier_port(gateway.start())
    resource.prlimit(gateway.process.pid, resource.RLIMIT_NOFILE, (1024, 1024))  # as a service has
    with contextlib.ExitStack() as stack:
        for number in range(1060):
            stack.enter_context(socket.create_connection(page, timeout=30))
            if number % 50 == 0 and number <= 950:  # so that its queue of connections stays short
                gateway.ask("peers")
        bus.start("--peer", gateway.address).send("fox.jpg", b"a fox")
        arrived = (noisy_daemons.inbox / "bus/fox.jpg").exists
        eventually(lambda: arrived() or "cannot accept a connection" in gateway.log)
        assert arrived(), "the gateway cannot accept a connection"


def test_an_urgent_file_passes_an_edge_whose_daily_limit_holds_bulk_back(daemons, broker, tmp_path):
    gateway, edge, bus = daemons.gateway, daemons.edge("edge"), daemons.device("bus")
    gateway.folder.config.write_text('mqtt_heartbeat = "1s"')
    # From midnight, a day's heartbeats take 63 MB of it.
    edge.folder.config.write_text('mqtt_heartbeat = "1s"\nmqtt_daily_limit = "66MB"')
    # The edge's date stands at midnight. Under faketime it would move its data far more slowly.
    (tmp_path / "sitecustomize.py").write_text(f"import time\ntime.time = lambda: {21_000 * DAY}")
    gateway.launch(*broker.start().option)
    edge.start(*broker.option, environment=os.environ | {"PYTHONPATH": str(tmp_path)})
    bus.start("--peer", edge.address)

    def send(name, data, priority):
        with ControlConnection(bus.folder) as client:
            client.send(name, [data], len(data), DAY, priority=priority)

    for number in range(4):
        send(f"{number}.wav", content(1_000_000, number), LOW)
    eventually(lambda: edge.ask("status").get("broker_limits", [{}])[0].get("holding"))
    send("alarm", b"fire", URGENT)
    eventually(lambda: bus.ask("status", ids=["alarm"])["items"][0]["state"] != "queued")
    assert comes_true((daemons.inbox / "bus/alarm").exists, within_s=3)
