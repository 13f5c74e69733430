"""A node as a launchd agent, on macOS."""

import contextlib
import os
import plistlib
import time
from pathlib import Path

from agent.errors import PackmuleError
from agent.setup.manager import Manager, command_line, run
from agent.storage.folder import StateFolder

_TRIES = 20  # launchd refuses a new job until the old one has quite gone


class Launchd(Manager):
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
        return f"It runs now and at each login. Its log is {_log_path()}."

    def _stop(self, role: str) -> None:
        _unload(role)
        self.path(role).unlink()


def _unload(role: str) -> None:
    with contextlib.suppress(PackmuleError):  # it was not loaded
        run("launchctl", "bootout", f"gui/{os.getuid()}/packmule.{role}")


def _log_path() -> Path:
    return Path.home() / "Library/Logs/packmule.log"
