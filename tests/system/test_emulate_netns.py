import json
import signal
from pathlib import Path

import pytest

from tests.daemons import eventually, fail, interruptible, succeed
from tests.rig import need

SCENARIO = """
duration = 120
warmup = 60
rate = "4Mbit"
node = [{name = "depot", gateway = true}, {name = "bus"}, {name = "hut"}]
link = [
    {between = ["hut", "bus"], contacts = [[0, 4]], every = 8},
    {between = ["bus", "depot"], contacts = [[4, 8]], every = 8},
]
send = [{from = "hut", size = "600kB", deadline = "1h"}]
"""


@pytest.fixture
def scenario(tmp_path):
    (tmp_path / "s.toml").write_text(SCENARIO)
    return tmp_path / "s.toml"


@pytest.fixture
def namespaces(rig):
    need("tc", "nft")  # `--netns` asks for both
    rig.host()


def namespaces_below(process):
    found = set()
    for children in Path(f"/proc/{process.pid}/task").glob("*/children"):
        found |= {namespace_of(Path("/proc", pid)) for pid in children.read_text().split()}
    return found - {None, namespace_of(Path("/proc/self"))}


def namespace_of(process):
    try:
        return (process / "ns/net").readlink()
    except OSError:
        return None


@pytest.mark.parametrize("cut", ["nftables", pytest.param("link", marks=pytest.mark.soak)])
def test_a_file_is_ferried_over_links_that_come_and_go(namespaces, scenario, cut):
    summary = json.loads(succeed("emulate", scenario, "--netns", "--cut", cut, "--json"))
    (item,) = summary["items"]
    assert (item["identical"], item["receipt"], list(item["carriers"])) == (True, True, ["bus"])
    assert item["delay_s"] > 4
    assert 1_200_000 < summary["link_bytes"] < summary["duration_s"] * 600_000


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGKILL])
def test_no_namespace_is_left_behind(namespaces, scenario, tmp_path, how):
    with interruptible("emulate", scenario, "--netns", "--keep", tmp_path / "run") as run:
        try:
            assert any("hut meets bus" in line for line in run.stdout)
            made = namespaces_below(run)
        finally:
            run.send_signal(how)
        assert "Traceback" not in run.stderr.read()
    assert len(made) == 3
    eventually(lambda: not made & set(map(namespace_of, Path("/proc").glob("[0-9]*"))))


def test_a_way_to_cut_needs_namespaces(scenario):
    assert "--cut goes with --netns" in fail("emulate", scenario, "--cut", "link")
