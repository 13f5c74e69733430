"""Setting up the fleet's Wi-Fi link under NetworkManager, for `install.sh`.

It only writes files, so it also works on an image that is not running.
"""

import configparser
import contextlib
import getpass
import re
import shutil
import subprocess
import sys
from importlib import resources
from pathlib import Path

from agent.base.errors import PackmuleError, failing_as
from agent.host import disk
from agent.setup.radio import CHANNEL, NETWORK

PROFILE = Path(f"etc/NetworkManager/system-connections/{NETWORK}.nmconnection")
_WANTED = Path("etc/systemd/system/multi-user.target.wants")
# The service that a kind of link needs beside NetworkManager.
SERVICES = {"client": _WANTED / "packmule-rejoin.service", "ap": _WANTED / "packmule-dhcp.service"}
UNBLOCK = "set the country with `raspi-config`, or run `nmcli radio wifi on`"
_EARLIER_SCRIPT = "usr/local/libexec/packmule-rejoin"
_PI_DRIVER = "brcmfmac"
_CHANNEL = f"wifi.band bg wifi.channel {CHANNEL}"
# Cards that are cloned from one image would share an address that was made from the machine's id.
_COMMON = (
    "connection.autoconnect-retries 0 connection.autoconnect-priority 100 connection.metered no "
    "wifi.powersave disable wifi.cloned-mac-address permanent "
    "ipv6.method link-local ipv6.addr-gen-mode eui64"
)
# With protected management frames, some Pis cannot be an access point, and others cannot be joined.
_NO_PMF = "wifi-sec.pmf disable"
_NO_WPS = "wifi-sec.wps-method disabled"  # or each join begins with an offer to pair by button
_WPA = f"wifi-sec.key-mgmt wpa-psk wifi-sec.proto rsn wifi-sec.pairwise ccmp {_NO_PMF} {_NO_WPS}"
# The method `shared` would let whoever joins use the host's other networks, such as its SIM.
_OWN_ADDRESS = "ipv4.method manual ipv4.addresses 10.42.0.1/24"
_KINDS = {
    "client": f"mode infrastructure {_WPA} ipv4.method disabled",
    "ap": f"mode ap {_CHANNEL} wifi.ap-isolation false {_WPA} {_OWN_ADDRESS}",
    "adhoc": f"mode adhoc {_CHANNEL} wifi.bssid 02:70:61:63:6b:01 ipv4.method disabled",
    "mesh": f"mode mesh {_CHANNEL} ipv4.method disabled",
}
_STAND_IN = "stand-in-password"  # the real one would show in `ps`


def parse(text: str) -> tuple[str, str]:
    """The kind of link, and the interface."""
    kind, colon, interface = text.partition(":")
    if kind not in _KINDS:
        raise PackmuleError(f"there is no kind of link {kind!r}: choose from {', '.join(_KINDS)}")
    if colon and not re.fullmatch(r"\w[\w-]{0,14}", interface, re.ASCII):
        raise PackmuleError(f"{interface!r} is not an interface's name: write it like {kind}:wlan1")
    return kind, interface or "wlan0"


def kind_of(mode: str) -> str:
    """The kind of link that a profile with this mode makes."""
    return "client" if mode in ("", "infrastructure") else mode


def is_a_pis_own(interface: str, root: Path) -> bool:
    return (root / "sys/class/net" / interface / "device/driver").resolve().name == _PI_DRIVER


def unsuitable(kind: str, interface: str, root: Path) -> str:
    """Why this adapter cannot make such a link, as far as its driver tells."""
    if not is_a_pis_own(interface, root):
        return ""
    return {
        "adhoc": f"{interface} is a Pi's own chip, which ignores the fixed BSSID of an ad-hoc cell",
        "mesh": f"{interface} is a Pi's own chip, which has no 802.11s",
    }.get(kind, "")


def blocked(interface: str, root: Path) -> str:
    """Why the adapter is switched off, if it is."""
    radio = root / "sys/class/net" / interface / "phy80211"
    switches = [*radio.glob("rfkill*/soft"), *radio.glob("rfkill*/hard")]
    saved = root / "var/lib/NetworkManager/NetworkManager.state"
    with contextlib.suppress(OSError):
        is_off = any(switch.read_text().strip() == "1" for switch in switches)
        if is_off or "WirelessEnabled=false" in saved.read_text():
            return f"{interface} is switched off, as a Pi's is until its Wi-Fi country is set"
    return ""


