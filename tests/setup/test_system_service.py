"""What root does for the system's service, whose user can change all that is in its folder.

The real command runs in a mount namespace, where /etc, /var/lib and the like are empty stand-ins.
"""

import os
import re
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

from tests.rig import need, need_mounts

STATE = "/var/lib/packmule"
CONFIG = f"{STATE}/config.toml"
UNIT = "/etc/systemd/system/packmule-gateway.service"
# The program is shown at a place where the service may read it. Only then is the rest hidden.
SETUP = """
mount -t tmpfs -o mode=755 none /run
mkdir /run/python /run/packages /run/project /run/etc
mount --bind -o ro "$1" /run/python
mount --bind -o ro "$2" /run/packages
mount --bind -o ro "$3" /run/project
cp -a /etc/ld.so.cache /etc/alternatives /run/etc
mount --bind /run/etc /etc
for top in /var/lib /srv /mnt /media /home; do mount -t tmpfs -o mode=755 none $top; done
printf '%s\\n' root:x:0:0::/:/ packmule:x:900:900::/:/ bob:x:1000:1000::/:/ >/etc/passwd
printf '%s\\n' root:x:0: packmule:x:900: bob:x:1000: >/etc/group
install -d -o bob -m 700 /home/bob
touch /home/bob/.profile
echo ready
exec cat
"""
ENVIRONMENT = {
    "PATH": "/usr/sbin:/usr/bin:/sbin:/bin",
    "PYTHONPATH": "/run/project:/run/packages",
    "LD_LIBRARY_PATH": "/run/python/lib",
}
PACKMULE = f"/run/python/bin/python3.{sys.version_info.minor} -P -m agent"


class Host:
    def __init__(self, pid):
        self._enter = need("nsenter"), f"--mount=/proc/{pid}/ns/mnt"

    def sh(self, script, uid=0, **options):
        command = [*self._enter, f"--setuid={uid}", f"--setgid={uid}", "sh", "-ec", script]
        done = subprocess.run(
            command, capture_output=True, text=True, env=ENVIRONMENT, umask=0o022, **options
        )
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    def install(self, settings=None, prefix=""):
        """Root writes the settings, if there are any."""
        if settings is not None:
            self.sh(f"cat >{CONFIG}", input=settings)
        return self.sh(f"{prefix} {PACKMULE} service install --state {STATE}")

    def as_the_service(self, script, **options):
        self.sh(f"cd {STATE}; {script}", 900, **options)

    def service_writes(self, settings):
        self.as_the_service("cat >new; mv -f new config.toml", input=settings)

    def stat(self, path):
        return self.sh(f"stat -c '%U:%G %a' '{path}' 2>/dev/null || true").strip()

    def openings(self):
        return re.findall(r"(?m)^(?:Bind.*|ProtectHome=tmpfs)", self.sh(f"cat {UNIT}"))


@pytest.fixture
def host():
    need_mounts()
    places = sys.base_prefix, sysconfig.get_path("purelib"), Path(__file__).parents[2]
    command = ["unshare", "--mount", "--propagation=private", "sh", "-ec", SETUP, "-", *places]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, umask=0o022, **pipes) as holder:
        assert holder.stdout.readline() == b"ready\n"
        assert os.readlink(f"/proc/{holder.pid}/ns/mnt") != os.readlink("/proc/self/ns/mnt")
        (made := Host(holder.pid)).sh(f"{PACKMULE} init --state {STATE}")
        yield made


def test_what_root_asks_for_is_made_and_opened_and_the_settings_stay_roots(host):
    host.install('inbox = "/home/bob/my inbox"\noutbox = "outbox"')
    assert host.stat("/home/bob/my inbox") == "packmule:packmule 750"
    assert host.stat(f"{STATE}/outbox") == "packmule:packmule 2770"
    assert host.stat(f"{STATE}/identity.pem") == "packmule:packmule 600"
    assert host.openings() == ["ProtectHome=tmpfs", 'BindPaths="-/home/bob/my inbox"']
    host.sh(f"chmod 600 {CONFIG}; umask 077; echo word >{STATE}/password")
    host.install('inbox = "/srv/in"\nmqtt_password_file = "password"')
    assert (host.stat("/srv/in"), host.stat(CONFIG)) == (
        "packmule:packmule 750",
        "root:packmule 640",
    )
    assert host.openings() == ["BindPaths=-/srv/in"]
    host.as_the_service("cat password config.toml; touch /srv/in/file")


def test_a_users_own_node_moves_in_with_its_settings(host):
    host.sh(f"echo 'inbox = \"/srv/in\"' >{CONFIG}; chmod 664 {CONFIG}; chown -R bob:bob {STATE}")
    host.install(prefix="SUDO_UID=1000")
    assert host.openings() == ["BindPaths=-/srv/in"]
    assert host.stat(f"{STATE}/identity.pem") == "packmule:packmule 600"
    assert host.stat(CONFIG) == "root:packmule 644"


