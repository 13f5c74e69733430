"""A mount namespace for the real commands, where /etc, /var/lib and the like are stand-ins."""

import contextlib
import os
import re
import subprocess
import sys
import sysconfig
from pathlib import Path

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
for top in /var/lib /srv /mnt /media /home /opt /boot; do mount -t tmpfs -o mode=755 none $top; done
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
        self.root = Path(f"/proc/{pid}/root")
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

    def openings(self, unit=UNIT):
        return re.findall(r"(?m)^(?:Bind.*|ProtectHome=tmpfs)", self.sh(f"cat {unit}"))


@contextlib.contextmanager
def empty_host():
    need_mounts()
    places = sys.base_prefix, sysconfig.get_path("purelib"), Path(__file__).parents[2]
    command = ["unshare", "--mount", "--propagation=private", "sh", "-ec", SETUP, "-", *places]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, umask=0o022, **pipes) as holder:
        assert holder.stdout.readline() == b"ready\n"
        assert os.readlink(f"/proc/{holder.pid}/ns/mnt") != os.readlink("/proc/self/ns/mnt")
        yield Host(holder.pid)
