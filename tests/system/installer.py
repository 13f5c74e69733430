"""The installer in a fresh Debian, then its services under systemd: `make install-test`.

Needs root, debootstrap and systemd-container. Nothing inside the new root has a network.
"""

import contextlib
import json
import os
import platform
import shlex
import shutil
import signal
import subprocess
import tempfile
import zipfile
from pathlib import Path

from agent.api.client import ask
from agent.host.state_folder import StateFolder
from tests.daemons import eventually

PROJECT = Path(__file__).parents[2]
ENVIRONMENT = {"PATH": "/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin", "LANG": "C.UTF-8"}
BUNDLE = f"/root/packmule-{platform.machine()}"
PATIENCE_S = 300


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, f"{command}\n{done.stdout}{done.stderr}"
    return done.stdout


def debootstrap(root, packages, *options, release="bookworm"):
    """Debian, from this host's own mirror."""
    mirrors = run("apt-get", "indextargets", "--format", "$(REPO_URI)").split()
    mirror = next(each for each in mirrors if "security" not in each)
    options = "--variant=minbase", f"--include={packages}", *options
    run("debootstrap", *options, release, root, mirror)


def make_root(root):
    """With the packages of a minimal Raspberry Pi OS that matter."""
    debootstrap(root, "python3,systemd,dbus,libpam-systemd,iproute2,network-manager,dnsmasq-base")
    put_bundle(root)


def put_bundle(root):
    """Unpacks a bundle of this checkout at BUNDLE."""
    version = run("chroot", root, "python3", "-V").split()[1].rpartition(".")[0]
    out = os.environ | {"DIST": str(root / "root")}
    run(PROJECT / "deploy/bundle.sh", platform.machine(), version, env=out)
    run("chroot", root, "tar", "-C", "/root", "-xf", f"{BUNDLE}.tar.gz")


class Host:
    def __init__(self, root):
        self.root, self.enter = root, ("unshare", "--net", "chroot", root)

    def sh(self, script, user="root"):
        if user != "root":
            script = f"su - {user} -c {shlex.quote(script)}"
        return run(*self.enter, "sh", "-ec", script, env=ENVIRONMENT)

    def succeeds(self, script, user="root"):
        with contextlib.suppress(AssertionError):
            return self.sh(script, user) is not None

    def states(self, user):
        items = json.loads(self.sh("packmule status --json", user))["items"]
        return {item["name"]: item["state"] for item in items}

    @contextlib.contextmanager
    def beside(self, other, role):
        """The unit's command as its user, on another host's loopback. Only one systemd can boot."""
        unit = (self.root / f"etc/systemd/system/packmule-{role}.service").read_text()
        command = shlex.split(unit.partition("ExecStart=")[2].partition("\n")[0])
        enter = (
            "nsenter",
            f"--net=/proc/{other.pid}/ns/net",
            "chroot",
            "--userspec=packmule:packmule",
        )
        with subprocess.Popen([*enter, self.root, *command], env=ENVIRONMENT) as daemon:
            try:
                yield
            finally:
                daemon.terminate()

    @contextlib.contextmanager
    def booted(self):
        command = ["systemd-nspawn", "--boot", "--register=no", "--keep-unit", "--private-network"]
        command += ["--link-journal=no", "--resolv-conf=off", "--console=passive", "-D", self.root]
        unbooted = self.enter
        with subprocess.Popen(
            command, stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL
        ) as nspawn:
            try:
                self.pid = eventually(lambda: _init_of(nspawn))
                self.enter = ("nsenter", "--all", "--root", "--wd", "--target", str(self.pid))
                eventually(lambda: self.succeeds("systemctl is-active multi-user.target"))
                yield self
            except BaseException:
                if nspawn.poll() is None:
                    print(self.sh("journalctl --no-pager -n 40 -t packmule"))
                raise
            finally:
                nspawn.terminate()
                self.enter = unbooted


