"""Nobody upgrades thirty devices in a day, so the releases and today's code must work together.

Each case runs with both releases. `make test` takes the two in turn, and `make soak` runs the rest.
"""

import contextlib
import itertools
import re
import shutil
import sqlite3
import time
from pathlib import Path
from urllib.error import HTTPError

import pytest

from tests import release
from tests.compatibility.fleet import NEW, Enrolment, Fleet, Member
from tests.daemons import GATEWAY, eventually, fail, packmule, succeed
from tests.release import FIRST, SECOND
from tests.world import content

ROLES = "source", "relay", "edge", "gateway"
LARGE_BYTES, PART_BYTES = 2_000_000, 700_000
FORMATS = {FIRST: 2, SECOND: 3}


@pytest.fixture(scope="session")
def enrolment(tmp_path_factory):
    return Enrolment(tmp_path_factory.mktemp("releases"))


def with_each_release(names, cases, first=FIRST):
    """Adds the parameter `old`. The cases take the releases in turn, and the others are `soak`."""
    turns = itertools.cycle([first, *{FIRST, SECOND} - {first}])
    parameters = [
        pytest.param(*case, old, marks=() if old == turn else pytest.mark.soak)
        for case, turn in zip(cases, turns, strict=False)
        for old in (FIRST, SECOND)
    ]
    return pytest.mark.parametrize([*names, "old"], parameters)


def versions(role, its, others):
    """An edge stands between the relay and the gateway, so only its own runs have one."""
    return {name: others for name in ROLES if name != "edge"} | {role: its}


def carry_part(fleet, name, to):
    with fleet.at_gateway(most_bytes=PART_BYTES):
        eventually(lambda: any(0 < i["arrived_bytes"] < i["size"] for i in to.items().values()))
    eventually(lambda: not any(peer["connected"] for peer in fleet.relay.json("peers")["peers"]))
    assert name not in fleet.arrived()


def finish(fleet):
    """One more round of the relay's, after which nothing may be left to do."""
    source, relay = fleet.source, fleet.relay
    fleet.hand_to_relay()
    with fleet.at_gateway():
        eventually(lambda: fleet.arrived().keys() >= fleet.sent.keys())
        eventually(
            lambda: not any(n.stored_bytes() for n in (fleet.gateway, fleet.entrance, relay))
        )
        with fleet.at_source():
            eventually(lambda: delivered(source) == fleet.sent.keys())
    eventually(lambda: not any(fleet.outbox.iterdir()))
    assert fleet.arrived() == fleet.sent
    assert delivered(fleet.gateway) == fleet.sent.keys()
    assert source.met() == {"relay"}


def delivered(member):
    return {name for name, item in member.items().items() if item["state"] == "delivered"}


@with_each_release([], [()], first=SECOND)
def test_an_old_node_runs_only_the_releases_code_and_commands(enrolment, tmp_path, old):
    commit, old = old, enrolment.environment(old)
    succeed("init", "--state", tmp_path / "gateway", env=old)
    gateway = Member(tmp_path / "gateway", GATEWAY, old | {"PYTHONVERBOSE": "1"})
    try:
        gateway.start()
    finally:
        gateway.kill()
    loaded = re.findall(r"code object from '?(.*?)/(agent|infra_gateway)/", gateway.log)
    assert set(loaded) == {(old["PYTHONPATH"], "agent"), (old["PYTHONPATH"], "infra_gateway")}
    assert not Path(old["PYTHONPATH"]).is_relative_to(release.CHECKOUT)
    for environment, has_it in ((old, commit != FIRST), (None, True)):  # a later entry point
        assert (packmule("inbox", "--help", env=environment).returncode == 0) == has_it


