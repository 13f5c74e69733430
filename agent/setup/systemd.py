"""A node as a systemd service: the system's, or a user's own."""

import grp
import os
import pwd
import re
import shlex
import subprocess
import sys
from importlib import resources
from pathlib import Path

from agent.daemon import config
from agent.errors import PackmuleError
from agent.setup.manager import Manager, command_line, run
from agent.storage.folder import SYSTEM_FOLDER, StateFolder

USER = "packmule"
_HOMES = ("/home", "/root", "/run/user")
_REMOVABLE = ("/media", "/mnt", "/run/media")
_HIDDEN = (*_HOMES, "/tmp", "/var/tmp")  # from the system service


class UserService(Manager):
    _scope: tuple[str, ...] = ("--user",)
    _target = "default.target"

    def path(self, role: str) -> Path:
        home = Path(os.environ.get("XDG_CONFIG_HOME") or Path.home() / ".config")
        return home / f"systemd/user/packmule-{role}.service"

    def render(self, folder: StateFolder, role: str) -> str:
        return _unit("user", folder, role).replace("=Packmule agent", f"=Packmule {role}")

    def _prepare(self, folder: StateFolder) -> None:
        if folder.path.stat().st_uid != os.geteuid():
            raise PackmuleError(f"{folder.path} is not yours: for the system's service, use sudo")

    def _is_running(self) -> bool:
        runtime = os.environ.get("XDG_RUNTIME_DIR")
        return bool(runtime) and os.path.isdir(f"{runtime}/systemd")

    def _link(self, role: str) -> Path:
        """What `systemctl enable` makes. It is made here, since an image may have no systemctl."""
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
        run("systemctl", *self._scope, "restart", link.name, cure=f"see `{journal}`")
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
        return system_unit(folder, role)

    def _is_running(self) -> bool:
        return os.path.isdir("/run/systemd/system")

    def _prepare(self, folder: StateFolder) -> None:
        for path in (Path(sys.executable), Path(sys.executable).resolve(), Path(__file__)):
            if any(map(path.is_relative_to, _HIDDEN)):
                raise PackmuleError(
                    f"the service could not read {path}: install Packmule with deploy/install.sh, "
                    "which puts it in /opt, or give --user"
                )
        uid, gid = _account()
        probe = [sys.executable, "-P", "-c", "import agent.daemon.run"]
        if subprocess.run(probe, user=uid, group=gid, extra_groups=[], cwd="/").returncode:
            raise PackmuleError(f"the user {USER} cannot run Packmule: let all read {sys.prefix}")
        settings = config.load(folder.config, required=False)
        # The group may put files in the outbox, and they become the group's for the daemon to read.
        for place, mode in ((settings.inbox, 0o750), (settings.outbox, 0o2770)):
            if place and not place.exists() and place.parent.is_dir():
                place.mkdir()
                os.chown(place, uid, gid)
                place.chmod(mode)
        for top, folders, files, fd in os.fwalk(folder.path):
            os.chown(fd, uid, gid)
            if Path(top) == settings.outbox:  # those files are other people's
                folders[:] = files[:] = []
            for name in files:
                os.chown(name, uid, gid, dir_fd=fd, follow_symlinks=False)


def system_unit(folder: StateFolder, role: str) -> str:
    """The sandbox gets openings for the folders and files that the settings name."""
    settings, text = config.load(folder.config, required=False), _unit(role, folder, role)
    program = Path(settings.hook[0]) if settings.hook else None
    openings = ""
    for key, places in (
        ("BindPaths", (settings.inbox, settings.outbox)),
        ("BindReadOnlyPaths", (settings.mqtt_ca_file, settings.mqtt_password_file, program)),
    ):
        for place in (Path(os.path.normpath(p)) for p in places if p and p.is_absolute()):
            if key == "BindPaths":  # a disk that is plugged in later shows only from above
                place = next((Path(top) for top in _REMOVABLE if place.is_relative_to(top)), place)
            needed = key == "BindPaths" or any(map(place.is_relative_to, _HIDDEN))
            if needed and not place.is_relative_to(folder.path):
                openings += f"{key}={_quoted(f'-{place}')}\n"
            if any(map(place.is_relative_to, _HOMES)):  # `yes` would hide the opening too
                text = text.replace("ProtectHome=yes", "ProtectHome=tmpfs")
    return text.replace("\n[Install]", f"{openings}\n[Install]")


def _unit(template: str, folder: StateFolder, role: str) -> str:
    text = resources.files("agent.setup").joinpath(f"{template}.service").read_text()
    program, *arguments = map(_quoted, command_line(folder, role))
    line = " ".join((program, *(word.replace("$", "$$") for word in arguments)))
    return re.sub(r"(?m)^ExecStart=.*", lambda _: f"ExecStart={line}", text)


def _quoted(word: str) -> str:
    if re.fullmatch(r"[\w/.-]+", word, re.ASCII):
        return word
    for plain, escaped in (("\\", "\\\\"), ('"', '\\"'), ("\n", "\\n"), ("%", "%%")):
        word = word.replace(plain, escaped)
    return f'"{word}"'


def _account() -> tuple[int, int]:
    if not any(group.gr_name == USER for group in grp.getgrall()):
        run("groupadd", "--system", USER)
    if not any(user.pw_name == USER for user in pwd.getpwall()):
        details = "--home-dir", str(SYSTEM_FOLDER), "--shell", "/usr/sbin/nologin"
        run("useradd", "--system", "--gid", USER, *details, USER)
    return pwd.getpwnam(USER).pw_uid, grp.getgrnam(USER).gr_gid
