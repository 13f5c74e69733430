"""A gateway as a process: a node, with the duties of a collector or of an edge."""

import asyncio
import contextlib
import dataclasses
import functools
import logging
import threading
from pathlib import Path

from agent.config import Config
from agent.daemon.run import Duty, open_node, run
from agent.daemon.service import Service
from agent.engine.node import Node
from agent.errors import PackmuleError
from agent.routing.individual import Individual
from agent.storage.enrolment import load_fleet_keys, load_identity
from agent.storage.folder import StateFolder
from infra_gateway.assembly import Job
from infra_gateway.collector import Collector
from infra_gateway.delivery import deliver
from infra_gateway.hooks import Hooks

_LOOK_S = 1.0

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
            collector = Collector(node, keys, config.inbox or folder.inbox)
            duties.append(functools.partial(keep_delivering, collector))
            log.info("files land in %s", collector.inbox.path)
        # These import libraries that cost time and memory, so only where they are wanted.
        if config.mqtt:
            from infra_gateway.mqtt.uplink import Uplink

            duties.append(Uplink(node, config.mqtt).run)
        if config.http is not False:
            from infra_gateway.website import Website

            duties.append(stack.enter_context(contextlib.closing(Website(node))).run)
        run(node, duties)


def _advise_edge(node: Node) -> None:
    if node.config.inbox or node.config.hook:
        log.warning("an edge opens no files, so the inbox and the hook are not used")
    if not node.config.mqtt:
        log.warning("with no --mqtt, this edge reaches the collector only as a device would")


async def keep_delivering(collector: Collector, service: Service) -> None:
    """On a thread of its own, so that contacts go on however slow the inbox's drive is."""
    loop, due, stop = asyncio.get_running_loop(), asyncio.Event(), threading.Event()
    inbox, spare_bytes = collector.inbox, service.node.config.min_free_bytes // 2
    one_look = asyncio.Lock()

    async def look() -> None:
        async with one_look:
            if (trouble := await asyncio.to_thread(inbox.look)) != collector.trouble:
                await service.call(collector.note_inbox, trouble)

    async def answer(request: dict[str, object]) -> dict[str, object]:
        async with one_look:
            if request.get("accept"):
                await asyncio.to_thread(inbox.accept)
            trouble = await asyncio.to_thread(inbox.look, rehearse=True)
        await look()
        return {"path": str(inbox.path), "problem": trouble and trouble.report()}

    def intend(job: Job, path: Path) -> bool:
        return not stop.is_set() and bool(service.attempt_from_thread(collector.intend, job, path))

    service.notes["inbox"], service.commands["inbox"] = str(inbox.path), answer
    collector.wake = lambda: loop.call_soon_threadsafe(due.set)
    try:
        while True:
            due.clear()
            with contextlib.suppress(PackmuleError):  # the engine has logged it
                await look()
                while job := await service.call(collector.next_job):
                    told = functools.partial(intend, job)
                    outcome = await asyncio.to_thread(deliver, job, inbox, spare_bytes, told, stop)
                    if outcome.failure:
                        await look()
                    await service.call(collector.conclude, job, outcome)
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_LOOK_S):
                    await due.wait()
    finally:
        stop.set()
