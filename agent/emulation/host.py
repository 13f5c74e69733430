"""Several agents in one process: `python -m agent.emulation.host FOLDER...`.

They share the libraries and the policies, which is most of an agent's memory.
"""

import asyncio
import contextlib
import functools
import sys
from pathlib import Path

from agent.config import config_file
from agent.daemon import logs
from agent.daemon.parts import NodeParts
from agent.daemon.run import serve, stop_signal
from agent.engine.node import Node
from agent.host.machine import Machine
from agent.host.state_folder import StateFolder
from agent.members.enrolment import load_identity
from agent.routing.registry import make_policy

LOG_NAME = "log.txt"


async def _host(folders: list[StateFolder]) -> None:
    policy = functools.cache(make_policy)
    stop = stop_signal(on_eof=True)

    async def run(folder: StateFolder) -> None:
        settings = config_file.load(folder.config, required=True)
        with logs.own_file(folder.path / LOG_NAME, settings.log_level), folder.locked():
            chosen = policy(settings.policy, settings.order)
            node = Node(folder, load_identity(folder), settings, chosen, Machine())
            with contextlib.closing(node.store):
                await serve(NodeParts(node), stop)

    await asyncio.gather(*map(run, folders))


if __name__ == "__main__":
    logs.configure("debug")
    asyncio.run(_host([StateFolder(Path(path)) for path in sys.argv[1:]]))
