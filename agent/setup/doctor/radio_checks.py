"""The checks of `packmule doctor` on what makes a Wi-Fi link miss short contacts."""

import re
import shutil
import subprocess
from collections.abc import Iterator
from pathlib import Path

from agent.setup.doctor.findings import OK, WARNING, CheckContext, Finding
from agent.setup.radio import wifi

_PATIENCE_S = 10
_NEVER = "0"  # NetworkManager's number of retries for "never give up"


def links(context: CheckContext, root: Path = Path("/")) -> Iterator[Finding]:
    """Check the saved Wi-Fi profiles that are the fleet's, by their name or their interface."""
    for line in _ask("UUID,TYPE", "connection", "show"):
        uuid, _, kind = line.partition(":")
        if kind != "802-11-wireless":
            continue
        fields = (
            "connection.id,connection.interface-name,connection.autoconnect-retries,"
            "802-11-wireless.ssid,802-11-wireless.mode,802-11-wireless.powersave"
        )
        if len(values := _ask(fields, "connection", "show", "uuid", uuid)) != 6:
            continue
        name, interface, retries, ssid, mode, powersave = values
        if "packmule" in (name, ssid) or interface in context.settings.interfaces:
            mode = "client" if mode in ("", "infrastructure") else mode
            faults = [*_faults(mode, interface or "wlan0", retries, powersave, root)]
            yield from faults or [Finding(OK, f"{name} is set up for short contacts, as {mode}")]


def _faults(
    kind: str, interface: str, retries: str, powersave: str, root: Path
) -> Iterator[Finding]:
    def fault(what: str) -> Finding:
        return Finding(WARNING, what, f"run `install.sh --link {kind}:{interface}`")

    if cause := wifi.unsuitable(kind, interface, root):
        yield Finding(WARNING, cause, "use an access point, or a USB adapter")
    if kind == "client" and not (root / wifi.REJOIN_UNIT).exists():
        yield fault(f"{interface} scans only every 120 s, and gives up after a failed handshake")
    if retries.partition(" ")[0] != _NEVER:
        yield fault(f"{interface} stops trying for minutes after a few failures")
    if kind == "client" and "disable" not in powersave and powersave != "2":
        yield fault(f"{interface} may doze, and hear discovery late")
    if kind == "ap":
        rules = "\n".join(_run("nft", "list", "table", "inet", "packmule"))  # which takes root
        if f'"{interface}"' in rules and not re.search(r"udp dport.*\b67\b", rules):
            cure = "let UDP 67 and 53 in, in the nftables table `packmule`"
            yield Finding(
                WARNING, f"the firewall drops DHCP on {interface}, so no phone joins", cure
            )
    settings = root / "proc/sys/net/ipv6/conf"
    checks = [settings / each / "accept_dad" for each in (interface, "all")]
    if any(path.exists() and int(path.read_text()) > 0 for path in checks):
        yield fault(f"on {interface}, duplicate address detection delays IPv6 meetings by seconds")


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
