"""Real daemons on loopback."""

import os
import signal
import socket
import ssl

import pytest

from agent.members import enrolment
from agent.network.discovery import question_interval_s
from agent.network.link import make_context
from agent.network.sessions import instance_name
from tests.daemons import Daemons, eventually
from tests.world import content


@pytest.fixture
def foreigner(tmp_path):
    with Daemons(tmp_path / "other-fleet") as other:
        yield other.device("intruder")


def test_a_device_of_another_fleet_is_refused(daemons, foreigner):
    gateway = daemons.gateway.start()
    foreigner.start("--peer", gateway.address)
    foreigner.json("send", "-", input="let me in")
    eventually(lambda: "its certificate is not from this fleet" in foreigner.log)
    assert gateway.ask("peers") == foreigner.ask("peers") == {"peers": []}
    assert (gateway.states(), foreigner.states()) == ([], ["queued"])


@pytest.mark.parametrize("client", ["member", "foreign", "anonymous", "TLS 1.2"])
def test_the_listener_itself_checks_who_calls(daemons, foreigner, client):
    gateway = daemons.gateway.start()
    folder = (foreigner if client == "foreign" else daemons.device("bus")).folder
    context = make_context(enrolment.load_identity(folder), folder.identity, server_side=False)
    if client == "anonymous":
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.check_hostname = False
    if client == "TLS 1.2":
        context.minimum_version = context.maximum_version = ssl.TLSVersion.TLSv1_2
    context.verify_mode = ssl.CERT_NONE
    host, port = gateway.address.split(":")
    try:
        with context.wrap_socket(socket.create_connection((host, int(port)), 30)) as link:
            greeted = bool(link.recv(100))
    except (ssl.SSLError, ConnectionError):
        greeted = False
    assert greeted == (client == "member")
    if client == "foreign":
        eventually(lambda: "refused 127.0.0.1: its certificate is not from" in gateway.log)


def test_a_silent_peer_is_dropped_and_dialled_afresh(daemons):
    gateway, device = daemons.gateway.start(), daemons.device("bus")
    device.folder.config.write_text(f'peers = ["{gateway.address}"]\n')
    device.start()
    eventually(lambda: device.sees("gateway"))
    gateway.process.send_signal(signal.SIGSTOP)
    eventually(lambda: not device.sees("gateway"))
    assert device.peer("gateway")["last_heard_s"] >= 4  # it ended when last heard
    gateway.process.send_signal(signal.SIGCONT)
    eventually(lambda: device.sees("gateway"))
    assert "it went silent" in device.log


def test_a_killed_gateway_and_a_killed_source_resume(daemons, tmp_path):
    gateway, source, data = daemons.gateway.start(), daemons.device("bus"), content(60_000_000)
    (tmp_path / "big").write_bytes(data)
    source.start().json("send", tmp_path / "big")
    os.remove(tmp_path / "big")
    source.kill()
    source.start("--peer", gateway.address)
    acknowledged = eventually(lambda: source.ask("status")["items"][0]["arrived_bytes"])
    gateway.kill()
    source.kill()
    assert gateway.start().ask("status")["items"][0]["arrived_bytes"] >= acknowledged
    source.start("--peer", gateway.address)
    eventually(lambda: source.states() == ["delivered"])
    assert [path.read_bytes() for path in (daemons.inbox / "bus").iterdir()] == [data]
    assert source.peer("gateway")["contacts"] >= 1


def test_questions_slow_down_in_a_crowd():
    assert [question_interval_s(0.25, n, 0) for n in (0, 2, 50, 5000)] == [0.25, 0.25, 5, 15]
    assert question_interval_s(0.25, 0, 7) == 2


def test_an_advertisement_does_not_give_the_name_away():
    assert "ambulance" not in instance_name("f" * 16, "ambulance")
    assert instance_name("f" * 16, "a") != instance_name("f" * 16, "b")
