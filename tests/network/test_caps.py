"""`rate_limit`, and what may overtake the transfers that wait under a cap."""

import asyncio
import time

import pytest

from agent.base.errors import PackmuleError
from agent.config import config_file
from agent.config.settings import Config
from agent.network.caps import Pacer
from agent.protocol import framing
from agent.protocol.messages import Ask, Done
from tests.daemons import eventually, succeed
from tests.network.pair import End, until
from tests.world import content

RECEIPTS = framing.encode(Ask((b"r" * 16,)))


def transfer(number):
    return framing.encode(Done(number.to_bytes(16, "big")))


def test_links_share_the_rate_and_lose_nothing():
    async def scenario():
        pacer, left, order = Pacer(800_000), {"a": 28_000, "b": 28_000}, []

        def link(name):
            def release(most_bytes):
                left[name] -= (size_bytes := min(left[name], most_bytes))
                order.append(name)
                return size_bytes

            return release

        began_s = time.monotonic()
        assert not pacer.is_holding
        pacer.queue(link("a")), pacer.queue(link("b"))
        assert pacer.is_holding
        await until(lambda: not any(left.values()))
        assert time.monotonic() - began_s > 0.45, "0.59 s with headers, less the first burst"
        assert "ab" * 10 in "".join(order)

    asyncio.run(scenario())


def test_a_peer_hears_signs_of_life_and_receipts_before_a_long_queue(daemons):
    async def scenario():
        gateway, pacer = End(daemons.gateway, Config(discovery=False)), Pacer(4000)
        config = Config(discovery=False, heartbeat_s=0.05, timeout_s=60, peers=(gateway.address,))
        async with (
            gateway.running(),
            End(daemons.device("bus"), config, pacer=pacer).running() as bus,
        ):
            await until(lambda: bus.open and gateway.open)
            pacer.queue = lambda release: None  # its turn never comes
            bus.open[0].write([*map(transfer, range(1000)), RECEIPTS])
            await until(lambda: transfer(1) in gateway.heard)
            assert gateway.heard.startswith(RECEIPTS + transfer(0) + transfer(1))

    asyncio.run(scenario())


def test_a_file_goes_no_faster_than_the_limit_and_status_says_so(daemons):
    gateway, bus = daemons.gateway.start(), daemons.device("bus")
    bus.folder.config.write_text('rate_limit = "2Mbit"')
    bus.start("--peer", gateway.address)
    began_s = time.monotonic()
    bus.send("file", data := content(500_000))
    eventually(lambda: bus.states() == ["delivered"])
    assert time.monotonic() - began_s > 1.9
    assert (daemons.inbox / "bus/file").read_bytes() == data
    bus.send("long", content(20_000_000))
    eventually(lambda: "2.0 Mbit/s, which is holding data back" in succeed("status", *bus.state))


@pytest.mark.parametrize(("value", "cause"), [(100, "at least 4kbit"), ("fast", "rate")])
def test_a_limit_that_cannot_work_is_refused(tmp_path, value, cause):
    with pytest.raises(PackmuleError, match=f"rate_limit.*{cause}"):
        config_file.from_table({"rate_limit": value}, "config.toml", tmp_path)
