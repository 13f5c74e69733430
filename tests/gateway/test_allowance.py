"""An edge's daily and monthly limits on its link to the broker."""

from datetime import UTC, datetime

import pytest

from agent.base.errors import PackmuleError
from agent.config.settings import Config
from infra_gateway.mqtt.allowance import Allowance
from tests.daemons import LOOPBACK_ONLY, eventually, fail, succeed
from tests.rig import Date
from tests.world import content

DAY, MB = 86400, 10**6


class Calendar:
    def __init__(self, *date):
        self.now, self.date_s = 0.0, datetime(*date, tzinfo=UTC).timestamp()

    def wait(self, seconds):
        self.now += seconds
        self.date_s += seconds

    def allowance(self, stored=None, heartbeat_s=5, **limits):
        config = Config(**{f"mqtt_{key}_limit_bytes": size for key, size in limits.items()})
        return Allowance(config, heartbeat_s, stored or {}, lambda: self.now, lambda: self.date_s)


def test_the_rest_of_the_days_heartbeats_are_set_aside():
    calendar = Calendar(2027, 3, 1)
    allowance = calendar.allowance(daily=50 * MB)
    assert (allowance.allows(30 * MB), allowance.allows(40 * MB)) == (True, False)
    calendar.wait(DAY - 60)
    assert allowance.allows(40 * MB)


def test_a_new_day_does_not_renew_the_month_and_a_restart_renews_nothing():
    calendar, limits = Calendar(2027, 12, 30), {"daily": 400 * MB, "monthly": 500 * MB}
    allowance = calendar.allowance(**limits)
    for setting in ("mqtt_daily_limit", "mqtt_monthly_limit"):
        assert allowance.allows(MB)
        allowance.spend(390 * MB)
        allowance = calendar.allowance(allowance.usage(), **limits)
        assert not allowance.allows(MB)
        assert allowance.problem().cause.startswith(setting)
        calendar.wait(DAY)
    assert (allowance.problem(), allowance.allows(30 * MB)) == (None, True)


def test_a_date_that_goes_back_neither_renews_the_limit_nor_blocks_for_good():
    calendar = Calendar(2040, 1, 1)
    allowance = calendar.allowance(daily=50 * MB)
    allowance.spend(50 * MB)
    calendar.date_s = 0
    assert not allowance.allows(1)
    calendar.wait(DAY)
    assert allowance.allows(MB)


def test_a_limit_that_heartbeats_would_use_up_is_refused():
    with pytest.raises(PackmuleError, match=r"mqtt_daily_limit .* at least 17MB, or raise mqtt_he"):
        Calendar(2027, 1, 1).allowance(daily=10 * MB)
    assert Calendar(2027, 1, 1).allowance(heartbeat_s=60, daily=10 * MB).allows(5 * MB)


def test_the_collector_takes_no_limit(daemons):
    daemons.gateway.folder.config.write_text(
        'mqtt = "mqtt://127.0.0.1:1"\nmqtt_daily_limit = "1GB"'
    )
    error = fail("gateway", *daemons.gateway.state, *LOOPBACK_ONLY, "--http", "off", lines=2)
    assert "mqtt_daily_limit is for an edge" in error


def test_an_edge_at_its_limit_holds_files_but_stays_in_contact_and_reports(
    daemons, broker, tmp_path
):
    wiretap = broker.start().subscribe("-N", topic="packmule/v1/links/#")
    gateway, edge, bus = daemons.gateway, daemons.edge("edge"), daemons.device("bus")
    date = Date(tmp_path / "date", "2027-03-01")
    gateway.folder.config.write_text('mqtt_heartbeat = "1s"')
    edge.folder.config.write_text(
        'mqtt_heartbeat = "1s"\nmqtt_daily_limit = "66MB"'
    )  # 63 for beats
    gateway.launch(*broker.option), bus.launch()
    edge.start(*broker.option, environment=date.environment)
    bus.wait_until_up().send("big", data := content(4 * MB))
    bus.stop()
    bus.start("--peer", edge.address)

    def limit():
        return edge.ask("status").get("broker_limits", [{}])[0]

    def problems():
        return str([device["problems"] for device in gateway.json("fleet")["devices"]])

    eventually(lambda: limit().get("holding"))
    eventually(lambda: "mqtt_daily_limit of 66.0 MB is holding data back" in problems())
    assert "mqtt_daily_limit of 66.0 MB is holding" in succeed("status", *edge.state)
    # What the limit let through may still be on its way, and `status` lags by a moment.
    eventually(lambda: 2 * MB < wiretap.path.stat().st_size < limit()["used_bytes"])
    used_bytes = limit()["used_bytes"]
    assert used_bytes < 3.1 * MB
    eventually(lambda: limit()["used_bytes"] > used_bytes)  # heartbeats count
    assert edge.sees("gateway")

    edge.stop()
    edge.start(*broker.option, environment=date.environment)
    eventually(lambda: limit().get("holding"))
    assert used_bytes < limit()["used_bytes"] < 3.2 * MB
    date.set("2027-03-02")
    eventually(lambda: gateway.states() == ["delivered"])
    assert (daemons.inbox / "bus/big").read_bytes() == data


def test_a_share_is_left_of_what_is_for_files_and_holding_it_back_shows():
    allowance = Calendar(2027, 3, 1).allowance(daily=50 * MB, monthly=5000 * MB)
    allowance.spend(30 * MB)  # of the 35.3 MB that heartbeats leave
    assert allowance.spare_bytes(0.2) < 0 < allowance.spare_bytes(0.1) < 1.8 * MB
    assert allowance.allows(int(allowance.spare_bytes(0.0)) - 1000)
    allowance.held_share = 0.2
    assert [limit["holding"] for limit in allowance.report()] == [True, False]
