"""Network namespaces, and the veth pairs between them.

A namespace has no name. It lasts only while a process is in it, and the one that holds it open
ends with its maker, so not even SIGKILL leaves anything behind. The host's network is not touched.
"""

import os
import shutil
import subprocess
import sys

from agent.base.errors import PackmuleError

_TOOLS = dict.fromkeys(("unshare", "nsenter"), "util-linux")
_TOOLS |= {"ip": "iproute2", "tc": "iproute2", "nft": "nftables"}
_SEARCH_PATH = os.environ.get("PATH", "") + ":/usr/sbin:/sbin"
_QUEUE = "50ms"
_BURST_S = 0.004  # a timer tick, on most kernels
_MIN_BURST_BYTES = 3200


def require_namespaces() -> None:
    if sys.platform != "linux" or os.geteuid() != 0:
        raise PackmuleError("network namespaces need root on Linux: use sudo, or drop --netns")
    missing = {_TOOLS[tool] for tool in _TOOLS if not shutil.which(tool, path=_SEARCH_PATH)}
    if missing:
        packages = ", ".join(sorted(missing))
        raise PackmuleError(f"network namespaces need more tools: install {packages}")


class Namespace:
    """A network namespace, which starts with nothing but loopback and lasts until `close`."""

    def __init__(self) -> None:
        # mDNS joins a group on each interface, and by default a socket may join only 20.
        script = "echo 1024 > /proc/sys/net/ipv4/igmp_max_memberships; echo ready; exec cat"
        self._holder = subprocess.Popen(
            ["unshare", "--net", "sh", "-c", script],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            start_new_session=True,
        )
        said = ""
        for line in self._holder.stdout or ():
            if line == "ready\n":
                break
            said = line.strip()
        else:
            self.close()
            raise PackmuleError(f"cannot make a network namespace: {said}")
        self.pid = self._holder.pid
        self.enter = ("nsenter", f"--net=/proc/{self.pid}/ns/net")  # goes before a command
        self.run("ip link set lo up")

    def run(self, command: str, script: str = "") -> str:
        done = subprocess.run(
            [*self.enter, *command.split()],
            input=script,
            capture_output=True,
            text=True,
            env={"PATH": _SEARCH_PATH},
            start_new_session=True,  # Ctrl-C is for the caller to handle
        )
        if done.returncode:
            cause = done.stderr.strip().partition("\n")[0]
            raise PackmuleError(f"`{command}` failed in a network namespace: {cause}")
        return done.stdout

    def close(self) -> None:
        self._holder.communicate()


class Wire:
    """A veth pair, with one name at both ends. Its link state starts down."""

    def __init__(self, name: str, one: Namespace, other: Namespace, subnet: str = "") -> None:
        """`subnet` is three octets. Without it, the ends get only IPv6 link-local addresses."""
        self.name, self.ends = name, (one, other)
        one.run(f"ip link add {name} type veth peer name {name} netns {other.pid}")
        for number, end in enumerate(self.ends if subnet else (), 1):
            end.run(f"ip address add {subnet}.{number}/24 dev {name}")

    def set_state(self, up: bool) -> None:
        """Set the link up or down. The kernel reports the change to both ends."""
        for end in self.ends:
            end.run(f"ip link set {self.name} {'up' if up else 'down'}")

    def set_rate(self, bits_per_s: float) -> None:
        """Limit the rate in each direction, headers included."""
        burst_bytes = max(int(bits_per_s / 8 * _BURST_S), _MIN_BURST_BYTES)
        shape = f"rate {max(int(bits_per_s), 8)}bit burst {burst_bytes} latency {_QUEUE}"
        for end in self.ends:
            end.run(f"tc qdisc replace dev {self.name} root tbf {shape}")

    def set_loss(self, percent: int, match: str = "") -> None:
        """Drop this share of the packets, or of those that match, and tell nobody.

        They are dropped as they come in, since a sender is told of a drop on the way out.
        """
        chain = f"netdev packmule {self.name}"
        some = f"numgen random mod 100 < {percent}" if percent < 100 else ""
        script = (
            "add table netdev packmule\n"
            f'add chain {chain} {{ type filter hook ingress device "{self.name}" priority 0; }}\n'
            f"flush chain {chain}\n"
            + (f"add rule {chain} {match} {some} drop\n" if percent else "")
        )
        for end in self.ends:
            end.run("nft -f -", script)

    def sent(self) -> tuple[int, int]:
        """Bytes and packets so far, in both directions together, lost ones included."""
        size_bytes = packets = 0
        for end in self.ends:
            with open(f"/proc/{end.pid}/net/dev") as table:
                (row,) = (line for line in table if line.partition(":")[0].strip() == self.name)
            counts = row.partition(":")[2].split()
            size_bytes, packets = size_bytes + int(counts[8]), packets + int(counts[9])
        return size_bytes, packets
