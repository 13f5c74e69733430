"""The events that a gateway raises, and their JSON. docs/mqtt.md describes them."""

import datetime
import secrets

from agent.engine import reports
from agent.engine.node import Node
from agent.report_types import ItemReport
from agent.storage.events import Body

VERSION = 1
BROKER, HOOK = "broker", "hook"  # the channels of the store's event queue

_OF_ITEM = ("sender", "name", "size", "late", "carriers")
_OF_PROGRESS = (*_OF_ITEM, "arrived_bytes", "remaining_s")
_OF_DELIVERY = (*_OF_ITEM, "sha256", "path", "delay_s", "time", "gateways")


def timestamp() -> str:
    return datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds").replace("+00:00", "Z")


def event(node: Node, kind: str) -> Body:
    return {
        "version": VERSION,
        "event": kind,
        "id": secrets.token_hex(16),
        "time": timestamp(),
        "fleet": node.identity.fleet_id,
        "gateway": node.name,
    }


def delivered(node: Node, report: ItemReport) -> None:
    """Call in the step that signs the receipt, so that neither exists without the other."""
    body = event(node, "delivered") | {"item": report["id"], "on_time": not report["late"]}
    body |= {key: report.get(key) for key in _OF_DELIVERY}
    for channel, wanted in ((BROKER, node.config.mqtt), (HOOK, node.config.hook)):
        if wanted:
            node.store.events.add(channel, f"{report['id']}/delivered", body)


class ProgressWatch:
    """Raises an event for each unfinished item that has changed since the last look."""

    def __init__(self, node: Node) -> None:
        self._node = node
        self._told_bytes: dict[bytes, int] = {}

    def look(self) -> None:
        node = self._node
        held_bytes = {item.id: item.held_bytes for item in node.store.items.values() if item.held}
        for item_id, size_bytes in held_bytes.items():
            item = node.store.items[item_id]
            if size_bytes != self._told_bytes.get(item_id) and not item.is_whole:
                report = reports.item(node, item)
                body = event(node, "progress") | {"item": report["id"]}
                body |= {key: report.get(key) for key in _OF_PROGRESS}
                node.store.events.add(BROKER, f"{report['id']}/progress", body)
        self._told_bytes = held_bytes
