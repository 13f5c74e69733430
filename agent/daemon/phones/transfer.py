"""A pack's bytes over HTTP: down so that it can be resumed, and up as a stream."""

import asyncio
import concurrent.futures
import contextlib
import os
import time
from collections.abc import AsyncIterator

from aiohttp import BodyPartReader, MultipartReader, web
from aiohttp.http_exceptions import HttpProcessingError

from agent.base.units import format_size
from agent.carrier.medium import MAGIC
from agent.daemon.phones.pack_cache import Pack

MOST_BYTES = 4 * 10**9  # the most in one pack, and in one upload
STALL_S = 30.0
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
    fd = os.dup(pack.file.fileno())  # the next Take must not cut this download short
    try:
        await response.prepare(request)
        for at in range(start, end, _CHUNK_BYTES) if request.method != "HEAD" else ():
            chunk = await asyncio.to_thread(os.pread, fd, min(_CHUNK_BYTES, end - at), at)
            pack.used_at_s = time.monotonic()
            await asyncio.wait_for(response.write(chunk), STALL_S)
    except OSError:  # the phone has left range; its browser may come back for the rest
        if request.transport:
            request.transport.abort()
    finally:
        os.close(fd)
    return response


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