def test_todays_commands_work_with_a_daemon_not_yet_restarted_or_say_so(enrolment, tmp_path):
    path = shutil.copytree(enrolment.folder("source", FIRST, FIRST), tmp_path / "source")
    source = Member(path, ("agent",), enrolment.environment(FIRST))
    try:
        item = source.start().json("send", __file__, "--name", "log.csv")["items"][0]["id"]
        for command in ("explain", "cancel", "retry"):
            succeed(command, item[:4], *source.state)
            assert "restart it after an upgrade" in fail(command, "log.csv", *source.state)
        for words in (("--late",), (item, item)):
            assert "restart it after an upgrade" in fail("retry", *words, *source.state)
    finally:
        source.kill()


@with_each_release(
    ["role", "its"],
    [
        *(("source", "old"), ("source", NEW)),
        *(("relay", NEW), ("relay", "old")),
        *(("edge", NEW), ("edge", "old")),
        *(("gateway", "old"), ("gateway", NEW)),
    ],
)
def test_one_node_of_another_version(enrolment, tmp_path, role, its, old):
    its, others = (old, NEW) if its == "old" else (NEW, old)
    with Fleet(tmp_path, enrolment, versions(role, its, others)) as fleet:
        fleet.start().send({"unwanted": content(LARGE_BYTES)})
        fleet.hand_to_relay()
        carry_part(fleet, "unwanted", to=fleet.gateway)
        fleet.cancel("unwanted")
        fleet.send({"large": content(LARGE_BYTES, 1), "é.txt": b"small", "empty": b""})
        fleet.put_in_outbox("picture", content(100_000, 2))
        finish(fleet)
        assert fleet.source.items()["unwanted"]["state"] == "cancelled"


@with_each_release(["role"], [(role,) for role in ROLES], first=SECOND)
def test_a_node_that_is_upgraded_in_mid_delivery_finishes_it(enrolment, tmp_path, role, old):
    with Fleet(tmp_path, enrolment, versions(role, old, old)) as fleet:
        fleet.start().send({"earlier": b"in the inbox before the upgrade"})
        fleet.hand_to_relay()
        with fleet.at_gateway():
            eventually(lambda: delivered(fleet.gateway))
        fleet.put_in_outbox("picture", content(LARGE_BYTES))
        fleet.hand_to_relay()
        if role == "edge":  # or it would have nothing in its store
            fleet.gateway.stop()
        carry_part(fleet, "picture", to=fleet.entrance)
        fleet.send({"queued": content(100_000, 1)})

        node = fleet.members[role]
        with contextlib.closing(sqlite3.connect(node.folder.path / "store.db")) as index:
            assert index.execute("PRAGMA user_version").fetchone() == (FORMATS[old],)
        before_bytes = node.stored_bytes()
        node.upgrade()
        assert node.stored_bytes() >= before_bytes > 0
        if role == "edge":
            fleet.gateway.start()
        finish(fleet)


@with_each_release(["its_gateway"], [(NEW,), ("old",)])
def test_a_late_file_rides_on_an_old_relay(enrolment, tmp_path, its_gateway, old):
    gateway = old if its_gateway == "old" else NEW
    with Fleet(tmp_path, enrolment, {"source": NEW, "relay": old, "gateway": gateway}) as fleet:
        source, data = fleet.start().source, content(100_000)
        source.send("late", data, deadline_s=0.2)
        eventually(lambda: source.states() == ["late"])
        with fleet.at_source():
            eventually(lambda: fleet.relay.stored_bytes() > len(data))
        time.sleep(1.5)  # by when it would have let go of what is late
        with fleet.at_gateway():
            eventually(lambda: delivered(fleet.gateway))
        assert fleet.arrived() == {"late": data}
        assert fleet.gateway.items()["late"]["late"] or gateway == FIRST


