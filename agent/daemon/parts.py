"""Putting together the parts that work around a node's engine."""

import functools
from pathlib import Path

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

from agent.carrier.desk import CarrierDesk
from agent.carrier.plugged import PluggedSticks
from agent.carrier.visit import OwnFiles
from agent.daemon.vitals_file import VitalsFile
from agent.engine.duty import Steps
from agent.engine.node import Node
from agent.inbox.delivering import DeliveryDuty
from agent.inbox.folder import Inbox
from agent.inbox.hooks import Hooks
from agent.inbox.receipts import ReceiptSigner
from agent.inbox.scheduler import DeliveryScheduler, has_delivered_to
from agent.inbox.way_out import WayOut
from agent.outbox.watcher import Outbox
from agent.sending.commands import ItemCommands
from agent.sending.small_files import SmallFiles
from agent.sending.way_in import WayIn


class NodeParts:
    """A node with its ways in and out, and its desk for carriers. Daemon and tests run the same."""

    def __init__(self, node: Node) -> None:
        self.node = node
        self.way_in = WayIn(node.local, node.machine.overlapped, self._make_room)
        self.small_files = SmallFiles(self.way_in, node.healing)
        self.commands = ItemCommands(node.settlement, self.small_files)
        self.delivering, self.hooks = None, None
        if not node.identity.is_edge:
            inbox = open_inbox(node, node.fleet_key, node.config.inbox or node.folder.inbox)
            self.delivering = delivery_duty(node, inbox)
            if node.config.hook or node.index.deliveries.has_owed():
                self.hooks = Hooks(node.local, inbox)
        self.intake = self.delivering.scheduler if self.delivering else None
        own_files = OwnFiles(self.take_in_all, self._make_room, self.unsent_bytes)
        self.desk = CarrierDesk(node, self.intake, own_files)
        self.is_syncing = node.config.for_sync  # `sync` is looking for somebody to take files
        self.plugged = PluggedSticks(node, self.desk)
        self.vitals = VitalsFile(node.local, node.config.vitals) if node.config.vitals else None
        self._outbox: Outbox | None = None

    def outbox(self, root: Path) -> Outbox:
        node = self.node
        helpers = self.way_in, node.healing, self.small_files, self.commands.withdraw
        self._outbox = Outbox(*helpers, self._is_visited, node.folder, root, node.machine)
        return self._outbox

    def take_in_all(self, steps: Steps, until_s: float | None = None) -> None:
        """Make all of this node's own files and its vitals ready, for a carrier or for `sync`."""
        if self._outbox:
            self._outbox.catch_up(steps, until_s)
        self.small_files.work(steps)
        if self.vitals:
            self.vitals.work(steps, is_visit=True)

    def unsent_bytes(self) -> list[int]:
        return self._outbox.unsent_bytes() if self._outbox else []

    def is_moving_files(self) -> bool:
        """This is for the engine's thread."""
        return bool(self.desk.serving) or any(c.is_busy for c in self.node.contacts.values())

    def _is_visited(self) -> bool:
        return self.is_syncing or self.is_moving_files()

    def _make_room(self, steps: Steps) -> None:
        if self._outbox:
            self._outbox.make_room(steps)


def open_inbox(node: Node, fleet_key: X25519PrivateKey | None, path: Path) -> Inbox:
    """Only the holder of the fleet's key has an operator, who can be asked to accept a folder."""
    was_used = functools.partial(has_delivered_to, node.local)
    return Inbox(path, node.folder, was_used, unattended=fleet_key is None)


def delivery_duty(node: Node, inbox: Inbox) -> DeliveryDuty:
    signer = ReceiptSigner(node.settlement, node.devices)
    scheduler = DeliveryScheduler(signer, node.healing, node.fleet_key, inbox)
    way_out = WayOut(scheduler, node.settings, node.machine.overlapped)
    # Most devices are never sent a file, and need not have the usual folder made or watched.
    return DeliveryDuty(scheduler, way_out, node.identity.is_collector or bool(node.config.inbox))
