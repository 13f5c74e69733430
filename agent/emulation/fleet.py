"""The processes of an emulation: one real daemon for each node, each in its own folder."""

import asyncio
import json
import subprocess
import sys
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from agent.daemon.client import Client, NotRunningError
from agent.daemon.config import Config
from agent.emulation.radio import LOOPBACK
from agent.emulation.scenario import NodeSpec, Scenario
from agent.emulation.warmup import warm_up
from agent.errors import PackmuleError
from agent.storage import enrolment
from agent.storage.folder import StateFolder

_MIN_TIMEOUT_S = 0.6  # real seconds; any less, and a busy host looks like a cut
_START_S = 120.0
_STOP_S = 10.0


class Fleet:
    def __init__(self, scenario: Scenario, root: Path) -> None:
        self._scenario = scenario
        self._root = root
        self.inbox = root / "inbox"
        self.folders = {
            node.name: StateFolder(root / "nodes" / node.name) for node in scenario.nodes
        }
        self._processes: dict[str, subprocess.Popen[bytes]] = {}

    def __enter__(self) -> "Fleet":
        return self

    def __exit__(self, *_: object) -> None:
        for process in self._processes.values():
            process.terminate()
        give_up_at = time.monotonic() + _STOP_S
        for process in self._processes.values():
            with process:
                try:
                    process.wait(max(give_up_at - time.monotonic(), 0))
                except subprocess.TimeoutExpired:
                    process.kill()

    async def start(self, dials: Mapping[str, list[int]]) -> dict[str, int]:
        """Start every node, dialling these loopback ports. Returns the ports they listen on."""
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
            self._configure(node, dials.get(node.name, []))
            self._launch(node)
        return {name: await self._port(name) for name in self.folders}

    async def status(self, name: str) -> dict[str, Any]:
        def ask() -> dict[str, Any]:
            with Client(self.folders[name]) as client:
                return client.request("status")

        try:
            return await asyncio.to_thread(ask)
        except NotRunningError:
            if self._processes[name].poll() is None:
                raise
            lines = self._log(name).read_text(errors="replace").splitlines()
            last = lines[-1] if lines else "its log is empty"
            raise PackmuleError(f"the node {name} has stopped; it last said: {last}") from None

    async def _port(self, name: str) -> int:
        give_up_at = time.monotonic() + _START_S
        while True:
            try:
                return int((await self.status(name))["port"])
            except NotRunningError:
                if time.monotonic() > give_up_at:
                    raise PackmuleError(f"the node {name} did not start in time") from None
                await asyncio.sleep(0.05)

    def _configure(self, node: NodeSpec, ports: list[int]) -> None:
        scenario = self._scenario
        rates = [link.bits_per_s for link in scenario.links if node.name in link.ends]
        settings = {
            "policy": scenario.policy,
            "listen": f"{LOOPBACK}:0",
            "discovery": False,
            "peers": [f"{LOOPBACK}:{port}" for port in ports],
            "link_rate": min(rates, default=Config.link_bits_per_s),
            "timeout": max(Config.timeout_s / scenario.speed, _MIN_TIMEOUT_S),
            "heartbeat": max(Config.heartbeat_s / scenario.speed, _MIN_TIMEOUT_S / 6),
            "clock_speed": scenario.speed,
            "stop_on_eof": True,  # so that even SIGKILL of the emulator leaves nothing behind
            **node.settings,
        }
        lines = (f"{key} = {json.dumps(value)}\n" for key, value in settings.items())
        self.folders[node.name].config.write_text("".join(lines))

    def _launch(self, node: NodeSpec) -> None:
        role = ["gateway", "--inbox", str(self.inbox)] if node.is_gateway else ["agent"]
        state = str(self.folders[node.name].path)
        with self._log(node.name).open("wb") as log:
            self._processes[node.name] = subprocess.Popen(
                # -P: a folder named `agent` in the user's directory must not be imported.
                [sys.executable, "-P", "-m", "agent", *role, "--state", state],
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )

    def _log(self, name: str) -> Path:
        return self.folders[name].path / "log.txt"
