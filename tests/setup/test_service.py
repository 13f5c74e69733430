"""The units and their installation. tests/system/installer.py runs them under a real systemd."""

import os
import plistlib
import re
import socket
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement

from agent.config import config_file
from agent.host.state_folder import StateFolder
from agent.members import enrolment
from agent.setup.doctor.findings import CheckContext
from agent.setup.service import systemd
from agent.setup.service.launchd import Launchd, local_network
from tests.daemons import fail, succeed
from tests.rig import need

PROJECT = Path(__file__).parents[2]


def analyze(*arguments):
    done = subprocess.run([need("systemd-analyze"), *arguments], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout


@pytest.mark.parametrize("name", ["packmule-agent", "packmule-gateway", "user/packmule-agent"])
def test_a_unit_is_clean_hardened_and_waits_for_no_network(name):
    unit = PROJECT / f"systemd/{name}.service"
    assert analyze("verify", unit) == ""
    assert not re.search(r"^(After|Wants|Requires)=", unit.read_text(), re.MULTILINE)
    if "user" not in name:
        rating = re.search(r"exposure level .*: (\S+)", analyze("security", "--offline=true", unit))
        assert float(rating[1]) <= 2.5


def test_folders_that_the_settings_name_are_opened_in_the_sandbox(tmp_path):
    folder, unit = StateFolder(tmp_path), tmp_path / "packmule-gateway.service"
    folder.config.write_text('inbox = \'/home/a/50% "in"\'\nhook = "/usr/bin/true"\noutbox = "out"')
    folder.config.chmod(0o644)
    unit.write_text(text := systemd.system_unit(folder, "gateway"))
    assert re.findall(r"Bind.*", text) == ['BindPaths="-/home/a/50%% \\"in\\""']
    assert "ProtectHome=tmpfs" in text
    assert analyze("verify", unit) == ""


def test_the_sandbox_opens_to_sticks_a_client_certificate_and_a_beeper(tmp_path):
    """Field case 68."""
    folder, unit = StateFolder(tmp_path), tmp_path / "packmule-gateway.service"
    folder.config.write_text(
        'carry = ["/media"]\ncarry_done = ["/usr/bin/true"]\n'
        'mqtt_cert_file = "/root/edge.pem"\nmqtt_key_file = "/root/edge.key"'
    )
    folder.config.chmod(0o644)
    unit.write_text(text := systemd.system_unit(folder, "gateway"))
    assert sorted(re.findall(r"Bind.*", text)) == [
        "BindPaths=-/media",
        "BindReadOnlyPaths=-/root/edge.key",
        "BindReadOnlyPaths=-/root/edge.pem",
    ]
    assert "PrivateDevices" not in text and "DeviceAllow=char-gpiochip" in text
    assert analyze("verify", unit) == ""


@pytest.mark.parametrize("role", ["gateway", "device"])
def test_a_daemon_tells_systemd_that_it_is_ready_alive_and_stopping(daemons, role):
    daemon = daemons.gateway if role == "gateway" else daemons.device("bus")
    address = f"@packmule-test-{os.getpid()}" if role == "gateway" else str(daemons.root / "notify")
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd_end:
        systemd_end.bind(address.replace("@", "\0"))
        systemd_end.settimeout(60)
        daemon.launch(
            environment=os.environ | {"NOTIFY_SOCKET": address, "WATCHDOG_USEC": "400000"}
        )
        assert systemd_end.recv(100) == b"READY=1"
        assert daemon.ask("status")["items"] == [], "ready means that commands work"
        assert [systemd_end.recv(100) for _ in range(3)] == [b"WATCHDOG=1"] * 3
        daemon.process.terminate()
        assert (
            next(m for m in iter(lambda: systemd_end.recv(100), 0) if b"DOG" not in m)
            == b"STOPPING=1"
        )


def test_a_users_service_is_installed_replaced_and_removed(daemons, tmp_path):
    home = {"env": os.environ | {"XDG_CONFIG_HOME": str(tmp_path), "XDG_RUNTIME_DIR": ""}}
    units, odd = tmp_path / "systemd/user", StateFolder(tmp_path / "my $HOME 100%")
    enrolment.init(odd, "gateway")
    for _ in range(2):
        succeed("service", "install", "--user", "--state", odd.path, **home)
    unit = units / "default.target.wants/packmule-gateway.service"
    assert f'-m agent gateway --state "{tmp_path}/my $$HOME 100%%"\n' in unit.read_text()
    assert analyze("verify", units / unit.name) == ""
    succeed("service", "install", "--user", *daemons.device("bus").state, **home)
    assert [path.name for path in units.rglob("*.service")] == ["packmule-agent.service"] * 2
    assert "data is kept" in succeed("service", "uninstall", "--user", **home)
    assert list(units.rglob("*.service")) == []
    assert "No service" in succeed("service", "uninstall", "--user", **home)
    assert "holds no node" in fail("service", "install", "--user", "--state", units, **home)


def test_on_a_mac_it_is_a_launchd_agent(daemons, tmp_path, monkeypatch):
    """launchctl is a stand-in here, which only records how it is called."""
    (launchctl := tmp_path / "launchctl").write_text(f'#!/bin/sh\necho "$1" >>{tmp_path}/calls')
    launchctl.chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setattr(os, "geteuid", lambda: 501)
    folder, path = daemons.gateway.folder, tmp_path / "Library/LaunchAgents/packmule.gateway.plist"
    assert "Local Network" in list(Launchd().install(folder, "gateway"))[-1]
    job = plistlib.loads(path.read_bytes())
    assert (job["Label"], job["ProgramArguments"][0]) == ("packmule.gateway", sys.executable)
    assert job["ProgramArguments"][-3:] == ["gateway", "--state", str(folder.path)]
    list(Launchd().uninstall("agent", "gateway"))
    assert not path.exists()
    assert (tmp_path / "calls").read_text().split() == ["bootout", "bootstrap", "bootout"]


@pytest.mark.parametrize(("heard_s", "warned"), [((), True), ((9000,), True), ((9000, 5), False)])
def test_doctor_suspects_macos_until_a_launchd_agent_hears_a_peer(
    tmp_path, monkeypatch, heard_s, warned
):
    monkeypatch.setenv("HOME", str(tmp_path))
    folder, peers = StateFolder(tmp_path / "node"), [{"last_heard_s": each} for each in heard_s]
    patient = CheckContext(folder, status={"role": "device"}, peers=peers)
    (path := Launchd().path("agent")).parent.mkdir(parents=True)
    assert list(local_network(patient)) == []
    path.write_text(Launchd().render(StateFolder(tmp_path / "another"), "agent"))
    assert list(local_network(patient)) == []
    path.write_text(Launchd().render(folder, "agent"))
    os.utime(path, (0, path.stat().st_mtime - 60))
    assert ["Local Network" in found.cure for found in local_network(patient)] == [True] * warned


def test_an_intel_mac_is_given_a_cryptography_that_has_wheels_for_it():
    project = tomllib.loads((PROJECT / "pyproject.toml").read_text())["project"]
    wanted = [Requirement(each) for each in project["dependencies"] if "cryptography" in each]

    def allowed(machine):
        host = {"sys_platform": "darwin", "platform_machine": machine}
        active = [each for each in wanted if not each.marker or each.marker.evaluate(host)]
        return [v for v in ("48.0.1", "49.0.0") if all(v in each.specifier for each in active)]

    assert (allowed("x86_64"), allowed("arm64")) == (["48.0.1"], ["48.0.1", "49.0.0"])


@pytest.mark.parametrize("role", ["agent", "gateway"])
def test_every_line_of_an_example_configuration_is_valid_once_uncommented(role, tmp_path):
    text = (PROJECT / f"deploy/{role}.toml").read_text()
    (tmp_path / "all.toml").write_text(re.sub(r"(?m)^# (\w+ = )", r"\1", text))
    assert config_file.load(tmp_path / "all.toml", required=True).http.port == 7448
