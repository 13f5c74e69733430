"""Crowds, floods and large files, against real daemons on loopback."""

import concurrent.futures
import contextlib
import itertools
import os
import socket
import sys

import pytest

from agent.api.client import ControlConnection
from agent.members import enrolment
from agent.model.summary import Summary, Uplink
from agent.network.link import make_context
from agent.network.sessions import MAX_SESSIONS
from agent.protocol import framing
from agent.protocol.messages import Ask, Hello, Status
from tests.daemons import eventually, fail, succeed
from tests.rig import peak_mebibytes
from tests.world import content

linux = pytest.mark.skipif(sys.platform != "linux", reason="reads memory from /proc")
GREETING = framing.encode(Hello()) + framing.encode(Status("x", False, Summary(Uplink(0, None))))


def dial(daemon):
    host, port = daemon.address.split(":")
    return socket.create_connection((host, int(port)), 30)


def session(device, daemon):
    folder = device.folder
    context = make_context(enrolment.load_identity(folder), folder.identity, server_side=False)
    return context.wrap_socket(dial(daemon))


def is_closed(connection):
    connection.settimeout(0.01)
    try:
        return not connection.recv(1 << 20)
    except TimeoutError:
        return False
    except OSError:
        return True


def delivers(daemons, name="bus"):
    bus = daemons.device(name).start("--peer", daemons.gateway.address)
    item = bus.send("file", content(300_000))
    eventually(lambda: bus.states() == ["delivered"])
    return bytes.fromhex(item["id"])


def test_callers_that_never_shake_hands_lose_their_places(daemons):
    gateway = daemons.gateway.start()
    with contextlib.ExitStack() as stack:
        idlers = [stack.enter_context(dial(gateway)) for _ in range(300)]
        with session(daemons.device("van"), gateway) as link:
            assert link.recv(100)
        assert all(map(is_closed, idlers[: 300 - 128]))


def test_sessions_past_the_limit_are_refused(daemons):
    daemons.gateway.folder.config.write_text('timeout = "1h"')
    gateway, devices = (
        daemons.gateway.start(),
        [daemons.device(f"d{n}") for n in range(MAX_SESSIONS + 1)],
    )
    with contextlib.ExitStack() as stack:
        for device in devices[1:]:
            assert stack.enter_context(session(device, gateway)).recv(100)
        extra = stack.enter_context(session(devices[0], gateway))
        eventually(lambda: "sessions already" in gateway.log and is_closed(extra))
    delivers(daemons)


@linux
@pytest.mark.soak
def test_a_peer_that_floods_and_never_reads_holds_up_nobody_and_costs_little(daemons):
    gateway, pest = daemons.gateway.start(), daemons.device("pest")
    item, before = delivers(daemons), peak_mebibytes(gateway.process)
    nested = b"\xdc\x10\x00" + b"\x90" * 4096
    bomb = b"\xdc\x03\xe8" + nested * 1000
    floods = [
        framing.encode(Ask((item,) * 1024)),
        len(bomb).to_bytes(4, "big") + bomb,
        b"\xff" * 999,
    ]

    def pester(flood):
        with pytest.raises(OSError), session(pest, gateway) as link:
            link.sendall(GREETING)
            while True:
                link.sendall(flood)

    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        pestering = [pool.submit(pester, flood) for flood in floods * 3]
        delivers(daemons, "van")
        for each in pestering:
            each.result()
    for cause in ("does not read", "too many values", "over the limit"):
        assert cause in gateway.log
    assert peak_mebibytes(gateway.process) - before < 100


@linux
@pytest.mark.soak
def test_a_file_far_larger_than_the_daemons_memory_moves_through_a_relay(daemons):
    gateway, block = daemons.gateway.start(), content(1_000_000)
    relay = daemons.device("relay").start("--peer", gateway.address)
    source = daemons.device("source").start("--peer", relay.address)
    with ControlConnection(source.folder) as client:
        client.send("large", itertools.repeat(block, 400), 400 * len(block), None)
    eventually(lambda: source.states() == ["delivered"], timeout_s=120)
    assert (daemons.inbox / "source/large").stat().st_size == 400 * len(block)
    assert max(peak_mebibytes(node.process) for node in (source, relay, gateway)) < 130


@pytest.mark.slow
@pytest.mark.memory
@pytest.mark.timeout(300)
@pytest.mark.soak
def test_a_ferry_carries_2000_small_items_sent_in_a_burst(daemons):
    gateway, source = daemons.gateway.start(), daemons.device("source").start()
    ferry = daemons.device("ferry").start("--peer", gateway.address)
    eventually(lambda: ferry.sees("gateway"))
    ferry.stop()
    with concurrent.futures.ThreadPoolExecutor(8) as pool:
        items = list(pool.map(lambda n: source.send(f"{n}", b"same"), range(2000)))
    assert len({item["id"] for item in items}) == 2000
    ferry.start("--peer", source.address)
    eventually(lambda: [each["items"] for each in ferry.ask("status")["aboard"]] == [2000], 120)
    ferry.stop()
    ferry.start("--peer", gateway.address)
    eventually(lambda: not ferry.ask("status")["carried_bytes"], 120)
    eventually(lambda: len(os.listdir(daemons.inbox / "source")) == 2000, 120)
    assert {path.read_bytes() for path in (daemons.inbox / "source").iterdir()} == {b"same"}


def test_revoke_works_whether_or_not_the_gateway_runs(daemons):
    gateway, thief, lost = daemons.gateway, daemons.device("Thief"), daemons.device("lost")
    assert "did you mean 'thief'" in fail("revoke", "theif", *gateway.state)
    assert "only a new fleet" in fail("revoke", "gateway", *gateway.state)
    assert "not a gateway" in fail("revoke", "lost", *thief.state)
    assert "once it is started" in succeed("revoke", "lost", *gateway.state)
    bus = daemons.device("bus").start("--peer", gateway.start().address)
    for device in (thief, lost):
        device.start("--peer", bus.address, "--peer", gateway.address)
    eventually(lambda: thief.sees("bus") and "refused lost: it is revoked" in gateway.log)
    for _ in range(2):
        assert gateway.json("revoke", "thief") == {"name": "Thief", "in_force": True}
    eventually(lambda: "refused Thief: it is revoked" in bus.log)
    eventually(lambda: "this node may be revoked" in thief.log)
    assert bus.json("status")["revoked"] == ["Thief", "lost"]
    assert [peer["name"] for peer in bus.ask("peers")["peers"]] == ["gateway"]
