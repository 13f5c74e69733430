"""The command line, as users meet it."""

import json
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from agent.api.client import ControlConnection
from agent.base.errors import PackmuleError
from agent.cli.app import build_app
from tests.daemons import (
    LOOPBACK_ONLY,
    PACKMULE,
    Daemon,
    Daemons,
    eventually,
    fail,
    interruptible,
    packmule,
    succeed,
)
from tests.world import content

COMMANDS = [each.name or each.callback.__name__ for each in build_app().registered_commands]


@pytest.fixture
def linked(daemons):
    return daemons.device("bus").start("--peer", daemons.gateway.start().address)


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_has_help_with_an_example(command):
    assert f"Example: packmule {command}" in succeed(command, "--help")


def test_from_nothing_to_a_receipt_by_way_of_a_relay(tmp_path):
    succeed("init", "--state", "G", cwd=tmp_path)
    for name in ("sensor", "bus"):
        succeed("invite", name, "--state", "G", "--out", "invite-" + name, cwd=tmp_path)
        succeed("join", "invite-" + name, cwd=tmp_path, env=os.environ | {"PACKMULE_STATE": name})
    gateway = Daemon(tmp_path / "G", ("gateway", "--inbox", str(tmp_path / "inbox")))
    bus, sensor = (Daemon(tmp_path / name, ("agent",)) for name in ("bus", "sensor"))
    (tmp_path / "survey.zip").write_bytes(data := content(3_000_000))
    try:
        sensor.start("--peer", bus.start("--peer", gateway.start().address).address)
        said = succeed("send", tmp_path / "survey.zip", "--deadline", "6h", "--wait", *sensor.state)
        assert "Delivered survey.zip (on time, brought by bus)" in said
        assert (tmp_path / "inbox/sensor/survey.zip").read_bytes() == data

        (item,) = sensor.json("status")["items"]
        assert (item["name"], item["size"], item["state"]) == ("survey.zip", len(data), "delivered")
        assert re.search(r"sensor/survey.zip +3.0 MB +delivered", succeed("status", *gateway.state))
        peers = [(p["name"], p["connected"], p["contacts"]) for p in bus.json("peers")["peers"]]
        assert peers == [("gateway", True, 1), ("sensor", True, 1)]
        assert re.search(r"gateway +now +1 ", succeed("peers", *bus.state))
        eventually(lambda: bus.json("status")["carried_bytes"] == 0)
        for daemon in (sensor, bus, gateway):
            assert daemon.stop() == 0
            assert daemon.log.endswith("stopped\n")
            assert not daemon.folder.socket.exists()
    finally:
        for daemon in (sensor, bus, gateway):
            daemon.kill()


def test_awkward_files_all_arrive(daemons, linked, tmp_path):
    files = {
        "empty": b"",
        "relevé d'été 2.txt": b"accents",
        "one/same.txt": b"first",
        "two/same.txt": b"second",
        os.fsdecode(b"latin-\xe9"): b"old",
        "trip/day 1/a.jpg": b"nested",
    }
    for name, data in files.items():
        (tmp_path / "out" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "out" / name).write_bytes(data)
    (tmp_path / "out/trip/loop").symlink_to("..")
    sent = linked.json("send", *list(files)[:-1], "trip", "--wait", cwd=tmp_path / "out")
    assert [item["state"] for item in sent["items"]] == ["delivered"] * 6
    linked.json("send", "-", "--name", "../../piped", "--wait", input="from a pipe")

    folder = daemons.inbox / "bus"
    found = {str(p.relative_to(folder)): p.read_bytes() for p in folder.rglob("*") if p.is_file()}
    assert {found.pop("same.txt"), found.pop("same (2).txt")} == {b"first", b"second"}
    assert found == {
        "empty": b"",
        "relevé d'été 2.txt": b"accents",
        "latin-%E9": b"old",
        "trip/day 1/a.jpg": b"nested",
        "piped": b"from a pipe",
    }


