"""The lab machine's disk: Debian from its packages, and Packmule from its bundle and installer."""

import contextlib
import fcntl
import hashlib
import os
import shutil
from pathlib import Path
from typing import NamedTuple

import pytest

from tests.system.installer import BUNDLE, ENVIRONMENT, PROJECT, debootstrap, put_bundle, run

CACHE = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache"), "packmule-lab")
PASSWORD = "open sesame"
# What Raspberry Pi OS has that matters here, and the tools of the trials.
_PACKAGES = (
    "linux-image-amd64,initramfs-tools,zstd,kmod,systemd,systemd-sysv,udev,dbus,python3,iproute2,"
    "network-manager,wpasupplicant,wireless-regdb,iw,rfkill,dnsmasq-base,nftables,udisks2,"
    "libpam-systemd,e2fsprogs,dosfstools,exfatprogs,fdisk,busybox,curl,procps"
)
_TOOLS = {
    "qemu-system-x86_64": "qemu-system-x86",
    "qemu-img": "qemu-utils",
    "debootstrap": "debootstrap",
    "mkfs.vfat": "dosfstools",
    "mkfs.exfat": "exfatprogs",
}
_GUEST = Path(__file__).with_name("guest")
_INSTALLED_FROM = "agent", "infra_gateway", "deploy", "systemd", "pyproject.toml"
_FILES = {
    "etc/fstab": "/dev/vda / ext4 defaults,noatime 0 1\n",
    "etc/hostname": "lab\n",
    "etc/initramfs-tools/conf.d/lab": "MODULES=list\n",
    "etc/initramfs-tools/modules": "virtio_pci\nvirtio_blk\nvirtio_console\next4\ncrc32c\n",
}
# These only cost time under emulation, or would reach for a network.
_MASKED = (
    "apt-daily.timer apt-daily-upgrade.timer e2scrub_reap.service getty.target "
    "NetworkManager-wait-online.service"
)


class Image(NamedTuple):
    """Trials write to an overlay, so these files never change."""

    disk: Path
    kernel: Path
    initrd: Path


def build():
    """Debian is fetched once, and Packmule is installed again only if its source has changed."""
    missing = [package for tool, package in _TOOLS.items() if not shutil.which(tool)]
    if missing or os.geteuid():
        advice = f", and more tools: apt-get install {' '.join(missing)}" if missing else ""
        pytest.exit(f"The lab needs root{advice}", 2)
    debian = cached("debian", repr((_PACKAGES, _FILES, _MASKED)).encode(), _make_debian)
    source = _content_of(PROJECT / name for name in _INSTALLED_FROM) + debian.name.encode()
    root = cached("installed", source, lambda root: _install(debian, root))
    tools = _content_of([_GUEST]) + root.name.encode()
    disk = cached("disk", tools, lambda disk: _make_disk(root, disk))
    (kernel,), (initrd,) = (list(root.glob(f"boot/{n}-*")) for n in ("vmlinuz", "initrd.img"))
    return Image(disk, kernel, initrd)


def cached(kind, inputs, make):
    path = CACHE / f"{kind}-{hashlib.sha256(inputs).hexdigest()[:12]}"
    CACHE.mkdir(parents=True, exist_ok=True)
    with (CACHE / f"{kind}.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)  # trials may start side by side
        if not path.exists():
            print(f"Making {path}.")
            for old in CACHE.glob(f"{kind}-*"):
                shutil.rmtree(old) if old.is_dir() else old.unlink()
            make(unfinished := path.with_suffix(".new"))
            unfinished.rename(path)
    return path


def _content_of(tops):
    paths = sorted(path for top in tops for path in (top, *top.rglob("*")) if path.is_file())
    return b"".join(bytes(p) + p.read_bytes() for p in paths if "__pycache__" not in p.parts)


def _inside(root, script, **options):
    """With no network, and with mounts that end with the script."""
    private = "unshare", "--net", "--mount", "--pid", "--fork", f"--mount-proc={root}/proc"
    return run(*private, "chroot", root, "sh", "-ec", script, env=ENVIRONMENT, **options)


def _make_debian(root):
    for name, text in _FILES.items():
        if "conf.d" in name:  # the kernel's package would otherwise pack every driver
            (root / name).parent.mkdir(parents=True)
            (root / name).write_text(text)
    debootstrap(root, _PACKAGES)
    for name, text in _FILES.items():
        (root / name).write_text(text)
    _inside(root, f"update-initramfs -u; systemctl mask {_MASKED}; apt-get clean")


def _install(debian, root):
    """As one prepares an image for a fleet. The node joins at boot, from an invite."""
    run("cp", "-a", debian, root)
    put_bundle(root)
    _inside(root, f"{BUNDLE}/install.sh --link client --sticks", input=PASSWORD)


def _make_disk(root, disk):
    with contextlib.suppress(FileNotFoundError):
        shutil.rmtree(root / "opt/lab")
    shutil.copytree(_GUEST, root / "opt/lab", ignore=shutil.ignore_patterns("__pycache__"))
    _inside(root, "systemctl enable /opt/lab/lab-shell.service")
    run("mkfs.ext4", "-q", "-E", "lazy_itable_init=0,lazy_journal_init=0", "-d", root, disk, "4G")
