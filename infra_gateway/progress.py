"""The `progress` events of items that are on their way in."""

from agent.engine import reports
from agent.engine.node import Node
from agent.inbox.events import BROKER, OF_ITEM, event

_OF_PROGRESS = (*OF_ITEM, "arrived_bytes", "remaining_s")


class ProgressWatch:
    """Stores a `progress` event for each incoming item that has changed since the last look.

    `look` must run on the engine's thread.
    """

    def __init__(self, node: Node) -> None:
        self._node = node
        self._told_bytes: dict[bytes, int] = {}

    def look(self) -> None:
        node = self._node
        coming = (i for i in node.store.items.values() if i.pieces.held and not i.recipients)
        # No `delivered` would follow for a crate: its files each have their own.
        held_bytes = {item.id: item.held_bytes for item in coming if not item.manifest.files}
        for item_id, size_bytes in held_bytes.items():
            item = node.store.items[item_id]
            if size_bytes != self._told_bytes.get(item_id) and not item.is_whole:
                report = reports.item(node.local, item)
                body = event(node.local, "progress") | {"item": report["id"]}
                body |= {key: report.get(key) for key in _OF_PROGRESS}
                node.index.events.add(BROKER, f"{report['id']}/progress", body)
        self._told_bytes = held_bytes