def test_a_name_stays_text_on_the_terminal_and_in_the_log(daemons, linked):
    name = "[red]x[/nope] :smile: \x1b[2J\nforged"
    said = succeed("send", "-", "--name", name, "--wait", *linked.state, input="x")
    for text in (said, succeed("status", *linked.state), linked.log):
        assert "[red]x[/nope] :smile: \\x1b[2J\\nforged" in text
    assert "\x1b" not in daemons.gateway.log


def test_cancel_retry_and_a_missed_deadline(daemons):
    device = daemons.device("bus").start()
    error = fail("send", "-", "--deadline", "0.2s", "--wait", *device.state, input="x", lines=2)
    assert "stdin has no receipt by its deadline" in error
    (item,) = device.json("status")["items"]
    assert item["state"] == "late"
    assert device.json("retry", item["id"][:8], "--deadline", "1h")["state"] == "queued"
    assert "Cancelled" in succeed("cancel", item["id"], *device.state)
    assert device.states() == ["cancelled"]
    assert "no item has the id 'nope'" in fail("cancel", "nope", *device.state)


def test_retry_takes_several_items_and_does_what_it_can(daemons):
    device = daemons.device("bus").start()
    ids = [device.send(name, b"x")["id"] for name in ("a", "b")]
    assert device.json("retry", "a")["id"] == device.json("explain", "a")["id"] == ids[0]
    assert succeed("retry", "a", ids[0], ids[1][:8], *device.state).count("Queued") == 2
    result = packmule("retry", "nope", "b", "never", "--deadline", "1h", "--json", *device.state)
    assert (result.returncode, len(result.stderr.splitlines())) == (1, 1)
    assert "'nope'" in result.stderr
    assert "1 more" in result.stderr
    retried = json.loads(result.stdout)
    assert [(i["name"], round(i["remaining_s"], -2)) for i in retried["items"]] == [("b", 3600)]
    assert [each["item"] for each in retried["refused"]] == ["nope", "never"]
    for words in ((), ("a", "--late")):
        assert "either ids or --late" in fail("retry", *words, *device.state)
    assert "Cancelled" in succeed("cancel", "b", *device.state)


def test_retry_takes_all_late_items(daemons):
    device = daemons.device("bus").start()
    assert succeed("retry", "--late", *device.state) == "No item is late.\n"
    assert device.json("retry", "--late") == {"items": [], "refused": []}
    late = [device.send(f"{n}.csv", b"x", 0.01)["id"] for n in range(70)]
    device.send("in time", b"x")
    eventually(lambda: device.states().count("late") == len(late))
    assert [i["id"] for i in device.json("retry", "--late", "--deadline", "1h")["items"]] == late
    assert set(device.states()) == {"queued"}


def test_mistakes_get_one_clear_line_and_queue_nothing(daemons, tmp_path):
    device = daemons.device("bus")
    (good := tmp_path / "good").write_bytes(content(50_000))
    for command in (["status"], ["peers"], ["send", good]):
        assert "daemon is not running: start it with `packmule agent" in fail(
            *command, *device.state
        )
    device.folder.config.write_text("qouta = 10000\n")
    error = fail("agent", *device.state, *LOOPBACK_ONLY)
    assert "config.toml: unknown key 'qouta'; did you mean 'quota'?" in error

    device.folder.config.write_text("quota = 10000\n")
    device.start()
    error = fail("agent", *device.state, *LOOPBACK_ONLY)
    assert f"another daemon (process {device.process.pid}) is already running" in error
    assert "missing: No such file" in fail(
        "send", "-", tmp_path / "missing", *device.state, input=""
    )
    assert "'6 parsecs' is not a duration" in fail("send", good, "--deadline", "6 parsecs")
    assert "more than 0" in fail("send", good, "--deadline", "0", *device.state)
    assert "the quota leaves 10.0 kB" in fail("send", good, *device.state)
    assert "the quota leaves" in fail("send", "-", *device.state, input="x" * 5_000_000)
    assert "holds no node" in fail("status", "--state", tmp_path / "nowhere")
    assert "No such option: --dedline" in fail("send", good, "--dedline", "1h")
    assert "run `packmule gateway`" in fail("agent", *daemons.gateway.state, *LOOPBACK_ONLY)
    assert "not a gateway" in fail("gateway", *device.state, *LOOPBACK_ONLY)
    other = daemons.device("van")
    error = fail("agent", *other.state, "--no-discovery", "--listen", device.address)
    assert "Address already in use" in error
    assert device.states() == []

    device.process.send_signal(signal.SIGKILL)
    device.process.wait()
    assert "daemon is not running" in fail("status", *device.state)


