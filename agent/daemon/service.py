"""The engine on its own thread, joined to the network on the event loop.

The loop only moves bytes and keeps heartbeats, so no plan or disk write can make a link look dead.
"""

import asyncio
import contextlib
import contextvars
import functools
import socket
import time
import weakref
from collections.abc import Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, ParamSpec, TypeVar

from agent.base.errors import PackmuleError
from agent.daemon.parts import NodeParts
from agent.engine.duty import Duty, Steps
from agent.engine.engine import Engine, Output
from agent.network.caps import Pacer
from agent.network.link import Link, LinkTiming
from agent.network.sessions import Sessions
from agent.security.certificates import Member

_TURNS_AFTER_CLOSE = 10  # enough to store the pieces that had come, but not to sit out a flood
_INPUTS_AHEAD = 3  # so that a command or a delivery never waits behind a whole crowd

P = ParamSpec("P")
T = TypeVar("T")
Command = Callable[[dict[str, Any]], Awaitable[dict[str, Any]]]
Conversation = Callable[[dict[str, Any], socket.socket], Awaitable[object]]


class _ThreadSteps(Steps):
    """Hands each step to the engine's thread, and waits for it."""

    def __init__(self, engine: Engine[Link], thread: ThreadPoolExecutor) -> None:
        super().__init__()
        self._engine, self._thread = engine, thread

    def run_step(self, action: Callable[[], T]) -> T:
        try:
            step = self._thread.submit(contextvars.copy_context().run, self._engine.step, action)
        except RuntimeError:  # the thread has been shut down
            raise PackmuleError("the daemon is stopping") from None
        return step.result()

    def pause(self, seconds: float) -> None:
        time.sleep(seconds)


class Service:
    """A running node. Its methods are for the event loop; other threads go through `steps`."""

    def __init__(self, parts: NodeParts) -> None:
        """From here on, the node is to be touched only through `call`."""
        self.parts = parts
        self.node = node = parts.node
        self._loop = asyncio.get_running_loop()
        self._thread = ThreadPoolExecutor(1, "engine")
        self._engine: Engine[Link] = Engine(node, self._emit, parts.intake)
        self.store_all = self._engine.checkpoint  # for a step
        self._step_due, self.deliveries_due = asyncio.Event(), asyncio.Event()
        self._step_timer: asyncio.TimerHandle | None = None
        pulse = LinkTiming.of(node.config, node.clock.running_s)
        limit = node.config.rate_limit_bits_per_s
        pacer = Pacer(limit) if limit else None
        self.sessions = Sessions(
            node.identity, node.folder.identity, pulse, self._serve, node.trust.shuts_out, pacer
        )
        self._links: set[Link] = set()
        self._queued: set[Link] = set()  # with input that waits for the engine
        self._admission = asyncio.Semaphore(_INPUTS_AHEAD)
        self.steps = _ThreadSteps(self._engine, self._thread)
        self.notes = self.steps.notes
        self._threads = weakref.WeakSet[ThreadPoolExecutor]()
        self.commands: dict[str, Command] = {}  # what other duties add to the control socket
        self.conversations: dict[str, Conversation] = {}  # likewise, with the client's socket
        self.scene: dict[str, Any] | None = None  # from the emulator, for the status page

    async def call(self, action: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
        """Run an action as one step of the engine. When this returns, its effects are durable."""
        step = functools.partial(action, *args, **kwargs)
        return await self._on(self._thread, lambda: self._engine.step(step))

    async def aclose(self) -> None:
        self.steps.is_stopping = True
        await self.attempt(self._engine.stop)
        for thread in list(self._threads):  # they may need the engine, to tidy up
            await asyncio.to_thread(thread.shutdown)
        self._thread.shutdown()

    async def keep_time(self) -> None:
        while True:
            if pacer := self.sessions.pacer:
                bits_per_s, is_holding = pacer.bits_per_s, pacer.is_holding
                self.notes["rate_limit"] = {"bits_per_s": bits_per_s, "holding": is_holding}
            await self.attempt(self._engine.tick, {link: link.heard_at_s for link in self._links})
            await asyncio.sleep(min(self.node.config.heartbeat_s, 1.0))

    async def keep_stepping(self) -> None:
        while True:
            await self._step_due.wait()
            self._step_due.clear()
            await self.attempt(lambda: None)

    async def keep_doing(self, duty: Duty, woken: asyncio.Event | None = None) -> None:
        """On a thread of its own, so that no duty waits for another's disk."""
        woken, thread = woken or asyncio.Event(), ThreadPoolExecutor(1, "duty")
        self._threads.add(thread)
        while True:
            woken.clear()
            due_s = await self._on(thread, functools.partial(duty.work, self.steps))
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(min(due_s, duty.poll_s)):
                    await woken.wait()

    async def beside(self, work: Callable[[], T]) -> T:
        """Give work that may wait long for a client its own thread, so it holds up no other."""
        self._threads.add(thread := ThreadPoolExecutor(1, "client"))
        return await self._on(thread, work)

    async def _serve(self, peer: Member, link: Link) -> None:
        self._links.add(link)
        self._share_read_ahead()
        await self.attempt(self._engine.connect, link, peer)
        # Whatever arrives during one step makes up the next, so a slow disk means larger batches.
        turns_left, more = _TURNS_AFTER_CLOSE, False
        while turns_left and ((data := b"" if more else await link.read()) or more):
            more = await self._receive(link, data)
            turns_left -= link.closed.is_set()
        self._links.remove(link)
        self._share_read_ahead()
        await self.attempt(self._engine.disconnect, link, link.why_closed, link.heard_at_s)

    async def attempt(self, action: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T | None:
        """As `call`, but a failure gives None."""
        try:
            return await self.call(action, *args, **kwargs)
        except PackmuleError:  # the engine has logged it, and recovered
            return None

    async def _receive(self, link: Link, data: bytes) -> bool:
        """In a crowd, many peers' input shares one commit and one round of the contacts."""
        action = functools.partial(self._engine.receive, link, data, link.heard_at_s)

        def step() -> bool:
            self._queued.discard(link)
            return self._engine.step(action, followed=bool(self._queued))

        self._queued.add(link)
        try:
            async with self._admission:
                return await self._on(self._thread, step)
        except PackmuleError:
            return False
        finally:
            self._queued.discard(link)

    async def _on(self, thread: ThreadPoolExecutor, work: Callable[[], T]) -> T:
        context = contextvars.copy_context()  # tells whose log it is, where nodes share a process
        return await self._loop.run_in_executor(thread, context.run, work)

    def _share_read_ahead(self) -> None:
        for link in self._links:
            link.share_read_ahead(len(self._links))

    def _emit(self, output: Output[Link]) -> None:
        self._loop.call_soon_threadsafe(self._deliver, output)

    def _deliver(self, output: Output[Link]) -> None:
        for link, frames in output.frames.items():
            link.write(frames)
        for link, why in output.hang_up.items():
            link.close(why)
        if output.deliveries_due:
            self.deliveries_due.set()
        if self._step_timer:
            self._step_timer.cancel()
        if output.step_again_s is not None:
            self._step_timer = self._loop.call_later(output.step_again_s, self._step_due.set)
