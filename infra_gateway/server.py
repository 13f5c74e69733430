"""A gateway as a process: a node, with the duties of a collector or of an edge."""

import contextlib
import logging

from agent.config.settings import Config
from agent.daemon.cached_view import CachedView
from agent.daemon.parts import NodeParts
from agent.daemon.phones import serve_carriers
from agent.daemon.run import Task, open_logging_node, receiving, run
from agent.engine.node import Node
from agent.host.state_folder import StateFolder
from agent.members.enrolment import load_fleet_keys, load_identity
from infra_gateway.fleet import Fleet

log = logging.getLogger(__name__)


def run_gateway(folder: StateFolder, config: Config) -> None:
    identity = load_identity(folder)
    if not identity.is_edge:
        load_fleet_keys(folder, identity)  # this refuses the folder of a device
    with open_logging_node(folder, identity, config) as node, contextlib.ExitStack() as stack:
        parts, tasks = NodeParts(node), list[Task]([serve_carriers])
        devices = None
        if not parts.delivering:
            _advise_edge(node)
        else:
            fleet = Fleet.of(node)
            devices = CachedView(fleet.devices)
            tasks += [*receiving(parts), fleet.run]
            log.info("files land in %s", parts.delivering.inbox.path)
        # These import libraries that cost time and memory, so only where they are wanted.
        if config.mqtt:
            from infra_gateway.mqtt.uplink import BrokerDuty

            tasks.append(BrokerDuty(node, config.mqtt, devices).run)
        if config.http is not False:
            from infra_gateway.website import Website

            tasks.append(stack.enter_context(contextlib.closing(Website(node, devices))).run)
        run(parts, tasks)


def _advise_edge(node: Node) -> None:
    if not node.config.mqtt:
        log.warning("with no --mqtt, this edge reaches the collector only as a device would")
