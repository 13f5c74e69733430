"""Setting up the fleet's Wi-Fi link under NetworkManager, for `install.sh --link`.

It only writes files, so it also works on an image that is not running.
"""

import getpass
import re
import shutil
import subprocess
import sys
from importlib import resources
from pathlib import Path

from agent.base.errors import PackmuleError, failing_as

PROFILES = Path("etc/NetworkManager/system-connections")
REJOIN_UNIT = Path("etc/systemd/system/multi-user.target.wants/packmule-rejoin.service")
_NAME = "packmule"  # the name of the network, and of its profile
_PI_DRIVER = "brcmfmac"
_CHANNEL = "wifi.band bg wifi.channel 6"
# Cards that are cloned from one image would share an address that was made from the machine's id.
_COMMON = (
    "connection.autoconnect-retries 0 connection.autoconnect-priority 100 connection.metered no "
    "wifi.powersave disable wifi.cloned-mac-address permanent "
    "ipv6.method link-local ipv6.addr-gen-mode eui64"
)
_WPA = "wifi-sec.key-mgmt wpa-psk wifi-sec.proto rsn wifi-sec.pairwise ccmp"
_KINDS = {
    "client": f"mode infrastructure {_WPA} ipv4.method disabled",
    "ap": f"mode ap {_CHANNEL} wifi.ap-isolation false {_WPA} ipv4.method shared",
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


def unsuitable(kind: str, interface: str, root: Path) -> str:
    """Why this adapter cannot make such a link, as far as its driver tells."""
    if (root / "sys/class/net" / interface / "device/driver").resolve().name != _PI_DRIVER:
        return ""
    return {
        "adhoc": f"{interface} is a Pi's own chip, which ignores the fixed BSSID of an ad-hoc cell",
        "mesh": f"{interface} is a Pi's own chip, which has no 802.11s",
    }.get(kind, "")


def set_up(kind: str, interface: str, password: str, root: Path) -> None:
    if cause := unsuitable(kind, interface, root):
        raise PackmuleError(f"{cause}: use ap and client, or a USB adapter, as in {kind}:wlan1")
    _write(root / PROFILES / f"{_NAME}.nmconnection", _profile(kind, interface, password), 0o600)
    # An address is of no use until duplicate address detection ends, seconds into the contact.
    no_check = f"net.ipv6.conf.{interface}.accept_dad = 0\n"
    _write(root / "etc/sysctl.d/90-packmule-link.conf", no_check, 0o644)
    wanted, script = root / REJOIN_UNIT, root / "usr/local/libexec/packmule-rejoin"
    unit = wanted.parents[1] / wanted.name
    for path in (wanted, unit, script):
        path.unlink(missing_ok=True)
    if kind == "client":
        here = resources.files("agent.setup.radio")
        _write(script, (here / "rejoin.sh").read_text(), 0o755)
        _write(unit, (here / "rejoin.service").read_text().replace("wlan0", interface), 0o644)
        wanted.parent.mkdir(exist_ok=True)
        wanted.symlink_to(f"../{unit.name}")


def _profile(kind: str, interface: str, password: str) -> str:
    if not shutil.which("nmcli"):
        raise PackmuleError("--link needs NetworkManager: install network-manager")
    words = f"type wifi con-name {_NAME} ifname {interface} ssid {_NAME} {_KINDS[kind]} {_COMMON}"
    if _WPA in words:
        if not re.fullmatch(r"[ -~]{8,63}", password):
            raise PackmuleError("a Wi-Fi password has 8 to 63 ASCII characters")
        words += f" wifi-sec.psk {_STAND_IN}"
    command = ["nmcli", "--offline", "connection", "add", *words.split()]
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        said = done.stderr.strip().partition("\n")[0]
        raise PackmuleError(f"--link needs NetworkManager 1.40 or later; nmcli said: {said}")
    return done.stdout.replace(_STAND_IN, password.replace("\\", "\\\\").replace(" ", "\\s"))


def _write(path: Path, text: str, mode: int) -> None:
    with failing_as(f"cannot write {path}"):
        path.parent.mkdir(parents=True, exist_ok=True)
        new = path.with_name(f".{path.name}.new")
        new.touch(0o600)
        new.chmod(mode)
        new.write_text(text)
        new.replace(path)


def _ask_password() -> str:
    if sys.stdin.isatty():
        return getpass.getpass("The fleet's Wi-Fi password: ")
    return sys.stdin.readline().rstrip("\r\n")


def main(link: str, root: str = "/") -> None:
    try:
        kind, interface = parse(link)
        set_up(kind, interface, _ask_password() if _WPA in _KINDS[kind] else "", Path(root))
    except PackmuleError as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main(*sys.argv[1:])
