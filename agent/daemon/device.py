"""A device's daemon as a process: a node, with the duties that its settings ask for."""

import contextlib

from agent.config import Config
from agent.daemon.run import Duty, open_node, run
from agent.errors import PackmuleError
from agent.outbox.watcher import Outbox
from agent.storage.enrolment import load_identity
from agent.storage.folder import StateFolder


def run_device(folder: StateFolder, config: Config) -> None:
    identity = load_identity(folder)
    if identity.is_gateway:
        raise PackmuleError(f"{folder.path} holds a gateway: run `packmule gateway` on it")
    with open_node(folder, identity, config) as node, contextlib.ExitStack() as stack:
        duties: list[Duty] = []
        if config.outbox:
            duties.append(Outbox(node, config.outbox).run)
        if config.http:
            from agent.daemon.web import WebServer  # aiohttp costs memory that most devices spare

            duties.append(stack.enter_context(contextlib.closing(WebServer(node))).run)
        run(node, duties)
