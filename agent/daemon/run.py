"""Running a node as a process, from taking the lock to a clean stop."""

import asyncio
import contextlib
import functools
import logging
import os
import signal
from collections.abc import Callable, Coroutine, Iterator, Sequence
from typing import Any

from agent.base.address import Address
from agent.base.errors import PackmuleError
from agent.config.settings import Config
from agent.daemon import logs
from agent.daemon.control import Control
from agent.daemon.control_socket import control_socket
from agent.daemon.notify import keep_notifying
from agent.daemon.parts import NodeParts
from agent.daemon.phones import serve_carriers
from agent.daemon.service import Service
from agent.engine.duty import Host
from agent.engine.node import Node
from agent.host.machine import Machine
from agent.host.state_folder import StateFolder
from agent.inbox.delivering import DeliveryDuty
from agent.members.enrolment import load_identity, load_revocations
from agent.network.connector import Connector, open_listener
from agent.outbox.watcher import Outbox
from agent.routing.individual import Individual
from agent.routing.registry import make_policy
from agent.security.identity import Identity
from agent.storage.index import refuse_newer

Task = Callable[[Service], Coroutine[Any, Any, None]]

log = logging.getLogger(__name__)


@contextlib.contextmanager
def open_node(
    folder: StateFolder,
    identity: Identity,
    config: Config,
    machine: Host,
    on_settings: Callable[[Config], object] = lambda _: None,
) -> Iterator[Node]:
    refuse_newer(folder.index)  # before even the lock is written
    with folder.locked():
        policy = make_policy(
            Individual.name if identity.is_gateway else config.policy, config.order
        )
        node = Node(folder, identity, config, policy, machine, on_settings)
        with contextlib.closing(node.store):
            node.trust.revoke(load_revocations(folder, identity))
            yield node


@contextlib.contextmanager
def open_logging_node(folder: StateFolder, identity: Identity, config: Config) -> Iterator[Node]:
    """The one node of this process, whose settings say how much the process logs."""
    _set_log_level(config)
    with open_node(folder, identity, config, Machine(), _set_log_level) as node:
        yield node


def receiving(parts: NodeParts) -> list[Task]:
    """The duties of a node that files are delivered to, which is any but an edge."""
    assert parts.delivering
    tasks: list[Task] = [functools.partial(_keep_delivering, parts.delivering)]
    if parts.hooks:
        tasks.append(functools.partial(Service.keep_doing, duty=parts.hooks))
    return tasks


async def _keep_delivering(delivering: DeliveryDuty, service: Service) -> None:
    path = str(delivering.inbox.path)

    async def answer(request: dict[str, object]) -> dict[str, object]:
        accept = bool(request.get("accept"))
        trouble = await asyncio.to_thread(delivering.try_inbox, service.steps, accept)
        service.deliveries_due.set()
        return {"path": path, "problem": trouble and trouble.report()}

    if delivering.is_watched:
        service.notes["inbox"], service.commands["inbox"] = path, answer
    await service.keep_doing(delivering, service.deliveries_due)


async def _keep_sending(outbox: Outbox, service: Service) -> None:
    outbox.announce(service.steps)
    await service.keep_doing(outbox)


def _set_log_level(config: Config) -> None:
    logs.configure("warning" if config.for_sync else config.log_level)


def run_device(folder: StateFolder, config: Config) -> None:
    identity = load_identity(folder)
    if identity.is_gateway:
        raise PackmuleError(f"{folder.path} holds a gateway: run `packmule gateway` on it")
    with open_logging_node(folder, identity, config) as node, contextlib.ExitStack() as stack:
        tasks = [*receiving(parts := NodeParts(node)), serve_carriers]
        if config.outbox:
            tasks.append(functools.partial(_keep_sending, parts.outbox(config.outbox)))
        if parts.vitals:
            tasks.append(functools.partial(Service.keep_doing, duty=parts.vitals))
        if config.http:
            from agent.daemon.device_site import DeviceSite  # most devices spare aiohttp's memory

            tasks.append(stack.enter_context(contextlib.closing(DeviceSite(node))).run)
        run(parts, tasks)


def run(parts: NodeParts, tasks: Sequence[Task] = ()) -> None:
    """Serve until SIGTERM or SIGINT."""

    async def until_signal() -> None:
        await serve(parts, stop_signal(parts.node.config.stop_on_eof), [*tasks, keep_notifying])

    asyncio.run(until_signal())
    log.info("stopped")


async def serve(parts: NodeParts, stop: asyncio.Event, tasks: Sequence[Task] = ()) -> None:
    node = parts.node
    for_commands = control_socket(node.folder, bool(node.index.card.refusal))
    with open_listener(node.config.listen) as listener, for_commands as control:
        listening = Address(*listener.getsockname()[:2])
        service = Service(parts)
        service.notes["port"] = listening.port
        role = "edge gateway" if node.identity.is_edge else "gateway"
        role = role if node.identity.is_gateway else f"device, policy {node.policy.name}"
        log.info("%s (%s) is listening on %s", node.name, role, listening)
        if not node.config.discovery and not node.config.peers:
            log.info("discovery is off and there are no static peers: waiting to be dialled")
        async with contextlib.aclosing(service), asyncio.TaskGroup() as group:
            connector = Connector(service.sessions, node.config)
            jobs = [service.keep_time(), service.keep_stepping(), connector.run(listener)]
            jobs += [service.keep_doing(parts.small_files), Control(service).run(control)]
            jobs += [task(service) for task in tasks]
            running = [group.create_task(job) for job in jobs]
            await stop.wait()
            for each in running:
                each.cancel()


def stop_signal(on_eof: bool) -> asyncio.Event:
    """Set by SIGTERM and SIGINT and, if asked, by the end of standard input."""
    loop, stop = asyncio.get_running_loop(), asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        loop.add_signal_handler(number, stop.set)

    def read_input() -> None:
        if not os.read(0, 4096):
            loop.remove_reader(0)
            stop.set()

    if on_eof:
        try:
            loop.add_reader(0, read_input)
        except OSError:  # a file or /dev/null, which has no end to wait for
            stop.set()
    return stop
