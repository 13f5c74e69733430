"""`install.sh --link` and its checks. `nmcli` is a stand-in, which answers as 1.42 does."""

import os

import pytest

from agent.base.errors import PackmuleError
from agent.setup.doctor import radio_checks
from agent.setup.doctor.findings import CheckContext
from agent.setup.radio import wifi

PROFILE = wifi.PROFILE
# It gives the words that it was called with, in a profile that has what `renew` reads.
NMCLI = r"""echo "$@" >>arguments
if [ "$3" = modify ]; then cat; echo "changed=$*"; exit; fi
case "$*" in *"mode ap"*) mode=ap ;; esac
printf '[connection]\nuuid=1\ninterface-name=%s\n[wifi]\nmode=%s\nwords=%s\n' "$9" "$mode" "$*"
"""


@pytest.fixture
def program(tmp_path, monkeypatch):
    (folder := tmp_path / "bin").mkdir()
    monkeypatch.setenv("PATH", f"{folder}:{os.environ['PATH']}")

    def write(name, script):
        (folder / name).write_text(f"#!/bin/sh\ncd {folder}\n{script}\n")
        (folder / name).chmod(0o755)
        return folder

    write("nmcli", NMCLI)
    return write


def fit_pi_chip(root):
    (device := root / "sys/class/net/wlan0/device").mkdir(parents=True)
    (device / "driver").symlink_to(root / "sys/bus/sdio/drivers/brcmfmac")


def set_up(kind, interface, password, root):
    wifi.write_profile(kind, interface, password, root)
    wifi.renew(root)


def findings(
    program, root, mode="infrastructure", retries="0", powersave="disable", more="manual 1"
):
    profile = f"printf '%s\\n' packmule wlan0 {retries} packmule {mode} {powersave} {more}"
    listing = "echo a:loopback; echo b:802-11-wireless"
    program("nmcli", f'case "$*" in *"uuid b") {profile} ;; *) {listing} ;; esac')
    return [
        f"{each.level}: {each.finding}" for each in radio_checks.links(CheckContext(None), root)
    ]


def test_a_client_gets_its_profile_and_service_and_loses_the_service_as_an_access_point(
    program, tmp_path
):
    set_up("client", "wlan1", " pass\\word", tmp_path)
    assert "psk \\spass\\\\word " in (tmp_path / PROFILE).read_text()
    assert (tmp_path / PROFILE).stat().st_mode & 0o777 == 0o600
    assert "pass\\word" not in (tmp_path / "bin/arguments").read_text()
    assert "rejoin wlan1 1\n" in (tmp_path / wifi.SERVICES["client"]).read_text()
    assert "wlan1.accept_dad = 0" in (tmp_path / "etc/sysctl.d/90-packmule-link.conf").read_text()
    set_up("ap", "wlan1", "password", tmp_path)
    assert "mode ap" in (tmp_path / PROFILE).read_text()
    assert list(tmp_path.rglob("packmule-rejoin*")) == []
    assert "--interface=wlan1" in (tmp_path / wifi.SERVICES["ap"]).read_text()


def test_an_earlier_releases_access_point_is_mended_and_keeps_its_owners_changes(program, tmp_path):
    """Field cases 63 and 64."""
    (path := tmp_path / PROFILE).parent.mkdir(parents=True)
    path.write_text(
        "[connection]\nuuid=1\ninterface-name=wlan0\n[wifi]\nmode=ap\nchannel=11\n"
        "[wifi-security]\nkey-mgmt=wpa-psk\n[ipv4]\nmethod=shared\n"
    )
    wifi.renew(tmp_path)
    for words in ("channel=11", "wifi-sec.pmf disable", "ipv4.method manual"):
        assert words in path.read_text()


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
        set_up(*wifi.parse(link), password, tmp_path)
    assert not (tmp_path / "etc").exists()


def test_doctor_names_each_fault_of_a_link_until_it_is_set_up(program, tmp_path):
    (check := tmp_path / "proc/sys/net/ipv6/conf/wlan0/accept_dad").parent.mkdir(parents=True)
    check.write_text("1\n")
    found = findings(program, tmp_path, retries="-1", powersave="default")
    for finding, words in zip(found, ("120 s", "stops trying", "doze", "duplicate"), strict=True):
        assert finding.startswith("warning") and words in finding
    check.write_text("0\n")
    program("nmcli", NMCLI)
    set_up("client", "wlan0", "password", tmp_path)
    assert findings(program, tmp_path) == ["ok: packmule is set up for short contacts, as client"]
    for ports, words in (("5353", "drops DHCP"), ("{ 53, 67, 5353 }", "ok")):
        program("nft", f"""echo 'iifname != "wlan0" accept'; echo 'udp dport {ports} accept'""")
        assert words in findings(program, tmp_path, "ap")[0]
    fit_pi_chip(tmp_path)
    assert "ignores the fixed BSSID" in findings(program, tmp_path, "adhoc")[0]


def test_doctor_names_an_access_point_that_is_open_or_may_not_start(program, tmp_path):
    """Field cases 63 and 64."""
    fit_pi_chip(tmp_path)
    shared, protected = findings(program, tmp_path, "ap", more="shared 0")
    assert "other networks" in shared and "protected management frames" in protected


def test_doctor_names_a_radio_that_is_switched_off(program, tmp_path):
    """Field case 66."""
    (switch := tmp_path / "sys/class/net/wlan0/phy80211/rfkill0/soft").parent.mkdir(parents=True)
    switch.write_text("1\n")
    (finding,) = findings(program, tmp_path, "ap")
    assert finding.startswith("failure") and "Wi-Fi country" in finding
