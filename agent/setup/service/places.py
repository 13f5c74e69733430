"""The folders and files that the settings name: what root opens in the sandbox, and what it makes.

The service's user can replace config.toml, and plant links wherever it may write. So settings that
root has not vouched for get only what root has granted in some other way.
"""

import os
import shlex
import stat
import subprocess
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from agent.base.text import printable
from agent.host.groups import SERVICE_ACCOUNT
from agent.host.ownership import FOR_ROOT, Owner
from agent.host.state_folder import StateFolder
from agent.setup.service.config_trust import read_settings

HOMES = ("/home", "/root", "/run/user")
HIDDEN = (*HOMES, "/tmp", "/var/tmp")  # the system service's sandbox hides these
_REMOVABLE = ("/media", "/mnt", "/run/media")
_MAX_STEPS = 1000  # links may go round in a circle


class Opening(NamedTuple):
    """A path that the service's sandbox lets the service see."""

    path: Path
    writable: bool


class SandboxPaths:
    """Decides which of the paths in the settings the system service may reach, and makes them.

    `openings` has only paths that root has granted: by writing the settings, by an installed unit,
    or by giving the path to the service's user. None is reached through a folder that the sandbox
    lets the service write in.
    """

    def __init__(
        self, folder: StateFolder, service: Owner | None, was_open: Callable[[Opening], bool]
    ) -> None:
        """`service` is None until its user is made. `was_open` asks the unit that is installed."""
        self._folder, self._service, self._was_open = folder, service, was_open
        self.settings, self._vouched = read_settings(folder)
        self.wants_a_beeper = bool(self._vouched and self.settings.carry_done)
        wanted = dict(self._wanted())
        granted = [opening for place, opening in wanted.items() if self._grants(place, opening)]
        # What lies in a writable place needs no opening. Nor may it have one: the service could
        # put a link there, which systemd would follow as root.
        changeable = [folder.path, *(each.path for each in granted if each.writable)]
        self.openings = [each for each in dict.fromkeys(granted) if not _via(each.path, changeable)]
        self._refused = [
            place
            for place, opening in wanted.items()
            if opening not in granted and not _via(place, changeable)
        ]

    def prepare(self, service: Owner) -> Iterator[str]:
        """Make the inbox and the outbox if they are missing. Yields what the user should know."""
        if self._refused:
            file = self._folder.config
            yield (
                f"Not opened to the service, which could have written {file} itself: "
                f"{', '.join(printable(str(place)) for place in self._refused)}. To allow that, "
                f"stop the service, run `chown -h root {file}; chmod go-w {file}`, check the "
                "file, and run `packmule service install`."
            )
        inbox, outbox = _normal(self.settings.inbox), _normal(self.settings.outbox)
        if inbox and inbox.is_relative_to(self._folder.path):
            inbox = None  # the daemon can make that, and knows whether it should
        # The group may put files in the outbox, and they become the group's for the daemon to read.
        for place, mode in ((inbox, 0o750), (outbox, 0o2770)):
            if not place or os.path.lexists(place) or place in self._refused:
                continue
            if self._make(place, mode, service):
                yield f"Made {printable(str(place))}."
            else:
                name, user = printable(shlex.quote(str(place))), SERVICE_ACCOUNT
                yield (
                    f"There is no {name}. Mount its drive; or, if it has none, run "
                    f"`install -d -o {user} -g {user} -m {mode:o} {name}` and restart the service."
                )

    def _wanted(self) -> Iterator[tuple[Path, Opening]]:
        settings = self.settings
        programs = (Path(command[0]) for command in (settings.hook, settings.carry_done) if command)
        credentials = settings.mqtt_password_file, settings.mqtt_cert_file, settings.mqtt_key_file
        for path in (settings.mqtt_ca_file, *credentials, *programs):
            if (place := _normal(path)) and any(map(place.is_relative_to, HIDDEN)):
                yield place, Opening(place, writable=False)
        for path in (settings.inbox, settings.outbox, *settings.carry):
            if place := _normal(path):  # a disk that is plugged in later shows only from above
                yield place, Opening(_removable_top(place) or place, writable=True)

    def _grants(self, place: Path, opening: Opening) -> bool:
        if self._vouched or self._was_open(opening):
            return True
        # Where the service cannot write, only root can have made something the service's.
        service = self._service
        return bool(service and _is_firm(place, service) and _owner(place) == service.uid)

    def _make(self, place: Path, mode: int, service: Owner) -> bool:
        if not place.is_relative_to(self._folder.path):
            if not self._vouched or not place.parent.is_dir() or self._may_lack_its_drive(place):
                return False
            if _is_firm(place.parent, service):
                return _make_as_root(place, mode, service)
        command = ["mkdir", "-m", f"{mode:o}", str(place)]
        done = subprocess.run(
            command, user=service.uid, group=service.gid, extra_groups=[], capture_output=True
        )
        return done.returncode == 0

    def _may_lack_its_drive(self, place: Path) -> bool:
        """Whether the place's drive may be unmounted.

        A folder made under a bare mount point would take in the files meant for the drive.
        """
        parent = place.parent.resolve()
        if parent != Path("/") and parent.is_mount():
            return False
        if top := _removable_top(parent):
            if not any(each.is_mount() for each in parent.parents if top in each.parents):
                return True
        elif self._was_open(Opening(place, writable=True)):  # so it was there, and has gone
            return True
        return parent != Path("/srv") and not any(parent.iterdir())  # /srv begins empty


def _normal(path: Path | None) -> Path | None:
    return Path(os.path.normpath(path)) if path and path.is_absolute() else None


def _removable_top(place: Path) -> Path | None:
    return next((Path(top) for top in _REMOVABLE if place.is_relative_to(top)), None)


def _owner(place: Path) -> int | None:
    return place.stat().st_uid if os.path.exists(place) else None


def _searched(path: Path) -> Iterator[Path]:
    """Each folder in which a name is looked up on the way to the path, through any links."""
    here, parts = Path("/"), list(path.parts)
    for _ in range(_MAX_STEPS):
        if not parts:
            return
        yield here
        step = Path(os.path.normpath(here / parts.pop(0)))
        if os.path.islink(step):
            parts[:0] = step.readlink().parts
        else:
            here = step


def _via(path: Path, tops: list[Path]) -> bool:
    real = [os.path.realpath(top) for top in tops]
    return any(each.is_relative_to(top) for each in _searched(path) for top in real)


def _is_firm(path: Path, service: Owner) -> bool:
    """Whether the service has no say in where the path leads."""
    try:
        return not any(_may_write(each, service) for each in _searched(path))
    except OSError:
        return False


def _may_write(folder: Path, service: Owner) -> bool:
    status = folder.lstat()
    if status.st_uid == service.uid or status.st_mode & stat.S_IWOTH:
        return True
    return bool(status.st_mode & stat.S_IWGRP) and (
        status.st_gid == service.gid or "system.posix_acl_access" in os.listxattr(folder)
    )


def _make_as_root(place: Path, mode: int, service: Owner) -> bool:
    """Make the folder and give it to the service. Return False if it cannot be made.

    The parent may be a user's home, so what was made is checked before it is given away.
    """
    try:
        place.mkdir(mode=0o700)
        fd = os.open(place, FOR_ROOT | os.O_DIRECTORY)
    except OSError:
        return False
    try:
        if os.fstat(fd).st_uid == 0 and not os.listdir(fd):
            os.chown(fd, *service)
            os.chmod(fd, mode)
    except PermissionError:  # FAT: its owner and modes are those of the mount
        pass
    finally:
        os.close(fd)
    return True