def test_a_deep_state_folder_works(tmp_path):
    with Daemons(tmp_path / ("deep" * 30)) as deep:
        assert deep.device("bus").start().json("status")["node"] == "bus"


@pytest.mark.skipif(os.geteuid() != 0, reason="needs root, to act as other users")
def test_only_the_owner_and_the_group_can_use_the_control_socket():
    def allowed(folder, gid):
        os.setegid(gid)
        os.seteuid(54321)
        try:
            with ControlConnection(folder) as client:
                return bool(client.request("status"))
        except PackmuleError as error:
            assert "no permission" in str(error)
            return False
        finally:
            os.seteuid(0)
            os.setegid(0)

    with tempfile.TemporaryDirectory() as root, Daemons(Path(root)) as daemons:
        device = daemons.device("bus").start()
        for path in (root, device.folder.path):
            os.chmod(path, 0o755)  # so that the socket's own mode decides
        shutil.chown(device.folder.socket, group=54322)
        assert [allowed(device.folder, gid) for gid in (54322, 54323)] == [True, False]


def test_a_client_that_stalls_does_not_hold_up_a_stop(daemons):
    device = daemons.device("bus").start()
    with socket.socket(socket.AF_UNIX) as raw, device.folder.socket_address() as address:
        raw.connect(address)
        raw.sendall(b'{"command": "send", "name": "x"}\n')
        assert raw.recv(10) == b"{}\n"
        assert device.stop() == 0


@pytest.mark.parametrize(("model", "error"), [("exact", 0.002), ("paper", 0.03)])
def test_estimate(model, error):
    arguments = ["--hop", "0.02:3.5:2.5", "--size", "20", "--deadline", "400", "--model", model]
    plain = json.loads(succeed("estimate", *arguments, "--json"))["probability"]
    assert plain == pytest.approx(0.763, abs=error)
    arguments = ["--hop", "72/h:3.5:2.5MB", "--size", "20MB", "--deadline", "6m40s"]
    assert f"{plain:.4f}" in succeed("estimate", *arguments, "--model", model)


@pytest.mark.parametrize("hop", ["1:2", "0:2:3", "1:-2:3", "1:nan:3", "1:2:0", "x:2:3"])
def test_a_bad_hop_is_named(hop):
    assert f"--hop {hop}: " in fail("estimate", "--hop", hop, "--size", "1", "--deadline", "1")


def imported_by(*arguments):
    command = [sys.executable, "-X", "importtime", *PACKMULE[1:], *arguments]
    report = subprocess.run(command, capture_output=True, text=True).stderr
    return {line.rpartition("|")[2].strip() for line in report.splitlines()}


def test_clients_import_nothing_heavy_and_the_daemon_no_scipy(tmp_path):
    assert "typer" not in imported_by("status", "--json", "--state", tmp_path)
    client = imported_by("peers", "--state", tmp_path)
    assert "typer" in client
    assert not client & {"numpy", "scipy", "zeroconf", "cryptography", "asyncio"}
    daemon = imported_by("agent", "--state", tmp_path)
    assert "numpy" in daemon and not daemon & {"scipy", "typer"}


def test_send_waits_for_a_daemon_that_is_slow_to_start(daemons):
    device, file = daemons.device("sensor"), daemons.root / "file"
    file.write_text("reading")
    with device.folder.announced():
        sending = interruptible("send", file, *device.state)
        with pytest.raises(subprocess.TimeoutExpired):
            sending.wait(4.5)
        device.start()
    assert sending.wait(60) == 0
    assert device.states() == ["queued"]
