"""What `doctor` finds, and the node that it looks at."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from agent.api.client import ControlConnection
from agent.base.address import Address
from agent.base.errors import PackmuleError
from agent.base.problems import Problem
from agent.base.report_types import PeerReport, StatusReport
from agent.config import config_file
from agent.config.settings import Config
from agent.host.state_folder import StateFolder

OK, WARNING, FAILURE = "ok", "warning", "failure"


class Finding(NamedTuple):
    """One result of a check: OK, WARNING or FAILURE, what was found, and how to cure it."""

    level: str
    finding: str
    cure: str | None = None


@dataclass
class CheckContext:
    """The node that `doctor` checks: its folder, its settings and its daemon's reports.

    If the daemon runs, its live settings are used, since its options may differ from the
    configuration file.
    """

    folder: StateFolder
    settings: Config = dataclasses.field(default_factory=Config)
    bad_settings: str = ""
    status: StatusReport | None = None
    peers: list[PeerReport] = dataclasses.field(default_factory=list)
    silence: Problem | None = None  # why there is no status

    @classmethod
    def examine(cls, folder: StateFolder) -> "CheckContext":
        context = cls(folder)
        try:
            context.settings = config_file.load(folder.config, required=False)
        except PackmuleError as error:
            context.bad_settings = str(error)
        try:
            with ControlConnection(folder, patience_s=10) as client:
                live = client.request("settings")
                context.peers = client.request("peers")["peers"]
                context.status = client.request("status")
        except PackmuleError as error:
            context.silence = error.problem("daemon", "restart it")
        else:
            live["listen"] = live["listen"] and Address(*live["listen"])
            context.settings = dataclasses.replace(context.settings, **live)
        return context

    def findings(self, level: str, wanted: Callable[[str], bool]) -> list[Finding]:
        """The daemon's problems of the wanted kinds, as findings of this level.

        A daemon that still runs an older version lists fewer problems, or none.
        """
        status = self.status
        problems = status.get("all_problems", status.get("problems", ())) if status else ()
        return [Finding(level, p["cause"], p["cure"]) for p in problems if wanted(p["kind"])]