def test_settings_that_the_service_wrote_get_nothing_made_or_opened(host):
    host.install("")
    host.service_writes(f'inbox = "{UNIT}.d"\noutbox = "/home/bob"\nhook = "/home/bob/key"')
    for _ in range(2):  # the first run must not have made them root's
        said = host.install()
        assert (host.stat(f"{UNIT}.d"), host.openings()) == ("", [])
        assert f"chown -h root {CONFIG}" in said


@pytest.mark.parametrize(
    "plant",
    [
        "chmod 666 $file; mv $file config.toml",
        "chown :packmule $file; chmod 664 $file; mv $file config.toml",
        "ln -sf $file config.toml",
        "ln -f $file config.toml",
    ],
)
def test_a_file_of_roots_is_not_enough(host, plant):
    host.install("")
    host.sh(f"cd {STATE}; file=/var/lib/other; echo 'inbox = \"/srv/in\"' >$file; {plant}")
    host.install()
    assert (host.stat("/srv/in"), host.openings()) == ("", [])


def test_an_earlier_installation_keeps_its_openings_and_gets_more_once_root_vouches(host):
    host.sh("mkdir /home/bob/photos; chown bob /home/bob/photos")
    host.install(settings := 'outbox = "/home/bob/photos"\nhook = "/home/bob/run"\n')
    before = host.openings()
    host.sh(f"chown packmule {CONFIG}")  # as the first release left it
    assert "chown" not in host.install()
    assert (host.openings(), len(before)) == (before, 3)
    host.install(settings + 'inbox = "/srv/in"')
    assert host.openings() == before
    host.sh(f"chown -h root {CONFIG}")
    host.install()
    assert "BindPaths=-/srv/in" in host.openings()


def test_a_folder_that_root_gave_to_the_service_is_opened_but_none_that_it_took(host):
    host.install("")
    host.sh("install -d -o packmule /srv/given; install -d -m 1777 /srv/public")
    host.as_the_service("mkdir /srv/public/taken")
    host.service_writes('inbox = "/srv/given"\noutbox = "/srv/public/taken"')
    host.install()
    assert host.openings() == ["BindPaths=-/srv/given"]


@pytest.mark.parametrize("outbox", ["sub/out", "/srv/in/sub/out", "/srv/alias/sub/out"])
def test_root_follows_no_link_of_the_services_even_for_its_own_settings(host, outbox):
    host.install(settings := 'inbox = "/srv/in"\n')
    host.sh("ln -s in /srv/alias")
    host.as_the_service("ln -s /etc/systemd sub; ln -s /etc/systemd /srv/in/sub")
    host.install(f'{settings}outbox = "{outbox}"')
    assert (host.stat("/etc/systemd/out"), host.openings()) == ("", ["BindPaths=-/srv/in"])


def test_a_path_cannot_add_a_line_to_the_unit(host):
    host.install('inbox = "/srv/in\\rUser=root\\r#"')
    assert re.findall(r"(?m)^User=.*", host.sh(f"cat {UNIT}")) == ["User=packmule"]


def test_only_the_nodes_own_files_are_given_to_the_service(host):
    host.install('outbox = "outbox"')
    host.sh(
        f"cd {STATE}; umask 077; mkdir /var/lib/folder; "
        "touch /var/lib/linked /var/lib/folder/file outbox/roots outbox/bobs made-by-root; "
        "chown bob outbox/bobs; ln /var/lib/linked hard"
    )
    host.as_the_service("mv outbox/bobs .; ln -s /var/lib/folder soft; mkfifo pipe")
    host.install()
    others = "../linked", "../folder", "../folder/file", "outbox/roots", "bobs", "made-by-root"
    owners = [host.stat(f"{STATE}/{name}").partition(":")[0] for name in others]
    assert owners == ["root", "root", "root", "root", "bob", "packmule"]


@pytest.mark.parametrize("inbox", ["/mnt/usb/inbox", "/srv/disk/inbox", "/media/bob/STICK"])
def test_no_folder_is_made_where_a_drive_belongs(host, inbox):
    host.sh("mkdir -p /mnt/usb /srv/disk /media/bob/OTHER")
    assert "install -d" in host.install(f'inbox = "{inbox}"')
    assert host.stat(inbox) == ""
    host.sh(f"mount -t tmpfs -o mode=755 none {Path(inbox).parent}")
    host.install()
    assert host.stat(inbox) == "packmule:packmule 750"


def test_an_upgrade_with_the_drive_away_leaves_the_mount_point_bare(host):
    host.sh("mkdir /srv/disk; touch /srv/disk/stray; mount -t tmpfs -o mode=755 none /srv/disk")
    host.install('inbox = "/srv/disk/inbox"')
    host.sh("umount /srv/disk")
    host.install()
    assert (host.stat("/srv/disk/inbox"), host.openings()) == ("", ["BindPaths=-/srv/disk/inbox"])


def test_a_bare_mount_point_in_the_state_folder_stays_roots(host):
    host.install("")
    host.sh(f"mkdir {STATE}/inbox")
    host.install()
    assert host.stat(f"{STATE}/inbox") == "root:root 755"
