"""The control socket's server: one JSON request a line, one JSON reply a line.

After the reply to `send` comes the content, in chunks with a 32-bit length, ended by an empty
chunk and answered by a second reply. The client reads the file, so the daemon needs no right to.
The reply to `send_several` says how many of the files to send, and they come end to end.
"""

import asyncio
import contextlib
import json
import mmap
import socket
from collections.abc import AsyncIterator, Iterator
from typing import Any, cast

from agent.api.client import MAX_CHUNK_BYTES
from agent.base import schema
from agent.base.errors import PackmuleError, failing_as
from agent.base.report_types import ItemReport, Refusal, Retried
from agent.config.settings import check_deadline
from agent.daemon.service import Service
from agent.engine import commands, recipients, reports
from agent.members.enrolment import load_revocations
from agent.outbox import room
from agent.outbox.upload import BATCH_BYTES, Upload, accept_all, make_durable
from agent.routing.terms import Terms, check_priority, check_redundancy
from agent.security.certificates import Member
from agent.storage import batches
from agent.storage.item import Item

_MAX_REQUEST_BYTES = 4 << 20
_RETRIED_AT_ONCE = 32
_FOR_DOCTOR = ("listen", "peers", "discovery", "interfaces", "min_free_bytes")


class Control:
    def __init__(self, service: Service) -> None:
        self._service = service
        self._node = service.node

    async def run(self, listener: socket.socket) -> None:
        async with asyncio.TaskGroup() as clients:

            def connected(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
                clients.create_task(self._serve(reader, writer))

            server = await asyncio.start_unix_server(
                connected, sock=listener, limit=_MAX_REQUEST_BYTES
            )
            try:
                await asyncio.Event().wait()
            finally:
                server.close()

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with contextlib.closing(writer), contextlib.suppress(OSError, asyncio.IncompleteReadError):
            try:
                while line := await reader.readline():
                    request = json.loads(line)
                    if not isinstance(request, dict):
                        raise ValueError("not an object")
                    await _reply(writer, await self._answer(request, writer))
            except PackmuleError as error:
                await _reply(writer, {"error": str(error)})
            except (ValueError, RecursionError) as error:
                await _reply(writer, {"error": f"the daemon cannot read the request: {error}"})

    async def _answer(self, request: dict[str, Any], writer: asyncio.StreamWriter) -> object:
        call, node = self._service.call, self._node
        match request.get("command"):
            case "status":
                ids = field(request, "ids", list[str] | None)
                report = await call(reports.status, node, ids)
                sessions = self._service.sessions
                hung_up_by = sorted(sessions.hung_up_by)
                report["at_collector"], report["snubbed_by"] = sessions.at_collector, hung_up_by
                return {**report, **self._service.notes}
            case "peers":
                return await call(reports.peers, node)
            case "settings":
                return {key: getattr(node.config, key) for key in _FOR_DOCTOR}
            case "contacts":
                await self._service.checkpoint()
                return await call(reports.contacts, node)
            case "cancel":
                return await call(commands.cancel, node, field(request, "id", str))
            case "retry":
                text = field(request, "id", str)
                return await call(commands.retry, node, text, **_asked_terms(request))
            case "retry_several":
                changes, texts = _asked_terms(request), field(request, "ids", list[str])
                return await self._retry(*await call(commands.to_retry, node, texts), changes)
            case "retry_late":
                changes = _asked_terms(request)
                return await self._retry(await call(commands.late, node), [], changes)
            case "revoke":
                signatures = await asyncio.to_thread(load_revocations, node.folder, node.identity)
                await call(node.trust.revoke, signatures)
                return {}
            case "explain":
                return await call(reports.explain, node, field(request, "id", str))
            case "scene" if node.config.stop_on_eof:
                self._service.scene = request.get("scene")
                return {}
            case "send":
                return await self._send(request, writer, [])
            case "send_to":  # a command of its own, which an older daemon refuses
                return await self._send(request, writer, await self._recipients(request))
            case "send_several":
                return await self._send_several(request, writer, [])
            case "send_several_to":
                return await self._send_several(request, writer, await self._recipients(request))
            case str(command) if command in self._service.conversations:
                with _bypassing(writer) as bare:
                    return await self._service.conversations[command](request, bare)
            case str(command) if command in self._service.commands:
                return await self._service.commands[command](request)
        raise PackmuleError("the daemon does not know this command: restart it after an upgrade")

    async def _retry(
        self, ids: list[str], refused: list[Refusal], changes: dict[str, float]
    ) -> Retried:
        """A few in each step: every item costs a signature and a sync, and contacts must go on."""
        items: list[ItemReport] = []
        for first in range(0, len(ids), _RETRIED_AT_ONCE):
            some = ids[first : first + _RETRIED_AT_ONCE]
            try:
                items += await self._service.call(commands.retry_each, self._node, some, **changes)
            except PackmuleError as error:  # the earlier steps stand, and the user must learn that
                refused += [{"item": each, "error": str(error)} for each in ids[first:]]
                break
        return {"items": items, "refused": refused}

    async def _recipients(self, request: dict[str, Any]) -> list[Member]:
        if request.get("redundancy") is not None:
            raise PackmuleError("a file for devices takes no redundancy: leave it out")
        names = field(request, "to", list[str] | None)
        return await self._service.call(recipients.find, self._node, names)

    def _terms(self, request: dict[str, Any], to: list[Member]) -> Terms:
        usual = self._node.config.terms
        usual = usual._replace(redundancy=None) if to else usual
        return usual._replace(**_asked_terms(request))

    async def _send_several(
        self, request: dict[str, Any], writer: asyncio.StreamWriter, to: list[Member]
    ) -> object:
        call, node, terms = self._service.call, self._node, self._terms(request, to)
        names = field(request, "names", list[str])
        sizes = field(request, "sizes_bytes", list[schema.ByteCount])
        times = field(request, "modified_ns", list[int | None])
        if not names or len(names) != len(sizes) or sum(sizes) > batches.MOST_BYTES:
            raise ValueError("not a batch of small files")
        files = [room.Announced(*each) for each in zip(names, sizes, times, strict=True)]
        drop_late = bool(request.get("drop_late"))
        shared = None if drop_late else terms
        uploads = await call(room.begin_uploads, node, files, to=to, shared=shared)

        def seal(content: memoryview) -> list[Item]:
            items = []
            for upload, size_bytes in zip(uploads, sizes, strict=False):
                upload.write(content[:size_bytes])
                items.append(upload.describe(terms, drop_late))
                content = content[size_bytes:]
            make_durable(list(zip(uploads, items, strict=True)))
            return items

        def accept(items: list[Item]) -> list[ItemReport]:
            accept_all(node, list(zip(uploads, items, strict=True)))
            return reports.several(node, [node.store.find(item.id) or item for item in items])

        try:
            with _bypassing(writer) as source, failing_as(f"the daemon cannot store {names[0]}"):
                await _reply(writer, {"count": len(uploads)})
                content = await _receive(source, _buffer(sum(sizes[: len(uploads)])))
                items = await asyncio.to_thread(seal, content)
            return {"items": await call(accept, items)}
        finally:
            await call(room.end_upload, node, *uploads)

    async def _send(
        self, request: dict[str, Any], writer: asyncio.StreamWriter, to: list[Member]
    ) -> object:
        call, node, terms = self._service.call, self._node, self._terms(request, to)
        expected_bytes = field(request, "size_bytes", schema.ByteCount | None)
        name = field(request, "name", str)
        file = room.Announced(name, expected_bytes, field(request, "modified_ns", int | None))
        (upload,) = await call(room.begin_uploads, node, [file], to=to)
        try:
            with _bypassing(writer) as source, failing_as(f"the daemon cannot store {upload.name}"):
                await _reply(writer, {})
                await self._take_in(upload, expected_bytes or 0, source)
                item = await asyncio.to_thread(upload.finish, terms, bool(request.get("drop_late")))
            return await call(commands.accept, node, item)
        finally:
            await call(room.end_upload, node, upload)

    async def _take_in(self, upload: Upload, expected_bytes: int, source: socket.socket) -> None:
        """Each batch is sealed while the next comes in."""
        sealing = asyncio.get_running_loop().create_future()
        sealing.set_result(None)
        size_bytes = 0
        try:
            async for batch in _batches(source):
                size_bytes += len(batch)
                if size_bytes > expected_bytes:
                    await self._service.call(room.reserve, self._node, upload, size_bytes)
                await sealing
                sealing = asyncio.get_running_loop().run_in_executor(None, upload.write, batch)
        finally:
            await sealing  # or it could make the file anew after a failed upload is cleared away


@contextlib.contextmanager
def _bypassing(writer: asyncio.StreamWriter) -> Iterator[socket.socket]:
    """The bare socket, since a stream would copy every byte three times."""
    transport = cast(asyncio.Transport, writer.transport)
    transport.pause_reading()
    with transport.get_extra_info("socket").dup() as bare:
        bare.setblocking(False)
        yield bare
    transport.resume_reading()


async def _batches(source: socket.socket) -> AsyncIterator[memoryview]:
    """The content's chunks, joined so that there is enough of each batch for several cores."""
    batch, filled = _buffer(BATCH_BYTES), 0
    while length := int.from_bytes(await _receive(source, _buffer(4)), "big"):
        if length > MAX_CHUNK_BYTES:
            raise ValueError("too large a chunk")
        if filled + length > len(batch):
            yield batch[:filled]
            batch, filled = _buffer(BATCH_BYTES), 0
        filled += len(await _receive(source, batch[filled : filled + length]))
    if filled:
        yield batch[:filled]


def _buffer(size_bytes: int) -> memoryview:
    """The heap would keep a large one's memory after its use."""
    large = size_bytes > MAX_CHUNK_BYTES
    return memoryview(
        mmap.mmap(-1, size_bytes, mmap.MAP_PRIVATE) if large else bytearray(size_bytes)
    )


async def _receive(source: socket.socket, whole: memoryview) -> memoryview:
    rest = whole
    while rest:
        if not (count := await asyncio.get_running_loop().sock_recv_into(source, rest)):
            raise asyncio.IncompleteReadError(b"", len(whole))
        rest = rest[count:]
    return whole


def _asked_terms(request: dict[str, Any]) -> dict[str, float]:
    checks = (
        ("deadline_s", "lifetime_s", check_deadline),
        ("priority", "priority", check_priority),
        ("redundancy", "redundancy", check_redundancy),
    )
    return {
        term: check(value)
        for key, term, check in checks
        if (value := field(request, key, float | None)) is not None
    }


def field(request: dict[str, Any], key: str, kind: Any) -> Any:
    value = request.get(key)
    try:
        return schema.convert(kind, tuple(value) if isinstance(value, list) else value)
    except (schema.FormatError, OverflowError) as error:
        raise ValueError(f"{key}: {error}") from None


async def _reply(writer: asyncio.StreamWriter, reply: object) -> None:
    writer.write(json.dumps(reply).encode() + b"\n")
    await writer.drain()