def _init_of(nspawn):
    assert nspawn.poll() is None, "systemd-nspawn cannot run here"
    with contextlib.suppress(OSError):
        for pid in Path(f"/proc/{nspawn.pid}/task/{nspawn.pid}/children").read_text().split():
            if Path(f"/proc/{pid}/comm").read_text() == "systemd\n":
                return int(pid)
    return None


def install(gateway, device):
    for _ in range(2):
        gateway.sh(f"{BUNDLE}/install.sh --gateway")
    gateway.sh("packmule invite sensor --out /root/sensor.invite")
    (gateway.root / "root/sensor.invite").rename(device.root / "root/sensor.invite")
    device.sh("useradd -m ann; useradd -m stranger")
    for _ in range(2):
        print(device.sh(f"{BUNDLE}/install.sh /root/sensor.invite --user ann"))
    assert not device.succeeds(f"{BUNDLE}/install.sh --gateway")
    assert not device.succeeds(f"{BUNDLE}/install.sh /etc/passwd")
    assert device.sh("ls /opt/packmule").split() == ["b", "current", "lock"]


def use_the_device(gateway, device):
    with device.booted():
        eventually(lambda: device.succeeds("systemctl is-active packmule-agent"))
        print("An ordinary user sends a file that only they can read.")
        device.sh("umask 077; head -c 3000000 /dev/urandom >own; packmule send own", "ann")
        assert not device.succeeds("packmule status", "stranger")
        assert not device.succeeds("cat /var/lib/packmule/identity.pem", "ann")

        print("The outbox waits for another user's writer.")
        device.sh(
            "cd /var/lib/packmule/outbox; mkdir a; { echo 1; sleep 8; echo 2; } >a/slow", "ann"
        )
        eventually(lambda: "a/slow" in device.states("ann"))

        print("An upgrade keeps the queue and the settings.")
        device.sh(f"echo 'quota = \"1GB\"' >>/var/lib/packmule/config.toml; {BUNDLE}/install.sh")
        assert device.states("ann") == {"own": "queued", "a/slow": "queued"}
        assert "of 1.0 GB" in device.sh("packmule status", "ann")

        print("An upgrade that does not start is undone.")
        slot, folder = device.sh("readlink /opt/packmule/current"), "packmule-agent.service.d"
        device.sh(
            f"cd /etc/systemd/system; mkdir {folder}; printf '[Service]\\nExecStartPre="
            f"test /opt/packmule/current -ef /opt/packmule/{slot.strip()}' >{folder}/picky.conf"
        )
        assert "the old one is back" in device.sh(f"! {BUNDLE}/install.sh 2>&1")
        device.sh(f"systemctl is-active packmule-agent; rm -r /etc/systemd/system/{folder}")
        assert device.sh("readlink /opt/packmule/current") == slot

        print("systemd restarts a daemon that is killed, or that hangs.")
        device.sh(
            "cd /etc/systemd/system; mkdir packmule-agent.service.d; "
            "printf '[Service]\\nWatchdogSec=3\\nTimeoutAbortSec=1\\nRestartSec=1' "
            ">packmule-agent.service.d/quick.conf; "
            "systemctl daemon-reload; systemctl restart packmule-agent; sleep 7"
        )
        restarts = "systemctl show --value -p NRestarts packmule-agent"
        for count, name in enumerate(("KILL", "STOP")):
            assert int(device.sh(restarts)) == count
            device.sh(f"systemctl kill -s {name} packmule-agent")
            eventually(lambda count=count: int(device.sh(restarts)) > count)
            eventually(lambda: device.succeeds("systemctl is-active packmule-agent"))

        with gateway.beside(device, "gateway"):
            print("The gateway is found by mDNS.")
            eventually(lambda: set(device.states("ann").values()) == {"delivered"})
            inbox = gateway.root / "var/lib/packmule/inbox/sensor"
            assert (inbox / "own").read_bytes() == (device.root / "home/ann/own").read_bytes()
            assert [path.read_text() for path in (inbox / "a").iterdir()] == ["1\n2\n"]
            examine(device, "agent", "ann")

            print("A laptop's user unit delivers too.")
            gateway.sh("packmule invite laptop --out /root/laptop.invite")
            (gateway.root / "root/laptop.invite").rename(device.root / "home/stranger/invite")
            device.sh("chown stranger /home/stranger/invite; loginctl enable-linger stranger")
            own = "export XDG_RUNTIME_DIR=/run/user/$(id -u); "
            eventually(
                lambda: device.succeeds(own + "systemctl --user is-system-running", "stranger")
            )
            steps = "join invite", "service install", "send .profile --wait", "service uninstall"
            print(device.sh(own + " && ".join(f"packmule {step}" for step in steps), "stranger"))

        device.sh("packmule send /etc/hostname --name last; packmule service uninstall")
        assert not device.succeeds("systemctl is-active packmule-agent")
    device.sh("packmule service install")


