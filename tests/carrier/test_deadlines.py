"""Nobody who stalls or trickles keeps a node waiting for ever."""

import asyncio
import contextlib
import os
import socket

import pytest

from agent.api.client import ControlConnection
from agent.base.errors import PackmuleError
from agent.carrier import remote
from agent.daemon import carrying
from agent.daemon.phones import transfer
from tests.daemons import eventually
from tests.world import HOUR


class SlowCommand:
    """The far end of a `RemoteMedium`, which sends one byte whenever the daemon waits."""

    def __init__(self, connection, answer, seconds_a_byte):
        self._connection, self._answer, self._seconds_a_byte = connection, answer, seconds_a_byte
        self._sent, self.now_s = 0, 0.0

    def monotonic(self):
        return self.now_s

    def __call__(self):
        self.now_s += self._seconds_a_byte
        assert self.now_s < 2 * HOUR, "the daemon is still waiting"
        with contextlib.suppress(BlockingIOError):
            self._connection.recv(4096, socket.MSG_DONTWAIT)
        self._connection.send(self._answer[self._sent % len(self._answer) :][:1])
        self._sent += 1


@pytest.mark.parametrize(
    ("answer", "calls"),
    [(b" ", range(1)), (b'{"result": null}\n', range(30, 60))],
    ids=["one endless answer", "many slow answers"],
)
def test_a_carry_command_that_only_trickles_is_given_up(monkeypatch, answer, calls):
    ours, theirs = socket.socketpair()
    monkeypatch.setattr(remote, "time", command := SlowCommand(theirs, answer, 5.0))
    medium, answered = remote.RemoteMedium(ours, command), 0
    with ours, theirs, pytest.raises(PackmuleError, match="took too long"):
        while True:
            medium.sync()
            answered += 1
    assert answered in calls


def test_carry_commands_that_stall_stop_nothing_else_and_more_are_refused(daemons, stick):
    camera = daemons.device("camera").start()
    with contextlib.ExitStack() as stack:
        clients = (stack.enter_context(ControlConnection(camera.folder)) for _ in range(99))
        for _ in range(carrying._MOST_COMMANDS):
            assert next(clients).request("carry")["call"] == "look"
        with pytest.raises(PackmuleError, match="other exchanges are under way"):
            next(clients).request("carry")
        camera.send("fox.jpg", b"a fox")
        camera.ask("revoke")  # this needs one of the threads that the whole daemon shares

    def is_served():
        with contextlib.suppress(PackmuleError), ControlConnection(camera.folder) as client:
            return client.request("carry")

    eventually(is_served)
    assert camera.json("carry", stick)["left_items"] == 1


@pytest.mark.parametrize(("bytes_a_second", "is_cut"), [(100, True), (10_000, False)])
def test_an_upload_that_only_trickles_is_cut(bytes_a_second, is_cut):
    loop, skipped_s = asyncio.new_event_loop(), 0.0
    loop.time = lambda: skipped_s

    class Part:
        """A file that takes ten minutes to come, on a clock that only it moves."""

        def at_eof(self):
            return skipped_s >= 600

        async def read_chunk(self, _):
            nonlocal skipped_s
            for _ in range(3):  # a timeout that is due needs these turns of the loop
                skipped_s += 1
                await asyncio.sleep(0)
            return os.urandom(3 * bytes_a_second)

    async def hand_in():
        upload = transfer.Upload()
        await upload.begin(Part())
        await upload.skip()
        return upload.cut

    with contextlib.closing(loop):
        assert bool(loop.run_until_complete(hand_in())) == is_cut
