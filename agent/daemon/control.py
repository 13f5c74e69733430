"""The control socket's server: one JSON request a line, one JSON reply a line.

After the reply to `send` comes the content, in chunks with a 32-bit length, ended by an empty
chunk and answered by a second reply. The client reads the file, so the daemon needs no right to.
The reply to `send_several` says how many of the files to send, and they come end to end.
"""

import asyncio
import contextlib
import functools
import json
import socket
import sys
from collections.abc import Iterator
from typing import Any, cast

from agent.base import schema
from agent.base.errors import PackmuleError, failing_as
from agent.base.report_types import DeliveryReport, ItemReport, RefusedRetry, Retried, SyncReport
from agent.config.settings import check_deadline
from agent.daemon.service import Service
from agent.daemon.syncing import Sync
from agent.daemon.uploads import UploadReader
from agent.engine import reports, status
from agent.inbox import listing
from agent.inbox.hooks import NO_HOOK
from agent.members.enrolment import load_revocations
from agent.network.places import Places
from agent.routing.terms import check_priority, check_redundancy
from agent.security.certificates import Member
from agent.sending.source import Order
from agent.sending.streams import Streamed
from agent.storage import batches
from agent.storage.index.deliveries import Search
from agent.storage.item import Item

_MAX_REQUEST_BYTES = 4 << 20
MOST_CLIENTS = 96
MOST_UPLOADS = 48  # so that commands still find a place
_LINE_S = 60.0  # for a request to come in once it has begun, or for a reply to be read
_IDLE_S = 86400.0  # between requests; a client that is idle loses its place first in any case
_RETRIED_AT_ONCE = 32
_FOR_DOCTOR = ("listen", "peers", "discovery", "interfaces", "min_free_bytes")