def use_the_gateway(gateway, device):
    print("The gateway's unit reaches an inbox in a home folder, and runs a hook.")
    with (gateway.root / "var/lib/packmule/config.toml").open("a") as config:
        config.write(
            'inbox = "/home/bob/my inbox"\nhook = ["cp", "{path}", "/var/lib/packmule/hooked"]'
        )
    gateway.sh("useradd -m bob; packmule service install")
    with gateway.booted(), device.beside(gateway, "agent"):
        eventually((gateway.root / "var/lib/packmule/hooked").exists)
        assert (gateway.root / "home/bob/my inbox/sensor/last").exists()
        get = "import urllib.request as u; print(u.urlopen('http://127.0.0.1:7448/').read())"
        assert "<title>Packmule" in gateway.sh(f'python3 -c "{get}"')
        examine(gateway, "gateway", "root")


def change_the_link(device):
    """A container has no radio, so the profile is only loaded. `make lab` puts it to work."""

    def install_with(options):
        device.sh(f"echo 'open sesame' | {BUNDLE}/install.sh {options}")
        fields = "802-11-wireless.mode,802-11-wireless-security.psk"
        return device.sh(f"nmcli -s -g {fields} connection show packmule").splitlines()

    with device.booted():
        print("The installer sets up a link, and sticks.")
        assert install_with("--link client --sticks") == ["infrastructure", "open sesame"]
        device.sh("systemctl is-active packmule-rejoin; ls /etc/udev/rules.d/*packmule-stick*")
        units = "packmule-rejoin.service packmule-stick@sda1.service"
        assert device.sh(f"systemd-analyze verify {units} 2>&1") == ""

        print("Another link takes its place, and sticks are turned off.")
        assert install_with("--link ap:wlan1 --no-sticks") == ["ap", "open sesame"]
        assert not device.succeeds("systemctl is-active packmule-rejoin")
        assert device.sh("find /etc -name 'packmule-rejoin*' -o -name '*packmule-stick*'") == ""


def spoil(root):
    """A bundle whose daemon brings the store to a newer format, and then fails."""
    fault = """
def run_device(folder, config):
    import sqlite3
    sqlite3.connect(folder.index).execute("PRAGMA user_version = 200")
    raise PackmuleError("this release is spoilt")
"""
    with tempfile.TemporaryDirectory(dir="/var/tmp") as scratch:
        copy = shutil.copytree(root / BUNDLE[1:], Path(scratch, Path(BUNDLE).name))
        with zipfile.ZipFile(wheel := next(copy.glob("wheels/packmule-*"))) as sound:
            files = {name: sound.read(name) for name in sound.namelist()}
        files["agent/daemon/run.py"] += fault.encode()
        with zipfile.ZipFile(wheel, "w") as spoilt:
            for name, content in files.items():
                spoilt.writestr(name, content)
        run("tar", "-C", scratch, "-czf", root / "root/packmule-spoilt.tar.gz", copy.name)


