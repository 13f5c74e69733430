"""The MQTT client's socket, against a broker whose every move the test makes."""

import asyncio
import contextlib
import os
import socket
import threading

import aiomqtt
import pytest

from infra_gateway.mqtt.client import BrokerClient

CONNACK = bytes([0x20, 3, 0, 0, 0])


@pytest.fixture
def listener():
    with socket.create_server(("127.0.0.1", 0)) as made:
        made.setblocking(False)
        yield made


def run(scenario):
    """Whatever the event loop would log with a traceback is a failure."""

    async def watched():
        loop, logged = asyncio.get_running_loop(), []
        loop.set_exception_handler(lambda _, context: logged.append(context))
        async with asyncio.timeout(20):
            await scenario(loop)
        assert logged == []

    asyncio.run(watched())


def client_of(listener, timeout=10):
    return BrokerClient(
        *listener.getsockname(), protocol=aiomqtt.ProtocolVersion.V5, timeout=timeout
    )


@contextlib.asynccontextmanager
async def connected(loop, listener, client):
    """Yields the broker's end."""
    entering = loop.create_task(client.__aenter__())
    with (await loop.sock_accept(listener))[0] as broker:
        await loop.sock_recv(broker, 1000)
        broker.send(CONNACK)
        await entering
        yield broker


async def hears_the_end(loop, broker):
    with contextlib.suppress(ConnectionResetError):
        while await asyncio.wait_for(loop.sock_recv(broker, 1000), 3):
            pass


@pytest.mark.parametrize("reused", [False, True])
def test_a_publish_in_the_turn_in_which_the_broker_dies_watches_no_dead_descriptor(
    listener, reused
):
    async def scenario(loop):
        client = client_of(listener)
        async with connected(loop, listener, client) as broker:
            number, tell = client._client.socket().fileno(), client._client.on_disconnect

            def reuse(*arguments):  # as another thread's `open` might
                os.dup2(listener.fileno(), number)
                tell(*arguments)

            if reused:
                client._client.on_disconnect = reuse
            broker.shutdown(socket.SHUT_RDWR)
            # Its first step runs just before the reader, which finds the end and closes.
            publishing = loop.create_task(client.publish("topic", b"x"))
            with pytest.raises(aiomqtt.MqttError):
                await anext(client.messages)
            publishing.cancel()
            watched = loop.remove_reader(number), loop.remove_writer(number)
            if reused:
                os.close(number)
            assert watched == (False, False)

    run(scenario)


def test_the_socket_is_not_read_and_closed_under_the_thread_that_connects(listener):
    async def scenario(loop):
        client, go_on, seen = client_of(listener), threading.Event(), []
        send_connect = client._client._send_connect

        def slowly(*arguments):
            go_on.wait(10)
            seen.append(client._client.socket() is not None)
            return send_connect(*arguments)

        client._client._send_connect = slowly
        entering = loop.create_task(client.__aenter__())
        (await loop.sock_accept(listener))[0].close()
        await asyncio.sleep(0.2)
        go_on.set()
        with pytest.raises(aiomqtt.MqttError, match="hung up"):
            await entering
        assert seen == [True]

    run(scenario)


@pytest.mark.parametrize("how", ["timed out", "cancelled", "cancelled in the thread"])
def test_a_connection_that_is_given_up_is_closed(listener, how):
    async def scenario(loop):
        client, go_on = client_of(listener, 0.1 if how == "timed out" else 10), threading.Event()
        if how == "cancelled in the thread":
            client._client.on_pre_connect = lambda *_: (started.set(), go_on.wait(10))
        started, entering = threading.Event(), loop.create_task(client.__aenter__())
        if how == "cancelled in the thread":
            await asyncio.to_thread(started.wait, 10)
            entering.cancel()
            await asyncio.wait([entering])
            go_on.set()
        with (await loop.sock_accept(listener))[0] as broker:
            if how == "cancelled":
                await loop.sock_recv(broker, 1000)
                entering.cancel()
            with pytest.raises((aiomqtt.MqttError, asyncio.CancelledError)):
                await entering
            await hears_the_end(loop, broker)

    run(scenario)


def test_a_server_that_is_no_broker_is_an_error_at_once(listener):
    async def scenario(loop):
        entering = loop.create_task(client_of(listener, timeout=60).__aenter__())
        with (await loop.sock_accept(listener))[0] as server:
            server.send(bytes([0x20, 3, 0, 0x7F, 0]))  # a reason code that MQTT does not have
            with pytest.raises(aiomqtt.MqttError):
                await entering
            await hears_the_end(loop, server)

    run(scenario)


def test_a_connection_on_which_reading_raised_is_closed(listener):
    async def scenario(loop):
        client = client_of(listener)
        async with connected(loop, listener, client) as broker:
            client._client.loop_read = lambda: 1 / 0
            broker.send(b"\0")
            with pytest.raises(aiomqtt.MqttError):
                await anext(client.messages)
            await client.__aexit__(None, None, None)
            await hears_the_end(loop, broker)

    run(scenario)
