"""Coded delivery, forecasts and `explain`, with real processes."""

import re

import pytest

from tests.daemons import eventually, fail, succeed
from tests.world import content


def test_a_relay_vanishes_for_good_and_the_file_still_arrives(daemons, tmp_path):
    (file := tmp_path / "survey.zip").write_bytes(data := content(6_000_000))
    gateway, source = daemons.gateway.start(), daemons.device("sensor").start()
    relays = [daemons.device(f"bus-{n}") for n in range(3)]
    for relay in relays:
        relay.folder.config.write_text('relay_quota = "3.3MB"')  # so no one relay is enough
        relay.start("--peer", gateway.address)
        eventually(lambda relay=relay: relay.sees("gateway"))
        relay.stop()
    (item,) = source.json("send", file, "--deadline", "1h")["items"]
    for relay in relays:
        relay.start("--peer", source.address)
        eventually(lambda relay=relay: relay.ask("status")["carried_bytes"] > 3_200_000)
        relay.kill()

    said = succeed("explain", item["id"][:8], *source.state)
    assert re.search(r"Chance of delivery by the deadline: \d+%", said)
    assert len(re.findall(r"bus-\d +\d.* likely to get there in time", said)) >= 3
    assert re.search(r"CHANCE.*\n.* carried .* \d+% ", succeed("status", *source.state))
    for relay in relays[1:]:  # the one that vanishes has the plain pieces
        relay.start("--peer", gateway.address)
    arrived = daemons.inbox / "sensor/survey.zip"
    eventually(arrived.exists)
    assert arrived.read_bytes() == data
    assert not source.peer("gateway")
    eventually(lambda: gateway.states() == ["delivered"])
    assert "Brought to the gateway by bus-" in succeed("explain", item["id"], *gateway.state)


def test_terms_come_from_the_item_or_else_the_node(daemons):
    device = daemons.device("hut").start("--redundancy", "1.5")
    said = succeed("send", "-", *device.state, input="a")
    assert "chance of delivery unknown" in said
    device.json("send", "-", "--priority", "High", "--redundancy", "2x", input="b")
    usual, special = device.json("status")["items"]
    assert [(i["priority"], i["redundancy"]) for i in (usual, special)] == [(1, 1.5), (10, 2)]
    again = device.json("retry", special["id"], "--priority", "0.5")
    assert (again["priority"], again["redundancy"]) == (0.5, 2)
    assert "has not yet learned a way" in succeed("explain", usual["id"], *device.state)


@pytest.mark.parametrize(
    ("option", "value"),
    [("--priority", v) for v in ("0", "top", "nan")] + [("--redundancy", v) for v in ("-1", "17")],
)
def test_bad_terms_are_named(tmp_path, option, value):
    assert f"{option}: " in fail("send", "-", option, value, "--state", tmp_path, input="")