def test_files_and_settings_wait_behind_an_old_relay_and_go_on_once_it_is_upgraded(
    enrolment, tmp_path
):
    with Fleet(tmp_path, enrolment, dict.fromkeys(("source", "relay", "gateway"), FIRST)) as fleet:
        source, gateway = fleet.start().source, fleet.gateway
        for member in (gateway, source):
            member.upgrade()
        (file := tmp_path / "orders.txt").write_text("wake at five")
        gateway.json("send", file, "--to", "SOURCE")
        gateway.json("configure", "source", "deadline=7d")
        fleet.send({"up": content(50_000)})
        fleet.hand_to_relay()
        with fleet.at_gateway():
            eventually(lambda: fleet.arrived() == fleet.sent)
            (seen,) = eventually(
                lambda: [d for d in gateway.json("fleet", "source")["devices"] if d["via"]]
            )
            assert (seen["via"], seen["version"], seen["awaited_items"]) == ("relay", None, 1)
        assert "protocol error" not in fleet.relay.log
        fleet.relay.upgrade()
        with fleet.at_gateway(), fleet.at_source():
            eventually(lambda: gateway.items()["orders.txt"]["state"] == "delivered")
            eventually(
                lambda: (
                    gateway.json("fleet", "source")["devices"][0]["settings"].get("deadline")
                    == "7d"
                )
            )
        assert (source.folder.inbox / "gateway/orders.txt").read_text() == "wake at five"


@pytest.mark.soak  # the first release knows no sticks
@pytest.mark.parametrize(("its", "others"), [(SECOND, NEW), (NEW, SECOND)])
@pytest.mark.parametrize("role", ["source", "relay", "gateway"])
def test_a_stick_serves_one_node_of_another_version(enrolment, tmp_path, role, its, others):
    def is_done():
        for member in (gateway, relay, source):
            member.json("carry", stick)
        (seen,) = gateway.json("fleet", "source")["devices"]
        changes = [change["state"] for change in seen["changes"]]
        return (
            delivered(source) >= fleet.sent.keys()
            and "orders.txt" in delivered(gateway)
            and changes == ["applied"] * 3
        )

    with Fleet(tmp_path, enrolment, versions(role, its, others)) as fleet:
        source, relay, gateway = fleet.start().source, fleet.relay, fleet.gateway
        (stick := tmp_path / "stick").mkdir()
        (file := tmp_path / "orders.txt").write_text("wake at five")
        fleet.send({"large": content(LARGE_BYTES), "é.txt": b"small", "empty": b""})
        gateway.json("send", file, "--to", "source")
        gateway.json("configure", "source", "deadline=36h", "quota=1.5GiB", "redundancy=2.50")
        assert any(is_done() for _ in range(4))
        assert fleet.arrived() == fleet.sent
        assert (source.folder.inbox / "gateway/orders.txt").read_text() == "wake at five"


@pytest.mark.soak
@pytest.mark.parametrize("old", [FIRST, SECOND])
def test_a_new_card_from_todays_gateway_works_among_old_nodes(enrolment, tmp_path, old):
    with Fleet(tmp_path, enrolment, versions("gateway", NEW, old)) as fleet:
        fleet.start().replace_source()
        fleet.send({"first": content(50_000)})
        fleet.put_in_outbox("picture", content(100_000, 2))
        finish(fleet)
        if old == SECOND:
            assert fleet.relay.json("status")["revoked"] == []  # these are names, and none is


@pytest.mark.soak
@pytest.mark.parametrize(("its", "others"), [(SECOND, NEW), (NEW, SECOND)])
def test_a_phone_carries_between_versions_until_its_pass_is_withdrawn(
    enrolment, tmp_path, its, others
):
    with Fleet(tmp_path, enrolment, versions("source", its, others)) as fleet:
        source, gateway = fleet.start().source, fleet.gateway
        for member in (source, gateway):
            member.open_page()
        token = gateway.json("pass", "anna")["pass"]
        fleet.send({"picture": content(100_000)})
        gateway.hand_in(token, source.take_pack(token))
        assert fleet.arrived() == fleet.sent
        gateway.json("pass", "anna", "--withdraw")
        anew = gateway.json("pass", "anna")["pass"]
        source.hand_in(anew, gateway.take_pack(anew))
        assert delivered(source) == {"picture"}
        with pytest.raises(HTTPError, match="401"):
            source.take_pack(token)