class Control:
    """Answers the clients of the control socket. It runs on the event loop."""

    def __init__(self, service: Service) -> None:
        self._service = service
        self._node, self._commands = service.node, service.parts.commands
        self._places: Places[asyncio.StreamWriter] = Places(MOST_CLIENTS)
        self._uploads = asyncio.Semaphore(MOST_UPLOADS)

    async def run(self, listener: socket.socket | None) -> None:
        if listener is None:
            return
        async with asyncio.TaskGroup() as clients:

            def connected(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
                displaced = self._places.enter(writer, _process_of(writer))
                if displaced:
                    _turn_away(displaced)
                if displaced is not writer:
                    task = clients.create_task(self._serve(reader, writer))
                    task.add_done_callback(lambda _: self._places.leave(writer))

            server = await asyncio.start_unix_server(
                connected, sock=listener, limit=_MAX_REQUEST_BYTES
            )
            try:
                await asyncio.Event().wait()
            finally:
                server.close()

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        writer.transport.set_write_buffer_limits(0)  # so that `drain` waits for all of a reply
        ending = contextlib.suppress(OSError, asyncio.IncompleteReadError)
        with contextlib.closing(writer), ending:
            try:
                while line := await _next_line(reader):
                    request = json.loads(line)
                    if not isinstance(request, dict):
                        raise ValueError("not an object")
                    with self._places.busy(writer):
                        await _reply(writer, await self._answer(request, writer))
            except PackmuleError as error:
                await _reply(writer, {"error": str(error)})
            except (ValueError, RecursionError) as error:
                await _reply(writer, {"error": f"the daemon cannot read the request: {error}"})

    async def _answer(self, request: dict[str, Any], writer: asyncio.StreamWriter) -> object:
        call, node, commands = self._service.call, self._node, self._commands
        match request.get("command"):
            case "status":
                ids = field(request, "ids", list[str] | None)
                report = await call(status.report, node, ids)
                sessions = self._service.sessions
                hung_up_by = sorted(sessions.hung_up_by)
                report["at_collector"], report["snubbed_by"] = sessions.at_collector, hung_up_by
                return {**report, **self._service.notes}
            case "peers":
                return await call(reports.peers, node.local)
            case "settings":
                return {key: getattr(node.config, key) for key in _FOR_DOCTOR}
            case "contacts":
                await call(self._service.store_all)
                return await call(reports.contacts, node.local)
            case "cancel":
                return await call(commands.cancel, field(request, "id", str))
            case "retry":
                text = field(request, "id", str)
                return await call(commands.retry, text, **_asked_terms(request))
            case "retry_several":
                changes, texts = _asked_terms(request), field(request, "ids", list[str])
                return await self._retry(*await call(commands.to_retry, texts), changes)
            case "retry_late":
                changes = _asked_terms(request)
                return await self._retry(await call(commands.late), [], changes)
            case "revoke":
                signatures = await asyncio.to_thread(load_revocations, node.folder, node.identity)
                await call(node.trust.revoke, signatures)
                return {}
            case "explain":
                return await call(reports.explain, node.local, field(request, "id", str))
            case "deliveries":
                return await self._deliveries(request)
            case "hook_retry" | "hook_skip" as command:
                if not (hooks := self._service.parts.hooks):
                    raise PackmuleError(NO_HOOK)
                action = hooks.retry if command == "hook_retry" else hooks.skip
                ids, steps = field(request, "ids", list[str] | None), self._service.steps
                return {"runs": await self._service.beside(lambda: action(steps, ids))}
            case "sync":
                return await self._sync(request)
            case "scene" if node.config.stop_on_eof:
                self._service.scene = request.get("scene")
                return {}
            case "send" | "send_several":
                return await self._send(request, writer, [])
            case (
                "send_to" | "send_several_to"
            ):  # commands of their own, which an older daemon refuses
                return await self._send(request, writer, await self._recipients(request))
            case str(command) if command in self._service.conversations:
                with _bypassing(writer) as bare:
                    return await self._service.conversations[command](request, bare)
            case str(command) if command in self._service.commands:
                return await self._service.commands[command](request)
        raise PackmuleError("the daemon does not know this command: restart it after an upgrade")

    async def _deliveries(self, request: dict[str, Any]) -> object:
        if not (delivering := self._service.parts.delivering):
            raise PackmuleError("an edge gateway has no inbox: pick the collector with --state")
        usual = Search(limit=listing.MOST_AT_ONCE, oldest_first=True)
        kinds = Search.__annotations__
        wanted = usual._replace(**{k: field(request, k, kinds[k]) for k in kinds if k in request})

        def search() -> list[DeliveryReport]:
            found, node = listing.deliveries(self._node.local, wanted), self._node
            if wanted.device and node.local.is_collector and not (found or wanted.after):
                node.recipients.named([wanted.device])  # this names a slip in typing
            return found

        return {"deliveries": await self._service.call(search), "inbox": str(delivering.inbox.path)}

    async def _sync(self, request: dict[str, Any]) -> SyncReport:
        service, keys = self._service, ("begun_s_ago", "look_s", "timeout_s")
        ago_s, look_s, timeout_s = (field(request, key, float) for key in keys)

        def run() -> SyncReport:
            return Sync(service.parts, service.steps, ago_s).run(
                look_s, timeout_s, service.store_all
            )

        return await service.beside(run)

    async def _retry(
        self, ids: list[str], refused: list[RefusedRetry], changes: dict[str, float]
    ) -> Retried:
        """A few in each step: every item costs a signature and a sync, and contacts must go on."""
        items: list[ItemReport] = []
        for first in range(0, len(ids), _RETRIED_AT_ONCE):
            some = ids[first : first + _RETRIED_AT_ONCE]
            try:
                items += await self._service.call(self._commands.retry_each, some, **changes)
            except PackmuleError as error:  # the earlier steps stand, and the user must learn that
                refused += [{"item": each, "error": str(error)} for each in ids[first:]]
                break
        return {"items": items, "refused": refused}

    async def _recipients(self, request: dict[str, Any]) -> list[Member]:
        if request.get("redundancy") is not None:
            raise PackmuleError("a file for devices takes no redundancy: leave it out")
        names = field(request, "to", list[str] | None)
        return await self._service.call(self._node.recipients.find, names)

    async def _send(
        self, request: dict[str, Any], writer: asyncio.StreamWriter, to: list[Member]
    ) -> object:
        service, several = self._service, request["command"].startswith("send_several")
        usual = self._node.config.terms
        usual = usual._replace(redundancy=None) if to else usual
        order = Order(usual._replace(**_asked_terms(request)), bool(request.get("drop_late")), to)
        files = _announced_files(request) if several else [_announced_file(request)]

        def send(connection: socket.socket) -> list[Item | None]:
            def ask_for(count: int) -> None:
                connection.sendall(_line({"count": count} if several else {}))

            reader = UploadReader(connection, service.steps.check_running, files[0][1] is None)
            failing = failing_as(f"the daemon cannot store {files[0][0]}")
            with connection, contextlib.closing(reader), failing:
                sources = [
                    Streamed(name, size, time, reader.content(size if several else None))
                    for name, size, time in files
                ]
                return service.parts.way_in.send(service.steps, sources, order, on_reserved=ask_for)

        if self._uploads.locked():
            raise PackmuleError(f"the daemon is taking in {MOST_UPLOADS} files already: try again")
        async with self._uploads:
            with _bypassing(writer) as bare:
                items = await service.beside(functools.partial(send, bare.dup()))
        sent = await service.call(reports.of_new, self._node.local, list(filter(None, items)))
        return {"items": sent} if several else sent[0]


_Announced = tuple[str, int | None, int | None]  # a file's name, its size and its time of change


def _announced_file(request: dict[str, Any]) -> _Announced:
    size_bytes = field(request, "size_bytes", schema.ByteCount | None)
    return field(request, "name", str), size_bytes, field(request, "modified_ns", int | None)


def _announced_files(request: dict[str, Any]) -> list[_Announced]:
    names = field(request, "names", list[str])
    sizes = field(request, "sizes_bytes", list[schema.ByteCount])
    if not names or len(names) != len(sizes) or sum(sizes) > batches.MOST_BYTES:
        raise ValueError("not a batch of small files")
    return list(zip(names, sizes, field(request, "modified_ns", list[int | None]), strict=True))


@contextlib.contextmanager
def _bypassing(writer: asyncio.StreamWriter) -> Iterator[socket.socket]:
    """The bare socket, since a stream would copy every byte three times."""
    transport = cast(asyncio.Transport, writer.transport)
    transport.pause_reading()
    with transport.get_extra_info("socket").dup() as bare:
        bare.setblocking(False)
        yield bare
    transport.resume_reading()


def _asked_terms(request: dict[str, Any]) -> dict[str, float]:
    checks = (
        ("deadline_s", "lifetime_s", check_deadline),
        ("priority", "priority", check_priority),
        ("redundancy", "redundancy", check_redundancy),
    )
    asked = ((term, check, field(request, key, float | None)) for key, term, check in checks)
    return {term: check(value) for term, check, value in asked if value is not None}


def field(request: dict[str, Any], key: str, kind: Any) -> Any:
    value = request.get(key)
    try:
        return schema.convert(kind, tuple(value) if isinstance(value, list) else value)
    except (schema.FormatError, OverflowError) as error:
        raise ValueError(f"{key}: {error}") from None


def _process_of(writer: asyncio.StreamWriter) -> bytes:
    """Tell clients apart by their credentials, where the system gives them."""
    if sys.platform != "linux":
        return b""
    client: socket.socket = writer.get_extra_info("socket")
    return client.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12)


def _turn_away(writer: asyncio.StreamWriter) -> None:
    writer.write(_line({"error": f"the daemon has {MOST_CLIENTS} clients already: try again"}))
    with contextlib.suppress(OSError):  # a thread may be reading from a copy of the socket
        writer.get_extra_info("socket").shutdown(socket.SHUT_RDWR)
    writer.transport.abort()


async def _next_line(reader: asyncio.StreamReader) -> bytes:
    try:
        async with asyncio.timeout(_IDLE_S) as deadline:
            if (first := await reader.read(1)) in (b"", b"\n"):
                return first
            deadline.reschedule(asyncio.get_running_loop().time() + _LINE_S)
            return first + await reader.readline()
    except TimeoutError:
        raise PackmuleError("the daemon has waited too long for a request: connect anew") from None


async def _reply(writer: asyncio.StreamWriter, reply: object) -> None:
    writer.write(_line(reply))
    try:
        async with asyncio.timeout(_LINE_S):
            await writer.drain()
    except TimeoutError:
        writer.transport.abort()
        raise


def _line(reply: object) -> bytes:
    return json.dumps(reply).encode() + b"\n"
