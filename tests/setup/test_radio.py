"""`install.sh --link` and its checks. `nmcli` is a stand-in, which answers as 1.42 does."""

import os
import subprocess

import pytest

from agent.base.errors import PackmuleError
from agent.setup.doctor import radio_checks
from agent.setup.doctor.findings import CheckContext
from agent.setup.radio import wifi

PROFILE = wifi.PROFILES / "packmule.nmconnection"


@pytest.fixture
def program(tmp_path, monkeypatch):
    (folder := tmp_path / "bin").mkdir()
    monkeypatch.setenv("PATH", f"{folder}:{os.environ['PATH']}")

    def write(name, script):
        (folder / name).write_text(f"#!/bin/sh\ncd {folder}\n{script}\n")
        (folder / name).chmod(0o755)
        return folder

    write("nmcli", 'echo "$@" | tee arguments')
    return write


def fit_pi_chip(root):
    (device := root / "sys/class/net/wlan0/device").mkdir(parents=True)
    (device / "driver").symlink_to(root / "sys/bus/sdio/drivers/brcmfmac")


def findings(program, root, mode="infrastructure", retries="0", powersave="disable"):
    profile = f"printf '%s\\n' packmule wlan0 {retries} packmule {mode} {powersave}"
    listing = "echo a:loopback; echo b:802-11-wireless"
    program("nmcli", f'case "$*" in *"uuid b") {profile} ;; *) {listing} ;; esac')
    return [
        f"{each.level}: {each.finding}" for each in radio_checks.links(CheckContext(None), root)
    ]


def test_a_client_gets_its_profile_and_service_and_loses_the_service_as_an_access_point(
    program, tmp_path
):
    wifi.set_up("client", "wlan1", " pass\\word", tmp_path)
    assert (tmp_path / PROFILE).read_text().endswith("psk \\spass\\\\word\n")
    assert (tmp_path / PROFILE).stat().st_mode & 0o777 == 0o600
    assert "pass\\word" not in (tmp_path / "bin/arguments").read_text()
    assert "packmule-rejoin wlan1\n" in (tmp_path / wifi.REJOIN_UNIT).read_text()
    assert "wlan1.accept_dad = 0" in (tmp_path / "etc/sysctl.d/90-packmule-link.conf").read_text()
    wifi.set_up("ap", "wlan1", "password", tmp_path)
    assert "mode ap" in (tmp_path / PROFILE).read_text()
    assert list(tmp_path.rglob("packmule-rejoin*")) == []


@pytest.mark.parametrize(
    ("link", "password", "cause"),
    [
        ("wifi", "", "choose from client, ap"),
        ("ap:", "password", "not an interface's name"),
        ("ap:a b", "password", "not an interface's name"),
        ("client", "short", "8 to 63"),
        ("adhoc", "", "ignores the fixed BSSID"),
        ("mesh", "", "no 802.11s"),
    ],
)
def test_a_link_that_cannot_work_is_refused(program, tmp_path, link, password, cause):
    fit_pi_chip(tmp_path)
    with pytest.raises(PackmuleError, match=cause):
        wifi.set_up(*wifi.parse(link), password, tmp_path)
    assert not (tmp_path / "etc").exists()


def test_doctor_names_each_fault_of_a_link_until_it_is_set_up(program, tmp_path):
    (check := tmp_path / "proc/sys/net/ipv6/conf/wlan0/accept_dad").parent.mkdir(parents=True)
    check.write_text("1\n")
    found = findings(program, tmp_path, retries="-1", powersave="default")
    for finding, words in zip(found, ("120 s", "stops trying", "doze", "duplicate"), strict=True):
        assert finding.startswith("warning") and words in finding
    check.write_text("0\n")
    wifi.set_up("client", "wlan0", "password", tmp_path)
    assert findings(program, tmp_path) == ["ok: packmule is set up for short contacts, as client"]
    for ports, words in (("5353", "drops DHCP"), ("{ 53, 67, 5353 }", "ok")):
        program("nft", f"""echo 'iifname != "wlan0" accept'; echo 'udp dport {ports} accept'""")
        assert words in findings(program, tmp_path, "ap")[0]
    fit_pi_chip(tmp_path)
    assert "ignores the fixed BSSID" in findings(program, tmp_path, "adhoc")[0]


@pytest.mark.parametrize(
    ("state", "in_range", "joins"),
    [
        ("30 (disconnected)", "packmule", 2),
        ("30 (disconnected)", "packmule-2", 0),
        ("60 (connecting (need authentication))", "packmule", 1),
        ("100 (connected)", "packmule", 0),
    ],
)
def test_a_client_that_is_cut_off_joins_when_the_network_is_in_range(
    program, tmp_path, state, in_range, joins
):
    wifi.set_up("client", "wlan0", "password", tmp_path)
    answers = f"*STATE*) echo '{state}' ;; *'--rescan yes') echo home; echo {in_range} ;;"
    program("nmcli", f'echo "$@" >>arguments; case "$*" in {answers} esac')
    folder = program("sleep", "mkdir slept")  # which fails the second time, and ends the loop
    subprocess.run([tmp_path / "usr/local/libexec/packmule-rejoin", "wlan0"], timeout=60)
    assert (folder / "arguments").read_text().count("connection up id packmule") == joins
