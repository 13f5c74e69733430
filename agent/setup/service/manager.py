"""What systemd and launchd have in common, for `packmule service`."""

import abc
import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

from agent.base.errors import PackmuleError, failing_as
from agent.host import disk
from agent.host.state_folder import StateFolder

ROLES = ("agent", "gateway")  # as the commands are named


class Manager(abc.ABC):
    """A system's way of running a node as a service.

    Installing one role removes the other. `install` and `uninstall` are generators: they do their
    work as they are iterated, and yield the lines to tell the user.
    """

    @abc.abstractmethod
    def path(self, role: str) -> Path: ...

    @abc.abstractmethod
    def render(self, folder: StateFolder, role: str) -> str: ...

    @abc.abstractmethod
    def _start(self, folder: StateFolder, role: str) -> str: ...

    @abc.abstractmethod
    def _stop(self, role: str) -> None: ...

    @abc.abstractmethod
    def _prepare(self, folder: StateFolder) -> list[str]:
        """See to anything that the service needs beside its file."""

    def install(self, folder: StateFolder, role: str) -> Iterator[str]:
        text, path = self.render(folder, role), self.path(role)
        yield from self._prepare(folder)
        yield from self.uninstall(*(other for other in ROLES if other != role))
        path.parent.mkdir(parents=True, exist_ok=True)
        disk.write_over(path, text, mode=0o644)
        yield f"Wrote {path}."
        yield self._start(folder, role)

    def uninstall(self, *roles: str) -> Iterator[str]:
        for role in roles:
            if os.path.lexists(self.path(role)):
                self._stop(role)
                yield f"Removed {self.path(role)}."


def command_line(folder: StateFolder, role: str) -> list[str]:
    return [sys.executable, "-P", "-m", "agent", role, "--state", str(folder.path)]


def run(*command: str, cure: str = "") -> None:
    with failing_as(f"cannot run {command[0]}"):
        done = subprocess.run(command, capture_output=True, text=True, errors="replace")
    if done.returncode:
        said = done.stderr.strip().partition("\n")[0].rstrip(".")
        raise PackmuleError(f"`{' '.join(command)}` failed: {said}{cure and '; '}{cure}")
