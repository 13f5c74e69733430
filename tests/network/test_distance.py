"""Slow and distant links. The usual waits are shortened, so that a small delay outlasts them."""

import asyncio
import socket

from agent.base.address import parse_broker
from agent.config.settings import Config
from agent.network import connector, link, sessions
from infra_gateway.mqtt.client import connection_options
from tests.network.pair import End, far_away, until

PATIENT = Config(discovery=False, timeout_s=4000)


def test_two_distant_nodes_that_keep_sighting_each_other_get_one_session(daemons, monkeypatch):
    monkeypatch.setattr(link, "_HANDSHAKE_TIMEOUT_S", 0.1)
    monkeypatch.setattr(sessions, "_SIMULTANEOUS_S", 0.01)

    async def scenario():
        a, b, calls = End(daemons.gateway, PATIENT), End(daemons.device("bus"), PATIENT), []
        async with (
            a.running(),
            b.running(),
            far_away(a.address, 0.4, calls) as to_a,
            far_away(b.address, 0.4, calls) as to_b,
        ):

            def have_talked():
                a.connector._sighted(b.sessions.instance, [to_b])
                b.connector._sighted(a.sessions.instance, [to_a])
                for each in a.open + b.open:
                    each.write([b"\0\0\0\1x"])
                return all(end.open and end.open[0].greeted for end in (a, b))

            await until(have_talked)
            assert (len(a.open), len(b.open), len(calls)) == (1, 1, 2)

    asyncio.run(scenario())


def test_a_peer_that_takes_long_to_connect_is_waited_for(daemons, monkeypatch):
    monkeypatch.setattr(connector, "_CONNECT_TIMEOUT_S", 0.05)

    async def scenario():
        loop, gateway = asyncio.get_running_loop(), End(daemons.gateway, PATIENT)
        connect, attempts = loop.sock_connect, []

        async def slowly(connection: socket.socket, where):
            attempts.append(connection)
            await asyncio.sleep(0.4)
            await connect(connection, where)

        monkeypatch.setattr(loop, "sock_connect", slowly)
        config = Config(discovery=False, timeout_s=4000, peers=(gateway.address,))
        async with gateway.running(), End(daemons.device("bus"), config).running() as bus:
            await until(lambda: bus.open and gateway.open)
            assert [each for each in attempts if each.fileno() >= 0] == attempts[:1]

    asyncio.run(scenario())


def test_the_waits_for_a_broker_grow_with_the_timeout():
    def waits(timeout_s):
        options = connection_options(parse_broker("mqtt://b"), Config(timeout_s=timeout_s), "n")
        return options["timeout"], options["keepalive"]

    assert [waits(2), waits(4), waits(60)] == [(30, 30), (30, 30), (450, 450)]
