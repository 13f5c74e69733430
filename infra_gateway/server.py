"""A gateway as a process: a node, with the duties of a collector or of an edge."""

import asyncio
import contextlib
import dataclasses
import functools
import logging
import threading

from agent.daemon.config import Config
from agent.daemon.node import Node
from agent.daemon.run import Duty, open_node, run
from agent.daemon.service import Service
from agent.errors import PackmuleError
from agent.routing.individual import Individual
from agent.storage.enrolment import load_fleet_keys, load_identity
from agent.storage.folder import StateFolder
from infra_gateway.assembly import assemble
from infra_gateway.collector import RETRY_S, Collector
from infra_gateway.hooks import Hooks
from infra_gateway.inbox import Inbox

log = logging.getLogger(__name__)


def run_gateway(folder: StateFolder, config: Config) -> None:
    identity = load_identity(folder)
    keys = None if identity.is_edge else load_fleet_keys(folder, identity)
    config = dataclasses.replace(config, policy=Individual.name)
    with open_node(folder, identity, config) as node, contextlib.ExitStack() as stack:
        duties: list[Duty] = []
        if config.outbox:
            log.warning("a gateway sends no files, so the outbox is not used")
        if keys is None:
            _advise_edge(node)
        else:
            if config.hook:
                duties.append(Hooks(node).run)
            inbox = Inbox(config.inbox or folder.inbox)
            duties.append(functools.partial(deliver, Collector(node, keys, inbox)))
            log.info("files land in %s", inbox.path)
        # These import libraries that cost time and memory, so only where they are wanted.
        if config.mqtt:
            from infra_gateway.mqtt.uplink import Uplink

            duties.append(Uplink(node, config.mqtt).run)
        if config.http is not False:
            from infra_gateway.website import Website

            duties.append(stack.enter_context(Website(node)).run)
        run(node, duties)


def _advise_edge(node: Node) -> None:
    if node.config.inbox or node.config.hook:
        log.warning("an edge opens no files, so the inbox and the hook are not used")
    if not node.config.mqtt:
        log.warning("with no --mqtt, this edge reaches the collector only as a device would")


async def deliver(collector: Collector, service: Service) -> None:
    """Assemble complete items, on a thread of their own so that contacts go on meanwhile."""
    loop, due, stop = asyncio.get_running_loop(), asyncio.Event(), threading.Event()
    service.notes["inbox"] = str(collector.inbox.path)
    collector.wake = lambda: loop.call_soon_threadsafe(due.set)
    try:
        while True:
            due.clear()
            with contextlib.suppress(PackmuleError):  # the engine has logged it
                while job := await service.call(collector.next_job):
                    outcome = await asyncio.to_thread(assemble, job, stop)
                    await service.call(collector.conclude, job, outcome)
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(RETRY_S):
                    await due.wait()
    finally:
        stop.set()
