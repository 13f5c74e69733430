"""The processes of an emulation: a real daemon for each node, each in its own folder."""

import asyncio
import json
import os
import subprocess
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from agent.api.client import NotRunningError, ask
from agent.base.errors import PackmuleError
from agent.config.settings import Config
from agent.emulation.host import LOG_NAME
from agent.emulation.medium import Network
from agent.emulation.scenario import NodeSpec, Scenario
from agent.emulation.warmup import warm_up
from agent.host.state_folder import StateFolder
from agent.members import enrolment

_MOST_PROCESSES = 16  # with more nodes than this, devices share a process for each core
_START_S = 120.0
_STOP_S = 10.0


class NodeProcesses:
    """The daemons of one emulation: it enrols, configures, starts, queries and stops them.

    Each node has its own state folder below `root`. The daemons end when this process does, however
    it ends. Its methods are for the emulator's event loop.
    """

    def __init__(self, scenario: Scenario, root: Path, medium: Network, http: str | None) -> None:
        """`http` is where the gateway serves its page."""
        self._http = http
        self._medium = medium
        self._scenario = scenario
        self._root = root
        self.inbox = root / "inbox"
        self.folders = {n.name: StateFolder(root / "nodes" / n.name) for n in scenario.nodes}
        self._outputs: dict[str, Path] = {}
        self._processes: dict[str, subprocess.Popen[bytes]] = {}

    def close(self) -> None:
        processes = set(self._processes.values())
        for process in processes:
            process.terminate()
        give_up_at = time.monotonic() + _STOP_S
        for process in processes:
            with process:
                try:
                    process.wait(max(give_up_at - time.monotonic(), 0))
                except subprocess.TimeoutExpired:
                    process.kill()

    async def start(self) -> None:
        scenario = self._scenario
        gateway = self.folders[scenario.gateway]
        enrolment.init(gateway, scenario.gateway)
        for name, folder in self.folders.items():
            if folder is not gateway:
                enrolment.invite(gateway, name, invite := self._root / "invite")
                enrolment.join(folder, invite)
                invite.unlink()
        warm_up(scenario, self.folders)
        for node in scenario.nodes:
            self._configure(node)
        self._launch_all()
        self._medium.listening({name: await self._port(name) for name in self.folders})

    async def ask(self, name: str, command: str = "status", **fields: object) -> Any:
        try:
            return await asyncio.to_thread(ask, self.folders[name], command, None, **fields)
        except NotRunningError:
            if self._processes[name].poll() is None:
                raise
            lines = self._outputs[name].read_text(errors="replace").splitlines()
            last = lines[-1] if lines else "its log is empty"
            raise PackmuleError(f"the node {name} has stopped; it last said: {last}") from None

    async def _port(self, name: str) -> int:
        give_up_at = time.monotonic() + _START_S
        while True:
            try:
                return int((await self.ask(name))["port"])
            except NotRunningError:
                if time.monotonic() > give_up_at:
                    raise PackmuleError(f"the node {name} did not start in time") from None
                await asyncio.sleep(0.05)

    def _configure(self, node: NodeSpec) -> None:
        scenario = self._scenario
        rates = [link.bits_per_s for link in scenario.links if node.name in link.ends]
        settings = {
            "policy": scenario.policy,
            "link_rate": min(rates, default=Config.link_bits_per_s),
            "clock_speed": scenario.speed,
            "stop_on_eof": True,  # so that even SIGKILL of the emulator leaves nothing behind
            "http": (node.is_gateway and self._http) or False,
            **self._medium.settings(node.name),
            **node.settings,
        }
        lines = (f"{key} = {json.dumps(value)}\n" for key, value in settings.items())
        self.folders[node.name].config.write_text("".join(lines))

    def _launch_all(self) -> None:
        gateway, crowded = self._scenario.gateway, len(self.folders) > _MOST_PROCESSES
        sharing = [
            n for n in self.folders if crowded and n != gateway and not self._medium.enter(n)
        ]
        for name in (name for name in self.folders if name not in sharing):
            role = ["gateway", "--inbox", str(self.inbox)] if name == gateway else ["agent"]
            state = self.folders[name].path
            self._launch([name], ["agent", *role, "--state", str(state)], state / LOG_NAME)
        hosts = min(os.cpu_count() or 1, _MOST_PROCESSES, len(sharing))
        for names in (sharing[place::hosts] for place in range(hosts)):
            paths = [str(self.folders[name].path) for name in names]
            self._launch(names, ["agent.emulation.host", *paths], self._root / "hosts.log")

    def _launch(self, names: Sequence[str], module: Sequence[str], output: Path) -> None:
        with output.open("ab") as log:
            process = subprocess.Popen(
                # -P: a folder named `agent` in the user's directory must not be imported.
                [*self._medium.enter(names[0]), sys.executable, "-P", "-m", *module],
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
        self._processes |= dict.fromkeys(names, process)
        self._outputs |= dict.fromkeys(names, output)
