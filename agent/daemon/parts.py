"""Putting together the parts that work around a node's engine."""

import functools
from pathlib import Path

from agent.carrier.desk import CarrierDesk
from agent.engine.node import Node
from agent.outbox.review import review
from agent.outbox.watcher import Outbox
from agent.sending.commands import ItemCommands
from agent.sending.small_files import SmallFiles
from agent.sending.way_in import WayIn


class NodeParts:
    """A node with its way in and its desk for carriers. The daemon and the tests run the same."""

    def __init__(self, node: Node) -> None:
        self.node = node
        self.way_in = WayIn(node.holdings, node.machine.overlapped)
        self.small_files = SmallFiles(self.way_in, node.healing)
        self.commands = ItemCommands(node.settlement, self.small_files)
        self.desk = CarrierDesk(node, self.small_files.work)

    def outbox(self, root: Path) -> Outbox:
        node = self.node
        reviewer = functools.partial(review, node.holdings, self.small_files, node.healing)
        return Outbox(self.way_in, reviewer, node.folder, root, node.machine)
