"""Devices with no clock of their own."""

import time

import pytest

from tests.daemons import eventually
from tests.rig import Date


def test_a_source_that_stays_in_1970_delivers_on_time(daemons, tmp_path):
    date, gateway = Date(tmp_path / "date", "1970-01-01"), daemons.gateway.start()
    bus = daemons.device("bus").start("--peer", gateway.address, environment=date.environment)
    bus.send("file", b"data")
    eventually(lambda: bus.states() == ["delivered"])
    assert bus.log.startswith("1970-01-01")
    assert not bus.ask("status")["items"][0]["late"]


def test_a_jump_of_the_date_moves_no_deadline_and_no_statistic(daemons, tmp_path):
    date, relay = Date(tmp_path / "date", "1970-01-01"), daemons.device("relay").start()
    bus = daemons.device("bus").start("--peer", relay.address, environment=date.environment)
    began_s = time.monotonic()
    bus.send("file", b"data", deadline_s=3600)
    before = eventually(lambda: bus.peer("relay"))
    for day in ("2040-06-01", "1999-12-31"):
        date.set(day)
        eventually(lambda day=day: bus.send("line", b"for the log") and f"\n{day} " in bus.log)
        spent_s = 3600 - bus.ask("status")["items"][0]["remaining_s"]
        assert 0 <= spent_s <= time.monotonic() - began_s + 0.1
        after = bus.peer("relay")
        assert (after["connected"], after["contacts"]) == (True, 1)
        assert after["rate_per_s"] == pytest.approx(before["rate_per_s"], rel=0.1)
