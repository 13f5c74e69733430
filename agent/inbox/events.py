"""The events that a node raises, and their JSON. docs/mqtt.md describes them."""

import datetime
import secrets

from agent.base.report_types import ItemReport
from agent.engine.local_items import LocalItems
from agent.storage.index.events import Body

VERSION = 1
BROKER, HOOK = "broker", "hook"  # the channels of the store's event queue

OF_ITEM = ("sender", "name", "size", "late", "carriers")
_OF_DELIVERY = (*OF_ITEM, "sha256", "path", "delay_s", "time", "gateways", "modified", "offset")


def timestamp(local: LocalItems) -> str:
    moment = datetime.datetime.fromtimestamp(local.clock.date_s(), datetime.UTC)
    return moment.isoformat(timespec="seconds").replace("+00:00", "Z")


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
    body = event(local, "delivered") | {"item": report["id"], "on_time": not report["late"]}
    body |= {key: report.get(key) for key in _OF_DELIVERY}
    has_broker = local.is_gateway and local.config.mqtt
    for channel, wanted in ((BROKER, has_broker), (HOOK, local.config.hook)):
        if wanted:
            local.index.events.add(channel, f"{report['id']}/delivered", body)
