"""The gateway as a process: a node, with a collector beside it."""

import asyncio
import contextlib
import dataclasses
import functools
import threading

from agent.daemon.config import Config
from agent.daemon.run import open_node, run
from agent.daemon.service import Service
from agent.errors import PackmuleError
from agent.routing.individual import Individual
from agent.storage.enrolment import load_fleet_keys, load_identity
from agent.storage.folder import StateFolder
from infra_gateway.assembly import assemble
from infra_gateway.collector import RETRY_S, Collector
from infra_gateway.inbox import Inbox


def run_gateway(folder: StateFolder, config: Config) -> None:
    identity = load_identity(folder)
    keys = load_fleet_keys(folder, identity)
    with open_node(folder, identity, dataclasses.replace(config, policy=Individual.name)) as node:
        if config.inbox is None:
            raise PackmuleError("the gateway needs an inbox: give --inbox DIR")
        collector = Collector(node, keys, Inbox(config.inbox))
        run(node, [functools.partial(deliver, collector)])


async def deliver(collector: Collector, service: Service) -> None:
    """Assemble complete items, on a thread of their own so that contacts go on meanwhile."""
    loop, due, stop = asyncio.get_running_loop(), asyncio.Event(), threading.Event()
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
