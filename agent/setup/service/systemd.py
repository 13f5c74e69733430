"""A node as a systemd service: the system's, or a user's own."""

import grp
import os
import pwd
import re
import shlex
import subprocess
import sys
from collections.abc import Iterator
from importlib import resources
from pathlib import Path

from agent.base.errors import PackmuleError
from agent.host.groups import SERVICE_ACCOUNT as USER
from agent.host.ownership import Owner
from agent.host.state_folder import SYSTEM_FOLDER, StateFolder
from agent.setup.service.handover import hand_over
from agent.setup.service.manager import ROLES, Manager, command_line, run
from agent.setup.service.places import HIDDEN, HOMES, Opening, SandboxPaths

_OF_UPGRADES = "packmule-upgrade.path", "packmule-upgrade.service", "packmule-go-back.service"
_HELPERS = "packmule-boot.service", "packmule-sync.service", *_OF_UPGRADES
# With `carry_done`, the sandbox lets through the devices by which a command can beep or blink.
_BEEPERS = "DevicePolicy=closed\n" + "".join(
    f"DeviceAllow={device} rw\n"
    for device in (
        "char-gpiochip",
        "/dev/gpiomem",
        "char-alsa",
        "/dev/input/by-path/platform-pcspkr-event-spkr",
    )
)
_BEEPERS_GROUPS = "audio", "gpio"
_ESCAPES = {"\\": "\\\\", '"': '\\"', "\n": "\\n", "\r": "\\r", "%": "%%"}  # \r ends a line too


class UserService(Manager):
    """Installs a node as a systemd service of the current user, which starts at each login.

    Where systemd is not running, as in an image being built, it only writes the files.
    """

    _scope: tuple[str, ...] = ("--user",)
    _target = "default.target"
    _restart: tuple[str, ...] = ("restart",)

    def path(self, role: str) -> Path:
        home = Path(os.environ.get("XDG_CONFIG_HOME") or Path.home() / ".config")
        return home / f"systemd/user/packmule-{role}.service"

    def render(self, folder: StateFolder, role: str) -> str:
        return _unit("user", folder, role).replace("=Packmule agent", f"=Packmule {role}")

    def _prepare(self, folder: StateFolder) -> list[str]:
        if folder.path.stat().st_uid != os.geteuid():
            raise PackmuleError(f"{folder.path} is not yours: for the system's service, use sudo")
        return []

    def _is_running(self) -> bool:
        runtime = os.environ.get("XDG_RUNTIME_DIR")
        return bool(runtime) and os.path.isdir(f"{runtime}/systemd")

    def _link(self, role: str) -> Path:
        """The link that `systemctl enable` would make. An image may have no systemctl to run."""
        path = self.path(role)
        return path.parent / f"{self._target}.wants" / path.name

    def _start(self, folder: StateFolder, role: str) -> str:
        link = self._link(role)
        link.parent.mkdir(exist_ok=True)
        if not link.is_symlink():
            link.symlink_to(self.path(role))
        if not self._is_running():
            return "systemd is not running here, so the service starts when it next does."
        journal = " ".join(("journalctl", *self._scope, "-u", link.stem))
        run("systemctl", *self._scope, "daemon-reload")
        run("systemctl", *self._scope, *self._restart, link.name, cure=f"see `{journal}`")
        return f"It runs now and at each {'login' if self._scope else 'boot'}. Its log: {journal}"

    def _stop(self, role: str) -> None:
        if self._is_running():
            run("systemctl", *self._scope, "daemon-reload")
            run("systemctl", *self._scope, "stop", self.path(role).name)
        self._link(role).unlink(missing_ok=True)
        self.path(role).unlink()
        if self._is_running():
            run("systemctl", *self._scope, "daemon-reload")