def write_profile(kind: str, interface: str, password: str, root: Path) -> None:
    if cause := unsuitable(kind, interface, root):
        raise PackmuleError(f"{cause}: use ap and client, or a USB adapter, as in {kind}:wlan1")
    words = f"type wifi con-name {NETWORK} ifname {interface} ssid {NETWORK} {_KINDS[kind]}"
    if _WPA in words:
        if not re.fullmatch(r"[ -~]{8,63}", password):
            raise PackmuleError("a Wi-Fi password has 8 to 63 ASCII characters")
        words += f" wifi-sec.psk {_STAND_IN}"
    escaped = password.replace("\\", "\\\\").replace(" ", "\\s")
    _write(root / PROFILE, _nmcli(f"add {words} {_COMMON}").replace(_STAND_IN, escaped), 0o600)


def renew(root: Path) -> None:
    """Write all that the profile's link needs, and mend what an earlier release put in the profile.

    The owner's own changes to the profile stay, such as another channel.
    """
    profile = configparser.ConfigParser(interpolation=None, strict=False)
    with failing_as(f"cannot read {root / PROFILE}"):
        text = (root / PROFILE).read_text()
    try:
        profile.read_string(text)
        uuid, interface = (profile["connection"][key] for key in ("uuid", "interface-name"))
    except (configparser.Error, KeyError) as error:
        raise PackmuleError(f"{root / PROFILE} names no interface: give --link again") from error
    kind, _ = parse(f"{kind_of(profile.get('wifi', 'mode', fallback=''))}:{interface}")
    changes = []
    is_wpa2 = profile.get("wifi-security", "key-mgmt", fallback="") == "wpa-psk"
    if is_wpa2 and not profile.has_option("wifi-security", "pmf"):
        changes.append(_NO_PMF)
    if is_wpa2 and not profile.has_option("wifi-security", "wps-method"):
        changes.append(_NO_WPS)
    if profile.get("ipv4", "method", fallback="") == "shared":
        changes.append(_OWN_ADDRESS)
    if changes:
        _write(root / PROFILE, _nmcli(f"modify {' '.join(changes)}", text), 0o600)
    _write_host_settings(interface, root)
    (root / _EARLIER_SCRIPT).unlink(missing_ok=True)
    for its_kind, wanted in SERVICES.items():
        unit = root / wanted.parents[1] / wanted.name
        if its_kind != kind:
            (root / wanted).unlink(missing_ok=True)
            unit.unlink(missing_ok=True)
            continue
        template = resources.files("agent.setup.radio") / unit.name.removeprefix("packmule-")
        _write(unit, template.read_text().format(interface=interface, uuid=uuid), 0o644)
        if not (root / wanted).is_symlink():
            (root / wanted).parent.mkdir(exist_ok=True)
            (root / wanted).symlink_to(f"../{unit.name}")


def _write_host_settings(interface: str, root: Path) -> None:
    # An address is of no use until duplicate address detection ends, seconds into the contact.
    kernel = f"net.ipv6.conf.{interface}.accept_dad = 0\nnet.ipv4.conf.{interface}.forwarding = 0\n"
    _write(root / "etc/sysctl.d/90-packmule-link.conf", kernel, 0o644)
    # To change from a random address to its own, the adapter would be taken down before each join.
    manager = (
        f"[device-{NETWORK}]\nmatch-device=interface-name:{interface}\n"
        "wifi.scan-rand-mac-address=no\n"
    )
    _write(root / "etc/NetworkManager/conf.d/90-packmule-link.conf", manager, 0o644)


def _nmcli(words: str, profile: str = "") -> str:
    """Have nmcli make or change the text of a profile."""
    if not shutil.which("nmcli"):
        raise PackmuleError("--link needs NetworkManager: install network-manager")
    command = ["nmcli", "--offline", "connection", *words.split()]
    done = subprocess.run(command, input=profile, capture_output=True, text=True)
    if done.returncode:
        said = done.stderr.strip().partition("\n")[0]
        raise PackmuleError(f"--link needs NetworkManager 1.40 or later; nmcli said: {said}")
    return done.stdout


def _write(path: Path, text: str, mode: int) -> None:
    with failing_as(f"cannot write {path}"):
        path.parent.mkdir(parents=True, exist_ok=True)
        disk.write_over(path, text, mode=mode)


def _ask_password() -> str:
    if sys.stdin.isatty():
        return getpass.getpass("The fleet's Wi-Fi password: ")
    return sys.stdin.readline().rstrip("\r\n")


def main(link: str = "") -> None:
    """With a link, write its profile. With none, renew the link that is set up."""
    try:
        if not link:
            renew(Path("/"))
            return
        kind, interface = parse(link)
        write_profile(kind, interface, _ask_password() if _WPA in _KINDS[kind] else "", Path("/"))
        if cause := blocked(interface, Path("/")):
            print(f"The link cannot work yet: {cause}. To mend that, {UNBLOCK}.")
    except PackmuleError as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main(*sys.argv[1:])
