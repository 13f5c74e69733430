"""A node as a launchd agent, on macOS."""

import contextlib
import html
import os
import plistlib
import time
from collections.abc import Iterator
from pathlib import Path

from agent.base.errors import PackmuleError
from agent.host.state_folder import StateFolder
from agent.setup.doctor.findings import WARNING, CheckContext, Finding
from agent.setup.service.manager import ROLES, Manager, command_line, run

_TRIES = 20  # launchd refuses a new job until the old one has quite gone
_MAY_BE_BLOCKED = "macOS 15 and later can keep a launchd agent off the local network without a word"
_ALLOW = (
    "allow Python in System Settings > Privacy & Security > Local Network. If that does not help, "
    "run `packmule service uninstall`, and start the node in Terminal, which is exempt"
)


class Launchd(Manager):
    """Installs a node as the current user's launchd agent, which starts at each login."""

    def path(self, role: str) -> Path:
        return Path.home() / f"Library/LaunchAgents/packmule.{role}.plist"

    def render(self, folder: StateFolder, role: str) -> str:
        job = {
            "Label": f"packmule.{role}",
            "ProgramArguments": command_line(folder, role),
            "RunAtLoad": True,
            "KeepAlive": {"SuccessfulExit": False},
            "StandardErrorPath": str(_log_path()),
        }
        return plistlib.dumps(job).decode()

    def _prepare(self, folder: StateFolder) -> list[str]:
        if os.geteuid() == 0:
            raise PackmuleError("a launchd agent belongs to a user: run this without sudo")
        return []

    def _start(self, folder: StateFolder, role: str) -> str:
        _unload(role)
        for tries_left in reversed(range(_TRIES)):
            try:
                run("launchctl", "bootstrap", f"gui/{os.getuid()}", str(self.path(role)))
                break
            except PackmuleError:
                if not tries_left:
                    raise
                time.sleep(0.25)
        return (
            f"It runs now and at each login. Its log is {_log_path()}. "
            f"{_MAY_BE_BLOCKED}: if it meets nobody, {_ALLOW}."
        )

    def _stop(self, role: str) -> None:
        _unload(role)
        self.path(role).unlink()


def local_network(patient: CheckContext) -> Iterator[Finding]:
    """Warn, for `doctor`, if macOS may be keeping the launchd agent off the local network.

    The doctor's own probes cannot tell, since what runs in Terminal is always let through.
    """
    for path in filter(Path.exists, map(Launchd().path, ROLES)):
        is_this_node = f">{patient.folder.path}<" in html.unescape(path.read_text(errors="replace"))
        installed_s = time.time() - path.stat().st_mtime
        heard = any(peer["last_heard_s"] < installed_s for peer in patient.peers)
        if is_this_node and patient.status and not heard:
            finding = f"no peer has been heard since `service install`; {_MAY_BE_BLOCKED}"
            yield Finding(WARNING, finding, f"if a peer is in range, {_ALLOW}")


def _unload(role: str) -> None:
    with contextlib.suppress(PackmuleError):  # it was not loaded
        run("launchctl", "bootout", f"gui/{os.getuid()}/packmule.{role}")


def _log_path() -> Path:
    return Path.home() / "Library/Logs/packmule.log"
