"""Changing devices' settings from the collector, and following what became of the changes."""

from collections.abc import Mapping

from agent.base.device_report import ChangeReport
from agent.base.errors import PackmuleError
from agent.config import keys
from agent.config.settings import Config
from agent.engine.gossip import settings
from agent.engine.gossip.bulletins import BulletinStore
from agent.engine.local_items import LocalItems
from agent.protocol.bulletins import SETTINGS, Health, Subject


def checked(values: Mapping[str, str]) -> dict[str, str]:
    """The changes by their proper keys. An empty value gives a device its own setting back."""
    asked = {keys.remote_key(key): value.strip() for key, value in values.items()}
    for key, value in asked.items():
        if len(value.encode(errors="replace")) > (most := keys.most_chars(key)):
            raise PackmuleError(f"{key}: a value has {most} characters at most")
        if value:
            keys.read_remote(key, value)
    return asked


def order(
    local: LocalItems, board: BulletinStore, devices: list[str], asked: dict[str, str]
) -> None:
    local.index.card.require_writable()
    for device in devices:
        settings.order(local, board, device, asked)


def changes(board: BulletinStore, device: str, health: Health | None) -> list[ChangeReport]:
    """A change is applied only if the device has had a bulletin with it, and shows its value."""
    if not (bulletin := board.bulletin(Subject(SETTINGS, device))):
        return []
    reports: list[ChangeReport] = []
    for key, (value, serial) in bulletin.changes().items():
        report: ChangeReport = {"key": key, "value": value, "state": "pending", "why": None}
        reports.append(report)
        if not (health and serial <= health.settings_serial):
            continue
        if not bulletin.includes(health.settings_serial):
            continue  # the device answers a bulletin that the collector has forgotten
        if key in health.refused:
            report["state"], report["why"] = "refused", health.refused[key]
        elif (in_force := health.settings.get(key)) is None or _shows_as(key, value, in_force):
            report["state"] = "applied"
        elif health.settings_serial == bulletin.serial:
            why = f"it keeps {in_force}, a change that this gateway has forgotten: order it again"
            report["state"], report["why"] = "refused", why
    return reports


def _shows_as(key: str, value: str, in_force: str) -> bool:
    """Whether a device with this value says that. An empty value fits any, being its own."""
    return not value or keys.shown(keys.overlay(Config(), {key: value})[0]).get(key) == in_force
