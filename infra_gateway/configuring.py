"""Changing devices' settings from the collector, and following what became of the changes."""

from collections.abc import Mapping

from agent.base import schema
from agent.base.device_report import ChangeReport
from agent.base.errors import PackmuleError
from agent.config import keys
from agent.engine.gossip.bulletins import BulletinStore
from agent.engine.local_items import LocalItems
from agent.protocol.bulletins import SETTINGS, Bulletin, Change, Health, Subject

_MAX_VALUE = 64  # characters


def checked(values: Mapping[str, str]) -> dict[str, str]:
    """The changes by their proper keys. An empty value gives a device its own setting back."""
    asked = {keys.remote_key(key): value.strip() for key, value in values.items()}
    for key, value in asked.items():
        if len(value) > _MAX_VALUE:
            raise PackmuleError(f"{key}: a value has {_MAX_VALUE} characters at most")
        if value:
            keys.read_remote(key, value)
    return asked


def order(
    local: LocalItems, board: BulletinStore, devices: list[str], asked: dict[str, str]
) -> None:
    local.index.card.require_writable()
    clock = local.clock
    # By the date if that is higher, so that a collector restored from a backup still counts on.
    today = int((clock.now() + clock.date_offset_s()) / clock.speed * 1000)
    for subject in (Subject(SETTINGS, name) for name in devices):
        serial = max(board.serial(subject) + 1, today, 1)
        changes = _ordered(board, subject.device) | {k: Change(v, serial) for k, v in asked.items()}
        board.post(Bulletin(subject, serial, schema.pack(changes)))
        local.news.posted.add(subject)


def changes(board: BulletinStore, device: str, health: Health | None) -> list[ChangeReport]:
    reports: list[ChangeReport] = []
    for key, (value, serial) in _ordered(board, device).items():
        report: ChangeReport = {"key": key, "value": value, "state": "pending", "why": None}
        if health and health.settings_serial >= serial:
            report["why"] = health.refused.get(key)
            report["state"] = "refused" if key in health.refused else "applied"
        reports.append(report)
    return reports


def _ordered(board: BulletinStore, device: str) -> dict[str, Change]:
    entry = board.entries.get(Subject(SETTINGS, device))
    return schema.unpack(Bulletin, entry.document.body).changes() if entry else {}
