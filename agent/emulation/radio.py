"""A link between two nodes: a loopback relay with a rate, which can go out of range."""

import asyncio
import contextlib

from agent.base.address import LOOPBACK

_SLICE_S = 0.01
_CATCH_UP_S = 0.03  # lets the pace make up for sleeps that overran


class Radio:
    """An emulated link: one node dials `port`, and is put through to the other while it is up.

    It carries one call at a time, and only the emulator's event loop may touch it.

    A cut tells neither node: bytes just stop, and each must notice the silence. A call made out of
    range waits, as an unanswered one does, and goes through when the link comes up.
    """

    def __init__(self) -> None:
        self.port = 0
        self.target_port = 0
        self.moved_bytes = 0
        self._bytes_per_s = 0.0
        self._slice_bytes = 0
        self._up = asyncio.Event()
        self._cuts = 0
        self._free_at_s = 0.0
        self._call: asyncio.Task[None] | None = None
        self._call_was_put_through = False

    @property
    def is_up(self) -> bool:
        return self._up.is_set()

    async def __aenter__(self) -> "Radio":
        self._server = await asyncio.start_server(self._called, LOOPBACK, 0, limit=1 << 20)
        self.port = self._server.sockets[0].getsockname()[1]
        return self

    async def __aexit__(self, *_: object) -> None:
        self._server.close()
        if self._call:
            self._call.cancel()
            await asyncio.wait([self._call])

    async def come_up(self, bytes_per_s: float) -> None:
        """The rate is in real time, and the two directions share it."""
        self._bytes_per_s = bytes_per_s
        self._slice_bytes = int(min(max(bytes_per_s * _SLICE_S, 8), 1 << 20))
        if self._call and self._call_was_put_through:
            self._call.cancel()  # its stream has a hole in it, so the nodes must dial again
        self._free_at_s = asyncio.get_running_loop().time()
        self._up.set()

    async def cut(self) -> None:
        self._up.clear()
        self._cuts += 1

    def _called(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        if self._call:
            self._call.cancel()  # the caller has given up on it
        self._call_was_put_through = False
        self._call = asyncio.create_task(self._put_through(reader, writer))
        self._call.add_done_callback(lambda _: writer.transport.abort())

    async def _put_through(
        self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
    ) -> None:
        await self._up.wait()
        self._call_was_put_through = True
        cuts = self._cuts
        try:
            back, onward = await asyncio.open_connection(LOOPBACK, self.target_port, limit=1 << 20)
        except OSError:
            return
        try:
            await asyncio.gather(self._carry(reader, onward, cuts), self._carry(back, writer, cuts))
        finally:
            onward.transport.abort()

    async def _carry(
        self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, cuts: int
    ) -> None:
        loop = asyncio.get_running_loop()
        with contextlib.suppress(OSError):
            while (data := await reader.read(self._slice_bytes)) and cuts == self._cuts:
                start_s = max(self._free_at_s, loop.time() - _CATCH_UP_S)
                self._free_at_s = start_s + len(data) / self._bytes_per_s
                await asyncio.sleep(self._free_at_s - loop.time())
                if cuts == self._cuts:
                    writer.write(data)
                    self.moved_bytes += len(data)
                    await writer.drain()
        if cuts == self._cuts:
            writer.close()
        else:
            await asyncio.Event().wait()  # out of range, not even a hang-up gets across
