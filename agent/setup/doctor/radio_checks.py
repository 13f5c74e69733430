"""The checks of `packmule doctor` on what keeps a Wi-Fi link from working, or makes it unsafe."""

import re
import shutil
import subprocess
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from agent.setup.doctor.findings import FAILURE, OK, WARNING, CheckContext, Finding
from agent.setup.radio import NETWORK, wifi

_PATIENCE_S = 10
_NEVER = "0"  # NetworkManager's number of retries for "never give up"
_FIELDS = (
    "connection.id,connection.interface-name,connection.autoconnect-retries,802-11-wireless.ssid,"
    "802-11-wireless.mode,802-11-wireless.powersave,ipv4.method,802-11-wireless-security.pmf"
)
_ANDROID = "an Android phone reaches it only with mobile data off"


class _Profile(NamedTuple):
    """What nmcli says of a Wi-Fi profile, in the order of `_FIELDS`."""

    name: str
    interface: str
    retries: str
    ssid: str
    mode: str
    powersave: str
    ipv4_method: str
    pmf: str = ""  # an open network has no such line


def links(context: CheckContext, root: Path = Path("/")) -> Iterator[Finding]:
    """Check the saved Wi-Fi profiles that are the fleet's, by their name or their interface."""
    for line in _ask("UUID,TYPE", "connection", "show"):
        uuid, _, kind = line.partition(":")
        if kind != "802-11-wireless":
            continue
        values = _ask(_FIELDS, "connection", "show", "uuid", uuid)
        if len(values) not in (len(_Profile._fields) - 1, len(_Profile._fields)):
            continue
        profile = _Profile(*values)
        is_listed = profile.interface in context.settings.interfaces
        if is_listed or NETWORK in (profile.name, profile.ssid):
            kind, interface = wifi.kind_of(profile.mode), profile.interface or "wlan0"
            faults = [*_blocks(interface, root), *_faults(kind, interface, profile, root)]
            if kind == "ap":
                faults += _faults_of_access_point(interface, profile, root)
            sound = f"{profile.name} is set up for short contacts, as {kind}"
            if kind == "ap" and context.settings.carrier_page:
                sound += f"; {_ANDROID}"
            yield from faults or [Finding(OK, sound)]


def _blocks(interface: str, root: Path) -> Iterator[Finding]:
    if cause := wifi.blocked(interface, root):
        yield Finding(FAILURE, cause, wifi.UNBLOCK)


def _faults(kind: str, interface: str, profile: _Profile, root: Path) -> Iterator[Finding]:
    def fault(what: str) -> Finding:
        return _cured_by_installer(what, kind, interface)

    if cause := wifi.unsuitable(kind, interface, root):
        yield Finding(WARNING, cause, "use an access point, or a USB adapter")
    if kind == "client" and not (root / wifi.SERVICES[kind]).exists():
        yield fault(f"{interface} scans only every 120 s, and gives up after a failed handshake")
    if profile.retries.partition(" ")[0] != _NEVER:
        yield fault(f"{interface} stops trying for minutes after a few failures")
    if kind == "client" and not _is_disabled(profile.powersave, "2"):
        yield fault(f"{interface} may doze, and hear discovery late")
    settings = root / "proc/sys/net/ipv6/conf"
    if any(_is_on(settings / each / "accept_dad") for each in (interface, "all")):
        yield fault(f"on {interface}, duplicate address detection delays IPv6 meetings by seconds")


def _faults_of_access_point(interface: str, profile: _Profile, root: Path) -> Iterator[Finding]:
    def fault(what: str) -> Finding:
        return _cured_by_installer(what, "ap", interface)

    forwards = _is_on(root / "proc/sys/net/ipv4/conf" / interface / "forwarding")
    if profile.ipv4_method == "shared" or forwards:
        yield fault(f"whoever joins {interface} can reach this host's other networks, and its SIM")
    if profile.pmf and not _is_disabled(profile.pmf, "1") and wifi.is_a_pis_own(interface, root):
        yield fault(f"with protected management frames, {interface} may not start or be joined")
    rules = "\n".join(_run("nft", "list", "table", "inet", "packmule"))  # which takes root
    if f'"{interface}"' in rules and not re.search(r"udp dport.*\b67\b", rules):
        cure = "let UDP 67 in, in the nftables table `packmule`"
        yield Finding(WARNING, f"the firewall drops DHCP on {interface}, so no phone joins", cure)


def _cured_by_installer(what: str, kind: str, interface: str) -> Finding:
    return Finding(WARNING, what, f"run `install.sh --link {kind}:{interface}`")


def _is_disabled(value: str, number: str) -> bool:
    """Some versions of nmcli give a setting's name, and some its number."""
    return "disable" in value or value == number


def _is_on(setting: Path) -> bool:
    return setting.exists() and int(setting.read_text()) > 0


def _ask(fields: str, *words: str) -> list[str]:
    return _run("nmcli", "--get-values", fields, *words)


def _run(*words: str) -> list[str]:
    """Run a program and return the lines that it prints; none if it is missing or fails."""
    if not shutil.which(words[0]):
        return []
    command = ["env", "LC_ALL=C", *words]
    try:
        done = subprocess.run(command, capture_output=True, errors="replace", timeout=_PATIENCE_S)
    except subprocess.TimeoutExpired:
        return []
    return [] if done.returncode else done.stdout.splitlines()