def use_an_image(gateway, image):
    def put_on_the_card(name):
        gateway.sh(f"packmule invite {name} --out /root/{name}.invite")
        (gateway.root / f"root/{name}.invite").rename(card / f"{name}.invite")

    def runs_as(name):
        eventually(lambda: image.succeeds("packmule status"))
        assert name in (card / "packmule.txt").read_text()
        assert json.loads(image.sh("packmule status --json"))["node"] == name
        assert os.listdir(card) == ["packmule.txt"]

    def results():
        files = (path for path in top.glob("upgrades/*") if "." not in path.name)
        return sorted(path.read_text() for path in files)

    print("An image with no identity joins from its boot partition.")
    (card := image.root / "boot/firmware").mkdir(parents=True)
    top, inbox = image.root / "opt/packmule", image.root / "var/lib/packmule/inbox"
    print(image.sh(f"{BUNDLE}/install.sh --remote-upgrades"))
    put_on_the_card("first")
    with image.booted():
        runs_as("first")
        image.sh("packmule send /etc/passwd --name queued")

    print("As a clone it takes another name, and delivers what was queued.")
    put_on_the_card("second")
    with image.booted(), gateway.beside(image, "gateway"):
        runs_as("second")
        eventually((gateway.root / "home/bob/my inbox/first/queued").exists)

        print("A bundle is sent down, and the power is cut while it is on trial.")
        gateway.sh(f"packmule send {BUNDLE}.tar.gz --to second")
        eventually(lambda: os.readlink(top / "current") == "b", PATIENCE_S)
        os.kill(image.pid, signal.SIGKILL)
    assert (top / "fallback").exists()

    print("The next boot goes back, and then installs it.")
    with image.booted(), gateway.beside(image, "gateway"):
        eventually(lambda: os.readlink(top / "current") == "a")
        assert eventually(results, PATIENCE_S)[0].startswith("installed: packmule"), results()
        eventually(lambda: not list(inbox.glob("*/*.gz")))
        assert sorted(os.listdir(top)) == ["b", "current", "lock", "upgrades"]

        print("A release that changes the store and then fails is undone, and the gateway is told.")
        spoil(gateway.root)
        gateway.sh("packmule send /root/packmule-spoilt.tar.gz --to second")
        eventually(lambda: results()[1:], PATIENCE_S)
        assert "the old one is back" in results()[0] and "is spoilt" in results()[0], results()
        assert os.readlink(top / "current") == "b"
        image.sh("packmule send /etc/passwd --name after --wait")
        collector = StateFolder(gateway.root / "var/lib/packmule")
        eventually(lambda: "the old one is back" in str(ask(collector, "fleet")), PATIENCE_S)
        assert image.sh("cd /etc/systemd/system; systemd-analyze verify packmule-* 2>&1") == ""

        image.sh("packmule service uninstall")
        assert image.sh("find /etc/systemd -name 'packmule*'") == ""


def examine(host, role, user):
    print(host.sh("packmule doctor", user))
    assert host.sh(f"systemd-analyze verify packmule-{role}.service 2>&1") == ""
    print(host.sh(f"systemd-analyze security --threshold=25 packmule-{role}").splitlines()[-1])
    assert "Traceback" not in host.sh(f"journalctl -u packmule-{role}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory(dir="/var/tmp") as scratch:
        hosts = Host(Path(scratch, "gateway")), Host(Path(scratch, "device"))
        make_root(hosts[0].root)
        image = Host(Path(scratch, "image"))
        for copy in (hosts[1], image):
            run("cp", "-a", hosts[0].root, copy.root)
        install(*hosts)
        use_the_device(*hosts)
        use_the_gateway(*hosts)
        change_the_link(hosts[1])
        use_an_image(hosts[0], image)
    print("All passed.")
