"""Two nodes' real sessions in one process, on loopback, with no engine behind them."""

import asyncio
import contextlib
import time

from agent.base.address import Address
from agent.members import enrolment
from agent.network.connector import Connector, open_listener
from agent.network.link import LinkTiming
from agent.network.sessions import Sessions


class End:
    def __init__(self, daemon, config, **options):
        folder, self.config = daemon.folder, config
        self.links, self.heard = [], bytearray()
        identity, pulse = enrolment.load_identity(folder), LinkTiming.of(config, time.monotonic)
        self.sessions = Sessions(
            identity, folder.identity, pulse, self._serve, lambda _: False, **options
        )
        self.connector = Connector(self.sessions, config)
        self.listener = open_listener(Address("127.0.0.1", 0))
        self.address = Address(*self.listener.getsockname())

    async def _serve(self, _, link):
        self.links.append(link)
        while data := await link.read():
            self.heard += data

    @property
    def open(self):
        return [link for link in self.links if not link.closed.is_set()]

    @contextlib.asynccontextmanager
    async def running(self):
        with self.listener:
            task = asyncio.create_task(self.connector.run(self.listener))
            await until(lambda: self.sessions.running)
            try:
                yield self
            finally:
                task.cancel()
                await asyncio.wait([task])


async def until(condition):
    async with asyncio.timeout(60):
        while not condition():  # noqa: ASYNC110
            await asyncio.sleep(0.01)


@contextlib.asynccontextmanager
async def far_away(address, delay_s, calls):
    """Yields an address that leads there, with this delay each way. `calls` lists who came."""
    loop = asyncio.get_running_loop()

    async def pass_on(reader, writer):
        with contextlib.suppress(OSError):
            while data := await reader.read(65536):
                loop.call_later(delay_s, writer.write, data)
        loop.call_later(delay_s, writer.close)

    async def serve(reader, writer):
        calls.append(writer)
        with contextlib.suppress(OSError, asyncio.CancelledError):
            far_reader, far_writer = await asyncio.open_connection(*address)
            await asyncio.gather(pass_on(reader, far_writer), pass_on(far_reader, writer))

    with contextlib.closing(await asyncio.start_server(serve, "127.0.0.1", 0)) as server:
        yield Address(*server.sockets[0].getsockname())
