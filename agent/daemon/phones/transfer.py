"""A pack's bytes over HTTP: down so that it can be resumed, and up as a stream."""

import asyncio
import concurrent.futures
import contextlib
import fcntl
import os
import socket
import sys
import termios
import time
from collections.abc import AsyncIterator

from aiohttp import BodyPartReader, MultipartReader, web
from aiohttp.http_exceptions import HttpProcessingError

from agent.base.units import format_size
from agent.carrier.medium import MAGIC
from agent.daemon.phones.pack_cache import Pack

MOST_BYTES = 4 * 10**9  # the most in one pack, and in one upload
STALL_S = 30.0
POLL_S = 0.02
# What aiohttp raises for a body that is cut short or malformed.
_OF_AIOHTTP = HttpProcessingError, web.RequestPayloadError
BROKEN = OSError, ValueError, LookupError, AssertionError, RuntimeError, *_OF_AIOHTTP
_LEAST_BYTES_PER_S, _MOST_BYTES_PER_S = 2000, 40e6
_CHUNK_BYTES = 256 << 10


async def download(request: web.Request, pack: Pack, name: str) -> web.StreamResponse:
    """Send the pack, or the range of it that is asked for, to be saved as `name`."""
    etag, size_bytes = f'"{pack.name}"', pack.size_bytes
    response = web.StreamResponse(
        headers={
            # The type is binary whatever the name, since some browsers display an attached text.
            "Content-Type": "application/octet-stream",
            "Content-Disposition": f'attachment; filename="{name}"',
            "Accept-Ranges": "bytes",
            "ETag": etag,
        }
    )
    start, end = 0, size_bytes
    if "Range" in request.headers and request.headers.get("If-Range", etag) == etag:
        with contextlib.suppress(ValueError):  # a range that is not understood is ignored
            start, end, _ = request.http_range.indices(size_bytes)
            if start >= end:
                return web.Response(status=416, headers={"Content-Range": f"bytes */{size_bytes}"})
            response.set_status(206)
            response.headers["Content-Range"] = f"bytes {start}-{end - 1}/{size_bytes}"
    response.content_length = end - start
    if request.method != "HEAD" and request.transport:
        await _send(request, request.transport, response, pack, range(start, end))
    return response


async def _send(
    request: web.Request,
    transport: asyncio.Transport,
    response: web.StreamResponse,
    pack: Pack,
    wanted: range,
) -> None:
    """Write these bytes, and record how far the phone has got."""
    progress, reached, was_read = pack.download, wanted.start, False
    response.force_close()
    progress.running += 1
    fd = os.dup(pack.file.fileno())  # the next Take must not cut this download short
    try:
        with transport.get_extra_info("socket").dup() as connection:
            await response.prepare(request)
            while length := min(_CHUNK_BYTES, wanted.stop - reached):
                chunk = await asyncio.to_thread(os.pread, fd, length, reached)
                pack.used_at_s, reached = time.monotonic(), reached + length
                await asyncio.wait_for(response.write(chunk), STALL_S)
            progress.closing += 1
            try:
                was_read = await _reads_to_the_end(transport, connection)
            finally:
                progress.closing -= 1
    except OSError:  # the phone has left range; its browser may come back for the rest
        transport.abort()
    finally:
        os.close(fd)
        progress.running -= 1
        progress.note(range(wanted.start, reached), was_read)


async def _reads_to_the_end(transport: asyncio.Transport, connection: socket.socket) -> bool:
    """Wait until the phone closes the connection, and say whether it had read all that was sent.

    That all was written proves nothing, since buffers hold megabytes. But a program that closes
    with bytes unread resets the connection (RFC 2525, 2.17). Raises OSError after a reset.
    """
    unsent_bytes, moved_at_s = -1, 0.0
    while not transport.is_closing():
        before, unsent_bytes = unsent_bytes, _unsent_bytes(transport, connection)
        if unsent_bytes != before:
            moved_at_s = time.monotonic()
        elif time.monotonic() - moved_at_s > STALL_S:
            raise TimeoutError
        await asyncio.sleep(POLL_S)
    connection.getpeername()
    return not _unsent_bytes(transport, connection)


def _unsent_bytes(transport: asyncio.Transport, connection: socket.socket) -> int:
    """Count what the phone has not acknowledged, as far as the system tells."""
    in_kernel = bytearray(4)
    with contextlib.suppress(OSError):
        fcntl.ioctl(connection, termios.TIOCOUTQ, in_kernel)
    return transport.get_write_buffer_size() + int.from_bytes(in_kernel, sys.byteorder)


class Upload:
    """The files of one upload request, as a stream that a worker thread can read.

    The event loop calls `begin` for each file, and then either `skip`s it or has a worker `read` it
    to its end. `read` blocks on the loop, so the loop itself must never call it.

    An upload ends once it has fallen `STALL_S` behind the least rate, so one that only trickles
    cannot keep its place from other carriers.
    """

    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._size_bytes, self._due_s = 0, self._loop.time()
        self._ahead, self._patience_s = b"", STALL_S
        self.cut: str | None = None  # why it ended early

    async def next_part(self, form: MultipartReader) -> BodyPartReader | None:
        """The form's next file, or None at its end or at a nested form, which no browser sends."""
        async with self._waiting():
            part = await form.next()
        return part if isinstance(part, BodyPartReader) else None

    async def begin(self, part: BodyPartReader) -> bytes:
        """Go on to this file. Returns its first bytes, which `read` will give too."""
        self._part, self._ahead = part, b""
        while len(self._ahead) < len(MAGIC) and not self.cut and (chunk := await self._next()):
            self._ahead += chunk
        return self._ahead

    async def skip(self) -> None:
        """Pass over the rest of this file, within the same limits as for reading it."""
        while not self.cut and await self._next():
            pass

    def read(self, size: int, /) -> bytes:
        """Read from the current file, on a worker thread.

        A broken upload looks like the file's end, so that the pieces before the break are kept.
        """
        if not self._ahead and not self.cut:
            with contextlib.suppress(concurrent.futures.CancelledError):
                self._ahead = asyncio.run_coroutine_threadsafe(self._next(), self._loop).result()
        data, self._ahead = self._ahead[:size], self._ahead[size:]
        return data

    @contextlib.asynccontextmanager
    async def _waiting(self) -> AsyncIterator[None]:
        began_s = self._loop.time()
        async with asyncio.timeout(self._patience_s):
            yield
        self._patience_s -= self._loop.time() - began_s

    async def _next(self) -> bytes:
        chunk = b""
        try:
            async with self._waiting():
                while not chunk and not self._part.at_eof():
                    chunk = bytes(await self._part.read_chunk(_CHUNK_BYTES))
        except BROKEN:
            self.cut = "the upload was cut short"
        self._size_bytes += len(chunk)
        self._patience_s = min(self._patience_s + len(chunk) / _LEAST_BYTES_PER_S, STALL_S)
        if self._size_bytes > MOST_BYTES:
            self.cut = f"an upload has {format_size(MOST_BYTES)} at most"
        now_s = self._loop.time()
        self._due_s = max(self._due_s, now_s - 1) + len(chunk) / _MOST_BYTES_PER_S
        await asyncio.sleep(self._due_s - now_s)
        return chunk
