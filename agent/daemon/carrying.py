"""Dealing with carriers: for `carry`, for sticks that are plugged in, and for a page."""

import asyncio
import contextlib
import logging
import os
import socket
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

from agent import schema
from agent.carrier.exchange import Exchange, leave_one
from agent.carrier.medium import Medium, Stick, folder_name
from agent.carrier.pack import Stream
from agent.carrier.remote import RemoteMedium
from agent.carrier.summary import Summary
from agent.carrier.visit import Progress, Visit
from agent.daemon.service import Service
from agent.engine.node import Node
from agent.errors import PackmuleError, reason
from agent.problem import Problem
from agent.units import format_size

_LOOK_S = 1.0
_AGAIN_S = 5.0  # the least time between two exchanges with a stick that stays in
_SIGNAL_S = 60.0
_DEPTH = 2  # as in /media/USER/STICK
_REMEMBERED = 16  # carriers

P = ParamSpec("P")
T = TypeVar("T")

log = logging.getLogger(__name__)


class Carrying:
    def __init__(self, node: Node) -> None:
        self._node = node
        self._stop = threading.Event()
        self._awaited: dict[str, dict[bytes, int]] = {}  # by carrier, between two calls

    async def run(self, service: Service) -> None:
        self._service, self._loop = service, asyncio.get_running_loop()
        service.conversations["carry"] = self._converse
        try:
            await (self._keep_looking() if self._node.config.carry else asyncio.Event().wait())
        finally:
            self._stop.set()

    async def take_in(self, carrier: str, stream: Stream) -> Summary:
        """Read a pack to its end, and wait for the receipts that it earns.

        The stream is read on another thread. If it ends early or raises OSError, what came is kept.
        """

        def work() -> Summary:
            with self._visit(carrier) as visit:
                visit.read(stream, taking=True)
                visit.await_receipts()
                return visit.conclude()

        return await asyncio.to_thread(work)

    async def make_pack(self, carrier: str, fd: int, most_bytes: int) -> Summary:
        """Write one pack into an open file, with the receipts for what this carrier handed in.

        Word, such as receipts and health, takes up to a quarter of it. Raises OSError.
        """

        def work() -> Summary:
            with self._visit(carrier) as visit:
                return visit.conclude(*leave_one(visit, fd, most_bytes))

        return await asyncio.to_thread(work)

    @contextlib.contextmanager
    def _visit(self, carrier: str) -> Iterator[Visit]:
        visit = Visit(self._node, self._call, carrier)
        visit.words.awaited.update(self._awaited.pop(carrier, {}))
        try:
            yield visit
        finally:
            self._awaited[carrier] = visit.words.awaited
            for old in list(self._awaited)[:-_REMEMBERED]:
                self._awaited.pop(old, None)

    def _call(self, action: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
        if self._stop.is_set():
            raise PackmuleError("the daemon is stopping")
        step = self._service.call(action, *args, **kwargs)
        return asyncio.run_coroutine_threadsafe(step, self._loop).result()

    async def _converse(self, request: dict[str, Any], connection: socket.socket) -> Summary:
        medium = RemoteMedium(connection, self._stop)
        report = await self._exchange(medium, medium.progress)
        if request.get("unattended"):
            await self._signal(not report["problem"])
        return report

    async def _exchange(self, medium: Medium, progress: Progress) -> Summary:
        def work() -> Summary:
            look = medium.look(self._node.identity.fleet_id)
            name = schema.convert(schema.NodeName, look["name"])
            return Exchange(Visit(self._node, self._call, name, progress), medium, look).run()

        try:
            report = await asyncio.to_thread(work)
        except (ArithmeticError, LookupError, TypeError, ValueError) as error:
            log.exception("internal error")  # no stick may keep the daemon from running
            raise PackmuleError("the daemon met an internal error: see its log") from error
        name, problem = report["carrier"], None
        took, left = format_size(report["taken_bytes"]), format_size(report["left_bytes"])
        log.info("%s: took %s, and left %s", name, took, left)
        if report["problem"] and not self._node.identity.is_collector:
            problem = Problem("stick", f"{name}: {report['problem']}", "try another stick")
        await self._service.attempt(self._node.problems.note, "stick", problem)
        return report

    async def _keep_looking(self) -> None:
        """A stick that stays in is dealt with again when it, or this node's queue, has changed."""
        node, done = self._node, dict[Path, tuple[object, float]]()
        while True:
            sticks = await asyncio.to_thread(self._marked)
            done = {path: each for path, each in done.items() if path in sticks}
            for path, state in sticks.items():
                before, at_s = done.get(path, (None, -_AGAIN_S))
                due = self._loop.time() - at_s >= _AGAIN_S or before is None
                if due and before != (state, node.store.counts[node.name]):
                    await self._signal(await self._unattended(path))
                    state = (await asyncio.to_thread(self._marked)).get(path)
                    done[path] = (state, node.store.counts[node.name]), self._loop.time()
            await asyncio.sleep(_LOOK_S)

    def _marked(self) -> dict[Path, object]:
        """The sticks that are marked for this fleet, each with what tells that it has changed."""
        mark, found = folder_name(self._node.identity.fleet_id), dict[Path, object]()
        places = list(self._node.config.carry)
        for _ in range(_DEPTH + 1):
            below: list[Path] = []
            for place in places:
                with contextlib.suppress(OSError), os.scandir(place) as entries:
                    folders = [Path(e) for e in entries if e.is_dir(follow_symlinks=False)]
                    if marks := [each for each in folders if each.name.lower() == mark]:
                        found[place] = marks[0].stat().st_dev, frozenset(os.listdir(marks[0]))
                    elif place in self._node.config.carry or not os.path.ismount(place):
                        below += folders
            places = below
        return found

    async def _unattended(self, path: Path) -> bool:
        try:
            with contextlib.closing(Stick(path)) as stick:
                return not (await self._exchange(stick, lambda *_: None))["problem"]
        except PackmuleError as error:
            problem = Problem("stick", str(error), "try another stick")
            await self._service.attempt(self._node.problems.note, "stick", problem)
            return False

    async def _signal(self, well: bool) -> None:
        if command := self._node.config.carry_done:
            try:
                process = await asyncio.create_subprocess_exec(
                    *command, "done" if well else "failed"
                )
            except OSError as error:
                log.error("cannot run carry_done, %s: %s", command[0], reason(error))
                return
            try:
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(process.wait(), _SIGNAL_S)
            finally:
                if process.returncode is None:
                    process.kill()
                    await process.wait()
