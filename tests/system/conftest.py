import os
import shutil
import subprocess

import pytest


class Namespaces:
    """Hosts that have nothing but the veth pairs that a test gives them."""

    def __init__(self):
        self._made = []

    def add(self, label):
        name = f"packmule-{os.getpid()}-{label}"
        subprocess.run(["ip", "netns", "add", name], check=True, capture_output=True)
        self._made.append(name)
        self.ip(name, "link set lo up")
        return name

    def ip(self, host, command):
        subprocess.run(["ip", "-n", host, *command.split()], check=True)

    def wire(self, name, one, other, subnet=None):
        """A link that is down. Without a subnet it gets only IPv6 link-local addresses."""
        self.ip(one, f"link add {name} type veth peer name {name} netns {other}")
        for number, host in enumerate((one, other), 1):
            if subnet:
                self.ip(host, f"addr add {subnet}.{number}/24 dev {name}")

    def set(self, name, state, *hosts):
        for host in hosts:
            self.ip(host, f"link set {name} {state}")

    def close(self):
        for name in self._made:
            subprocess.run(["ip", "netns", "delete", name], check=True)


@pytest.fixture
def namespaces():
    made = Namespaces()
    try:
        if os.geteuid() != 0 or not shutil.which("ip"):
            raise PermissionError
        made.add("probe")
    except (PermissionError, subprocess.CalledProcessError):
        lacking = "needs root and iproute2 on Linux, to make network namespaces"
        if os.environ.get("PACKMULE_REQUIRE_NAMESPACES"):
            pytest.fail(lacking)
        pytest.skip(lacking)
    yield made
    made.close()
