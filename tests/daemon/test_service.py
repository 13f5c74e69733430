"""Several nodes in one process, on real loopback sockets."""

import asyncio
import contextlib
import dataclasses
import socket
import threading

import pytest

from agent.api.client import ControlConnection
from agent.base.address import Address
from agent.config.settings import Config
from agent.daemon.parts import NodeParts
from agent.daemon.run import serve
from agent.engine.node import Node
from agent.host.machine import Machine
from agent.members import enrolment
from agent.routing.individual import Individual
from agent.storage.store import Store
from tests.daemons import eventually
from tests.world import content

QUICK = Config(listen=Address("127.0.0.1", 0), discovery=False)


@contextlib.contextmanager
def running(*nodes):
    """All on one event loop, which the caller gets."""
    loop, stop = asyncio.new_event_loop(), asyncio.Event()

    async def main():
        await asyncio.gather(*(serve(NodeParts(node), stop) for node in nodes))

    thread = threading.Thread(target=loop.run_until_complete, args=(main(),))
    thread.start()
    try:
        eventually(lambda: all(node.folder.socket.exists() for node in nodes))
        asyncio.run_coroutine_threadsafe(asyncio.sleep(0), loop).result(30)
        yield loop
    finally:
        loop.call_soon_threadsafe(stop.set)
        thread.join()
        loop.close()
        for node in nodes:
            node.store.close()


def free_address():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return Address(*server.getsockname())


def node_of(daemon, policy=None, **settings):
    identity, config = (
        enrolment.load_identity(daemon.folder),
        dataclasses.replace(QUICK, **settings),
    )
    return Node(daemon.folder, identity, config, policy or Individual(), Machine())


@pytest.mark.parametrize("stuck_in", ["planning", "disk"])
def test_the_event_loop_runs_while_the_engine_is_stuck(daemons, monkeypatch, stuck_in):
    stuck, release = threading.Event(), threading.Event()
    source, peer, address = daemons.device("source"), daemons.device("peer"), free_address()

    def hang(result):
        stuck.set()
        release.wait()
        return result

    class Slow(Individual):
        def decide(self, me, peer, item_views):
            return hang([]) if stuck_in == "planning" else []

    def send():
        with ControlConnection(source.folder) as client:
            client.send("file", [b"data"], 4, 60)

    nodes = node_of(source, Slow(), peers=(address,)), node_of(peer, listen=address)
    with running(*nodes) as loop:
        eventually(lambda: source.sees("peer"))
        if stuck_in == "disk":
            commit = Store.commit
            monkeypatch.setattr(Store, "commit", lambda s: commit(hang(s) if s.items else s))
        (sender := threading.Thread(target=send)).start()
        try:
            assert stuck.wait(30)
            assert asyncio.run_coroutine_threadsafe(asyncio.sleep(0, "alive"), loop).result(30)
            assert peer.sees("source")
        finally:
            release.set()
            sender.join()


def test_peers_that_dial_each_other_at_once_have_one_contact(daemons):
    one, other = daemons.device("one"), daemons.device("other")
    both = free_address(), free_address()
    with running(
        node_of(one, listen=both[0], peers=both), node_of(other, listen=both[1], peers=both)
    ):
        eventually(lambda: one.sees("other") and other.sees("one"))
        assert [peer["contacts"] for d in (one, other) for peer in d.ask("peers")["peers"]] == [
            1,
            1,
        ]


def test_an_upload_that_is_cut_short_leaves_nothing(daemons):
    source = daemons.device("source")

    def chunks():
        yield from [content(1_000_000)] * 5
        eventually(lambda: list(source.folder.payload.iterdir()))
        raise KeyboardInterrupt

    with running(node := node_of(source)):
        with pytest.raises(KeyboardInterrupt), ControlConnection(source.folder) as client:
            client.send("file", chunks(), None, 60)
        eventually(lambda: not list(source.folder.payload.iterdir()))
        assert (source.states(), node.room.reserved) == ([], {})


@pytest.mark.parametrize(
    "line",
    [b"nonsense", b"[1]", b'{"command": "x"}', b'{"command": "send", "name": 5}', b"[" * 9999],
)
def test_a_bad_request_gets_an_error_and_the_daemon_goes_on(daemons, line):
    source = daemons.device("source")
    with running(node_of(source)), socket.socket(socket.AF_UNIX) as raw:
        with source.folder.socket_address() as address:
            raw.connect(address)
        raw.sendall(line + b"\n")
        assert raw.recv(1000).startswith(b'{"error": "the daemon ')
        assert source.states() == []
