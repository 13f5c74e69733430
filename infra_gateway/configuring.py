"""Changing devices' settings from the collector, and following what became of the changes."""

from collections.abc import Collection, Mapping

from agent.base import schema
from agent.base.device_report import ChangeReport
from agent.base.errors import PackmuleError
from agent.config import keys
from agent.engine import recipients
from agent.engine.node import Node
from agent.protocol.bulletins import SETTINGS, Bulletin, Change, Health, Subject

_MAX_VALUE = 64  # characters


def configure(node: Node, names: Collection[str] | None, values: Mapping[str, str]) -> list[str]:
    """With no names, all devices. An empty value gives a device its own back. Returns the names."""
    asked = {keys.remote_key(key): value.strip() for key, value in values.items()}
    for key, value in asked.items():
        if len(value) > _MAX_VALUE:
            raise PackmuleError(f"{key}: a value has {_MAX_VALUE} characters at most")
        if value:
            keys.read_remote(key, value)
    devices = [device.name for device in recipients.find(node, names)]
    # By the date if that is higher, so that a collector restored from a backup still counts on.
    today = int((node.clock.now() + node.clock.date_offset_s()) / node.clock.speed * 1000)
    for subject in (Subject(SETTINGS, name) for name in devices):
        serial = max(node.board.serial(subject) + 1, today, 1)
        changes = _ordered(node, subject.device) | {k: Change(v, serial) for k, v in asked.items()}
        node.board.post(Bulletin(subject, serial, schema.pack(changes)))
        node.holdings.news.posted.add(subject)
    return devices


def changes(node: Node, device: str, health: Health | None) -> list[ChangeReport]:
    reports: list[ChangeReport] = []
    for key, (value, serial) in _ordered(node, device).items():
        report: ChangeReport = {"key": key, "value": value, "state": "pending", "why": None}
        if health and health.settings_serial >= serial:
            report["why"] = health.refused.get(key)
            report["state"] = "refused" if key in health.refused else "applied"
        reports.append(report)
    return reports


def _ordered(node: Node, device: str) -> dict[str, Change]:
    entry = node.board.entries.get(Subject(SETTINGS, device))
    return schema.unpack(Bulletin, entry.document.body).changes() if entry else {}