class SystemService(UserService):
    """Installs a node as the system's systemd service, which starts at each boot. It needs root.

    The service runs in a sandbox, as its own user, and its node is always in SYSTEM_FOLDER.
    """

    _scope = ()
    _target = "multi-user.target"

    def path(self, role: str) -> Path:
        return Path(f"/etc/systemd/system/packmule-{role}.service")

    def render(self, folder: StateFolder, role: str) -> str:
        if folder.path != SYSTEM_FOLDER:
            raise PackmuleError(
                f"the system's service keeps its node in {SYSTEM_FOLDER}: move it with "
                f"`mv -T {shlex.quote(str(folder.path))} {SYSTEM_FOLDER}`, or give --user"
            )
        return system_unit(folder, role, self._installed())

    def _is_running(self) -> bool:
        return os.path.isdir("/run/systemd/system")

    def _prepare(self, folder: StateFolder) -> list[str]:
        for path in (Path(sys.executable), Path(sys.executable).resolve(), Path(__file__)):
            if any(map(path.is_relative_to, HIDDEN)):
                raise PackmuleError(
                    f"the service could not read {path}: install Packmule with deploy/install.sh, "
                    "which puts it in /opt, or give --user"
                )
        uid, gid = service = _make_account()
        probe = [sys.executable, "-P", "-c", "import agent.daemon.run"]
        if subprocess.run(probe, user=uid, group=gid, extra_groups=[], cwd="/").returncode:
            raise PackmuleError(f"the user {USER} cannot run Packmule: let all read {sys.prefix}")
        places = _places(folder, self._installed())
        hand_over(folder, places.settings, service)
        return list(places.prepare(service))

    def _installed(self) -> str:
        paths = filter(Path.exists, map(self.path, ROLES))
        return "".join(path.read_text(errors="replace") for path in paths)

    def remove_helpers(self) -> Iterator[str]:
        """Remove the root units of deploy/install.sh, which would bring the service back."""
        for name in _HELPERS:
            if (path := self.path("agent").with_name(name)).exists():
                if self._is_running():
                    run("systemctl", "stop", name)
                (path.parent / f"{self._target}.wants" / name).unlink(missing_ok=True)
                path.unlink()
                yield f"Removed {path}."


class BootService(SystemService):
    """The system's service, as packmule-boot.service installs it.

    The node's service is ordered after that unit, so this must not wait for it to start.
    """

    _restart = ("restart", "--no-block")


def make_system_folder() -> None:
    """Make the service's user and its folder. A folder with no node yet is given to that user."""
    service = _make_account()
    SYSTEM_FOLDER.mkdir(mode=0o750, exist_ok=True)
    if not StateFolder(SYSTEM_FOLDER).identity.exists():
        os.chown(SYSTEM_FOLDER, *service)


def system_unit(folder: StateFolder, role: str, installed: str = "") -> str:
    """The unit's text, with sandbox openings for the folders and files that the settings name."""
    places, text = _places(folder, installed), _unit(role, folder, role)
    openings = places.openings
    if places.wants_a_beeper or (places.settings.carry_done and _BEEPERS in installed):
        known = {group.gr_name for group in grp.getgrall()}
        groups = " ".join(group for group in _BEEPERS_GROUPS if group in known)
        text = text.replace("PrivateDevices=yes\n", f"{_BEEPERS}SupplementaryGroups={groups}\n")
    if any(each.path.is_relative_to(home) for each in openings for home in HOMES):
        text = text.replace("ProtectHome=yes", "ProtectHome=tmpfs")  # `yes` would hide them too
    return text.replace("\n[Install]", f"{''.join(map(_line, openings))}\n[Install]")


def _places(folder: StateFolder, installed: str) -> SandboxPaths:
    return SandboxPaths(folder, _account(), lambda opening: f"\n{_line(opening)}" in installed)


def _line(opening: Opening) -> str:
    key = "BindPaths" if opening.writable else "BindReadOnlyPaths"
    return f"{key}={_quoted(f'-{opening.path}')}\n"


def _unit(template: str, folder: StateFolder, role: str) -> str:
    text = resources.files("agent.setup.service").joinpath(f"{template}.service").read_text()
    program, *arguments = map(_quoted, command_line(folder, role))
    line = " ".join((program, *(word.replace("$", "$$") for word in arguments)))
    return re.sub(r"(?m)^ExecStart=.*", lambda _: f"ExecStart={line}", text)


def _quoted(word: str) -> str:
    if re.fullmatch(r"[\w/.-]+", word, re.ASCII):
        return word
    return f'"{word.translate(str.maketrans(_ESCAPES))}"'


def _account() -> Owner | None:
    try:
        return Owner(pwd.getpwnam(USER).pw_uid, grp.getgrnam(USER).gr_gid)
    except KeyError:
        return None


def _make_account() -> Owner:
    if not any(group.gr_name == USER for group in grp.getgrall()):
        run("groupadd", "--system", USER)
    if not any(user.pw_name == USER for user in pwd.getpwall()):
        details = "--home-dir", str(SYSTEM_FOLDER), "--shell", "/usr/sbin/nologin"
        run("useradd", "--system", "--gid", USER, *details, USER)
    if not (made := _account()):
        raise PackmuleError(f"the user {USER} was made, but cannot be found")
    return made
