import asyncio

import pytest

from agent.emulation.radio import LOOPBACK, Radio


async def silent(reader):
    with pytest.raises(TimeoutError):
        await asyncio.wait_for(reader.read(1), 0.2)
    return True


def test_a_cut_is_silent_and_a_call_waits_for_the_link():
    async def main():
        calls = asyncio.Queue()
        server = await asyncio.start_server(lambda *ends: calls.put_nowait(ends), LOOPBACK, 0)
        async with Radio() as radio:
            radio.target_port = server.sockets[0].getsockname()[1]
            near_reader, near = await asyncio.open_connection(LOOPBACK, radio.port)
            near.write(b"early")
            assert await silent(near_reader) and calls.empty()

            await radio.come_up(1e6)
            far_reader, far = await calls.get()
            assert await far_reader.readexactly(5) == b"early"

            await radio.cut()
            near.write(b"lost")
            near.close()
            assert await silent(far_reader)  # neither the bytes nor the hang-up

            await radio.come_up(1e6)
            assert await far_reader.read() == b""
            far.close()
        server.close()

    asyncio.run(main())
