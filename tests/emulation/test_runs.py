"""Whole emulations, through the command line."""

import hashlib
import json
import re
import signal
import subprocess

import pytest

from tests.daemons import eventually, fail, interruptible, succeed
from tests.world import content

SCENARIO = """
speed = 20
duration = "{duration}"
rate = "400kbit"
node = [{{name = "depot", gateway = true}}, {{name = "bus"}}, {{name = "hut", quota = "9MB"}}]
link = [
    {{between = ["bus", "depot"], contacts = [[0, 40]], every = 160, rate = "4Mbit"}},
    {{between = ["hut", "bus"], contacts = [[80, 120]], every = 160}},
]
send = [
    {{from = "hut", name = "small", size = "100kB", deadline = "1h", at = 10}},
    {{from = "hut", name = "large", size = "{large}", deadline = "2h"}},
]
"""


def processes_of(folder):
    listing = subprocess.run(["ps", "-Aww", "-o", "args"], capture_output=True, text=True).stdout
    return [line for line in listing.splitlines() if f"{folder}/nodes" in line]


def scenario(tmp_path, duration="1h", large="20MB"):
    (tmp_path / "s.toml").write_text(SCENARIO.format(duration=duration, large=large))
    return tmp_path / "s.toml"


@pytest.mark.soak
def test_the_demo_shares_even_a_small_file_between_relays(tmp_path):
    (file := tmp_path / "mon été.bin").write_bytes(data := content(20_000))
    said = succeed("demo", file, "--keep", tmp_path / "run")
    assert len(re.findall(r"^bus-\d carried", said, re.MULTILINE)) >= 2
    assert said.count(hashlib.sha256(data).hexdigest()) == 2
    assert (tmp_path / "run/inbox/sensor/mon été.bin").read_bytes() == data
    assert not processes_of(tmp_path / "run")


def test_the_demo_names_a_missing_file(tmp_path):
    assert "absent: No such file" in fail("demo", tmp_path / "absent")


@pytest.mark.soak
def test_a_scenario_ends_with_a_summary(tmp_path):
    summary = json.loads(succeed("emulate", scenario(tmp_path), "--json"))
    small, large = summary["items"]
    assert (small["identical"], small["receipt"], small["carriers"]) == (
        True,
        True,
        {"bus": 100_000},
    )
    assert small["delay_s"] > 100  # the bus's first return is at 160 s
    assert large["state"] == "refused" and "quota" in large["problem"]
    assert (summary["delivered"], summary["on_time"]) == (1, 1)


@pytest.mark.soak
def test_a_link_moves_no_more_than_its_rate_allows(tmp_path):
    summary = json.loads(succeed("emulate", scenario(tmp_path, "150s", "8MB"), "--json"))
    assert summary["delivered"] == 0
    assert 0 < summary["link_bytes"] < 4_000_000  # 40 s at 400 kbit/s is 2 MB


def test_without_cooperation_nothing_leaves_the_hut(tmp_path):
    said = succeed("emulate", scenario(tmp_path, "200s"), "--policy", "individual", "--speed", "40")
    assert "hut meets bus" in said
    assert re.search(r"hut/small +100.0 kB +queued", said)
    assert "Delivered 0 of 2 items" in said


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_no_process_is_left_behind(tmp_path, how):
    keep = tmp_path / "run"
    with interruptible("emulate", scenario(tmp_path), "--speed", "1", "--keep", keep) as run:
        try:
            assert any("bus meets depot" in line for line in run.stdout)
            assert len(processes_of(keep)) == 3
        finally:
            run.send_signal(how)
        assert "Traceback" not in run.stderr.read()
    assert run.returncode != 0
    eventually(lambda: not processes_of(keep))


def test_the_nodes_of_a_large_fleet_share_processes_and_keep_their_own_logs(tmp_path):
    names = [f"n{n}" for n in range(20)]
    nodes = "".join(f'{{name = "{name}"}}, ' for name in names)
    links = "".join(f'{{between = ["{n}", "depot"], contacts = [[0, 90]]}}, ' for n in names)
    sends = "".join(f'{{from = "{name}", size = 9000, deadline = 90}}, ' for name in names)
    (tmp_path / "s.toml").write_text(
        f'node = [{nodes}{{name = "depot", gateway = true}}]\nlink = [{links}]\nsend = [{sends}]'
    )
    summary = json.loads(
        succeed("emulate", tmp_path / "s.toml", "--json", "--keep", tmp_path / "run")
    )
    assert all(item["identical"] and item["receipt"] for item in summary["items"])
    assert (tmp_path / "run/hosts.log").read_text() == ""
    for name in names:
        log = (tmp_path / "run/nodes" / name / "log.txt").read_text()
        assert f"{name} (device" in log and log.count("): delivered") == 1
    assert not processes_of(tmp_path / "run")
