"""Paths that drop large packets and do not say so."""

import asyncio
import contextlib
import math
import socket
import types

import pytest

from agent.emulation.netns import Wire
from agent.network.segments import SMALL_BYTES, SegmentSizes
from tests.daemons import eventually
from tests.rig import Rig
from tests.world import content


@pytest.mark.parametrize(("dialler", "most_bytes"), [("source", 1400), ("gateway", 600)])
def test_a_file_crosses_whoever_dials(daemons, dialler, most_bytes):
    with Rig() as rig:
        wire = Wire("air", *rig.hosts(2), "10.77.1")
        for end in wire.ends:  # or the filter would see many segments as one packet
            end.run("ip link set air gso_max_segs 1")
        wire.set_state(up=True)
        gateway, source = daemons.gateway, daemons.device("source")
        caller, listener = (source, gateway) if dialler == "source" else (gateway, source)
        for daemon in (caller, listener):
            daemon.folder.config.write_text("discovery = false\nheartbeat = 0.1\ntimeout = 1")
        listener.launch("--listen", "10.77.1.1:7000", namespace=wire.ends[0])
        caller.start("--peer", "10.77.1.1:7000", namespace=wire.ends[1])
        eventually(lambda: caller.sees(listener.folder.path.name))
        wire.set_loss(100, f"meta length > {most_bytes}")
        source.send("survey.zip", content(200_000))
        eventually((daemons.inbox / "source/survey.zip").exists)


class Path:
    """Real connections on loopback, whose links stall when the test says."""

    def __init__(self, stack):
        self.stack, self.now_s = stack, 0.0
        self.listener = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
        self.sizes = SegmentSizes(lambda: self.now_s, soon_s=15)

    def is_small(self, by_dialler=True):
        """Connect, with only one of the two sides on the watch."""
        near = self.stack.enter_context(socket.socket())
        if by_dialler:
            self.sizes.prepare(near, "127.0.0.1")
        near.connect(self.listener.getsockname())
        far = self.stack.enter_context(self.listener.accept()[0])
        if not by_dialler:
            self.sizes.note_caller(self.listener, far)
        self.link = types.SimpleNamespace(closed_at_s=math.inf, is_stalled=False)
        self.sizes.watch(near if by_dialler else far, self.link)
        sizes = (end.getsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG) for end in (near, far))
        return max(sizes) <= SMALL_BYTES

    def end(self, stalled, back_after_s):
        self.link.closed_at_s, self.link.is_stalled = self.now_s, stalled
        self.now_s += back_after_s


def test_only_a_peer_that_is_back_soon_after_a_stall_gets_small_segments():
    with contextlib.ExitStack() as stack:
        small = [(path := Path(stack)).is_small()]
        for stalled, gap_s in ((False, 1), (True, 600), (True, 1), (False, 600), (False, 7200)):
            path.end(stalled, gap_s)
            small.append(path.is_small())
    assert small == [False, False, False, True, True, False]


def test_the_listener_asks_if_the_caller_does_not():
    async def scenario():
        with contextlib.ExitStack() as stack:
            path, small = Path(stack), []
            for _ in range(3):
                small.append(path.is_small(by_dialler=False))
                path.end(stalled=True, back_after_s=1)
        assert small == [False, False, True]

    asyncio.run(scenario())
