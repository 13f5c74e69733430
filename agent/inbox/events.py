"""The events that a node raises, and their JSON. docs/mqtt.md describes them."""

import secrets

from agent.base.report_types import ItemReport
from agent.base.units import format_date
from agent.engine.local_items import LocalItems
from agent.inbox.names import unique_key
from agent.storage.index.deliveries import landed
from agent.storage.index.events import Body

VERSION = 1
BROKER, HOOK = "broker", "hook"  # the channels of the store's event queue

OF_ITEM = ("sender", "name", "size", "late", "carriers")
_OF_LOG = ("offset", "log", "log_offset", "log_sha256")
_OF_FILE = ("sha256", "path", "modified", *_OF_LOG)
_OF_DELIVERY = (*OF_ITEM, *_OF_FILE, "delay_s", "time", "timing", "gateways")
REVOKED = " (revoked)"  # this follows a sender's name in its folder's; no node can have such a name


def timestamp(local: LocalItems) -> str:
    return format_date(local.clock.date_s())


def event(local: LocalItems, kind: str) -> Body:
    return {
        "version": VERSION,
        "event": kind,
        "id": secrets.token_hex(16),
        "time": timestamp(local),
        "fleet": local.identity.fleet_id,
        "gateway": local.name,
    }


def delivered(local: LocalItems, report: ItemReport) -> None:
    """Queue the events that tell of a delivery.

    Call this in the step that signs the receipt, so that neither exists without the other.
    """
    has_broker = local.is_gateway and local.config.mqtt
    wanted = [BROKER] if has_broker else []
    _queue(local, report, [*wanted, HOOK] if local.config.hook else wanted)


def queue_hook(local: LocalItems, report: ItemReport) -> None:
    _queue(local, report, [HOOK])


def subject_of(item_id: str) -> str:
    return f"{item_id}/delivered"


def is_of_revoked_key(report: ItemReport) -> bool:
    """Say whether a delivered file was kept apart. Nothing is to act on such a file."""
    return landed(report).startswith(report["sender"] + REVOKED)


def _queue(local: LocalItems, report: ItemReport, channels: list[str]) -> None:
    if channels:
        body = event(local, "delivered") | {"item": report["id"], "on_time": not report["late"]}
        body |= {key: report.get(key) for key in _OF_DELIVERY} | {"key": unique_key(report)}
        for channel in channels:
            local.index.events.add(channel, subject_of(report["id"]), body)
