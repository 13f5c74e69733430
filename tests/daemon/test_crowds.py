"""No client of a page or of the control socket can wait for ever, or keep another out."""

import asyncio
import contextlib
import gzip
import socket

import pytest
from aiohttp import web

from agent.api.client import ControlConnection
from agent.base.errors import PackmuleError
from agent.daemon import control, pages, uploads
from agent.network.places import Places
from tests.daemon.test_service import node_of, running
from tests.daemons import eventually

GET = b"GET / HTTP/1.1\r\nHost: x\r\nConnection: close\r\n\r\n"


def test_the_client_with_the_most_places_loses_one_and_an_idle_one_first():
    places = Places(3)
    assert [places.enter(guest, guest[0]) for guest in ("a1", "b1", "b2")] == [None] * 3
    with places.busy("b1"):
        assert places.enter("b3", "b") == "b2"
        with places.busy("b3"):
            assert places.enter("b4", "b") == "b4"
            assert places.enter("c1", "c") == "b1"


def at_a_page(scenario):
    """Runs `scenario(connect)`, where `connect(request)` gives a reader of the answer."""

    async def echo(request):
        return web.Response(text=f"{len(await request.read())} bytes")

    async def main(listener):
        writers = []

        async def connect(request=b""):
            reader, writer = await asyncio.open_connection(*listener.getsockname())
            writer.write(request)
            writers.append(writer)
            return reader

        (app := web.Application()).add_routes([web.route("*", "/", echo)])
        serving = asyncio.create_task(pages.serve(app, listener))
        try:
            async with asyncio.timeout(60):
                await scenario(connect)
        finally:
            for writer in writers:
                writer.close()
            serving.cancel()
            await asyncio.wait([serving])

    with socket.create_server(("127.0.0.1", 0)) as listener:
        asyncio.run(main(listener))


def test_silent_connections_are_turned_away_for_one_that_speaks():
    async def scenario(connect):
        silent = [await connect() for _ in range(pages.MOST_CONNECTIONS + 30)]
        assert (await (await connect(GET)).read()).startswith(b"HTTP/1.1 200")
        for reader in silent[:31]:
            assert b"too many connections" in await reader.read()

    at_a_page(scenario)


@pytest.mark.parametrize("said", [b"", GET[:20], b"GET / HTTP/1.1\r\nHost: x\r\n\r\n"])
def test_a_request_that_never_comes_whole_has_a_deadline(monkeypatch, said):
    monkeypatch.setattr(pages, "_BETWEEN_REQUESTS_S", 0.1)

    async def scenario(connect):
        with contextlib.suppress(ConnectionResetError):
            await (await connect(said)).read()

    at_a_page(scenario)


def test_a_compressed_body_is_refused_and_not_unpacked():
    body = gzip.compress(bytes(10**7))
    head = f"POST / HTTP/1.1\r\nHost: x\r\nContent-Encoding: gzip\r\nContent-Length: {len(body)}"

    async def scenario(connect):
        for content in (body, bytes(len(body))):  # unpacking the second would be an error
            reader = await connect(f"{head}\r\n\r\n".encode() + content)
            assert (await reader.readline()).startswith(b"HTTP/1.1 415")

    at_a_page(scenario)


def test_idle_clients_and_stalled_uploads_keep_no_command_out(daemons, monkeypatch):
    monkeypatch.setattr(control, "MOST_CLIENTS", 6)
    monkeypatch.setattr(control, "MOST_UPLOADS", 2)
    source = daemons.device("source")
    with running(node_of(source)), contextlib.ExitStack() as stack:

        def connect():
            return stack.enter_context(ControlConnection(source.folder, patience_s=60))

        for _ in range(2):
            connect().request("send", name="stalled", size_bytes=5)
        with pytest.raises(PackmuleError, match="taking in 2 files already"):
            source.send("third", b"data")
        idle = [connect() for _ in range(10)]
        assert source.states() == []
        with pytest.raises(PackmuleError, match="has 6 clients already"):
            idle[0].request("peers")


def test_a_stalled_upload_gives_its_room_back(daemons, monkeypatch):
    monkeypatch.setattr(uploads, "_BEHIND_S", 0.1)
    source = daemons.device("source")
    with (
        running(node := node_of(source)),
        ControlConnection(source.folder, patience_s=60) as client,
    ):
        client.request("send", name="stalled", size_bytes=10**6)
        with pytest.raises(PackmuleError, match="came too slowly"):
            client._reply()
        eventually(lambda: not node.room.reserved)


def test_half_a_command_has_a_deadline(daemons, monkeypatch):
    monkeypatch.setattr(control, "_LINE_S", 0.1)
    source = daemons.device("source")
    with running(node_of(source)), ControlConnection(source.folder, patience_s=60) as client:
        client._write(b'{"command": ')
        with pytest.raises(PackmuleError, match="waited too long"):
            client._reply()
