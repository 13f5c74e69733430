"""Reading the content that follows a `send` request on the control socket."""

import contextlib
import mmap
import socket
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor

from agent.api.client import MAX_CHUNK_BYTES
from agent.sending.source import CHUNK_BYTES

_POLL_S = 0.2
# How far a client may fall behind the least rate. A file of known size has all its room set aside
# meanwhile. A stream has only what it has used, and comes as fast as some program makes it.
_BEHIND_S, _STREAM_BEHIND_S = 300.0, 86400.0
_LEAST_BYTES_PER_S = 100


class UploadReader:
    """Reads from one client, on the thread that seals what it reads. Close it before the socket."""

    def __init__(
        self, connection: socket.socket, check_running: Callable[[], object], is_stream: bool
    ) -> None:
        self._most_behind_s, self._behind_s = _STREAM_BEHIND_S if is_stream else _BEHIND_S, 0.0
        self._connection, self._check_running = connection, check_running
        self._ahead, self._is_closed = ThreadPoolExecutor(1, "upload"), False
        connection.settimeout(_POLL_S)

    def close(self) -> None:
        self._is_closed = True
        self._ahead.shutdown()

    def content(self, size_bytes: int | None) -> Iterator[memoryview]:
        """Exactly so many bytes; or with None, chunks up to the empty one that ends them.

        Each batch of chunks is sealed while the next comes in.
        """
        if size_bytes is not None:
            yield self._fill(_buffer(size_bytes))
            return
        batches = self._batches()
        coming = self._ahead.submit(next, batches, None)
        while batch := coming.result():
            coming = self._ahead.submit(next, batches, None)
            yield batch

    def _batches(self) -> Iterator[memoryview]:
        """The client's chunks, joined so that there is enough of each batch for several cores."""
        batch, filled = _buffer(CHUNK_BYTES), 0
        while length := int.from_bytes(self._fill(_buffer(4)), "big"):
            if length > MAX_CHUNK_BYTES:
                raise ValueError("too large a chunk")
            if filled + length > len(batch):
                yield batch[:filled]
                batch, filled = _buffer(CHUNK_BYTES), 0
            filled += len(self._fill(batch[filled : filled + length]))
        yield batch[:filled]

    def _fill(self, whole: memoryview) -> memoryview:
        rest = whole
        while rest:
            self._check_running()
            if self._behind_s > self._most_behind_s:
                raise ConnectionError("its content came too slowly")
            began_s, count = time.monotonic(), 0
            with contextlib.suppress(TimeoutError):
                if self._is_closed or not (count := self._connection.recv_into(rest)):
                    raise ConnectionError("the content was cut short")
                rest = rest[count:]
            lost_s = time.monotonic() - began_s - count / _LEAST_BYTES_PER_S
            self._behind_s = max(self._behind_s + lost_s, 0.0)
        return whole


def _buffer(size_bytes: int) -> memoryview:
    """The heap would keep a large one's memory after its use."""
    is_large = size_bytes > MAX_CHUNK_BYTES
    space = mmap.mmap(-1, size_bytes, mmap.MAP_PRIVATE) if is_large else bytearray(size_bytes)
    return memoryview(space)
