"""The `device` events: each device's last state, retained by the broker."""

import asyncio
import contextlib
import json
import logging

from agent.base.device_report import DeviceReport
from agent.base.errors import PackmuleError
from agent.daemon.cached_view import CachedView
from agent.daemon.service import Service
from agent.inbox.events import event
from infra_gateway.mqtt.client import BrokerClient, BrokerRefusedError

_EVERY_S = 2.0
_EVERY_DEVICE_S = 0.01  # so a large fleet is looked at less often
_REFUSED_S = 60.0
_TICKING = ("heard_s", "delivered_s", "report_s", "usual_gap_s", "earlier_card")

log = logging.getLogger(__name__)


class DeviceEvents:
    """Publishes a device's state whenever it changes. It runs on the event loop.

    It lasts for one connection, and begins with every device, since the broker may have lost them.

    Only the newest state matters, so none is kept on disk or stands in line before a delivery.
    """

    def __init__(
        self,
        client: BrokerClient,
        service: Service,
        root: str,
        devices: CachedView[list[DeviceReport]],
    ) -> None:
        self._client, self._service, self._root, self._devices = client, service, root, devices
        self._told: dict[str, object] = {}
        self._refused = False

    async def run(self) -> None:
        while True:
            try:
                with contextlib.suppress(PackmuleError):  # the engine has logged it, and recovered
                    await self._tell_changes()
            except BrokerRefusedError as refusal:
                # This is not reported as a problem: an owner may well leave these out of the ACL.
                if not self._refused:
                    log.warning("%s; for `device` events, allow that in its ACL", refusal)
                self._refused = True
                await asyncio.sleep(_REFUSED_S)
            await asyncio.sleep(max(_EVERY_S, _EVERY_DEVICE_S * len(self._told)))

    async def _tell_changes(self) -> None:
        for device in await self._devices.get(self._service):
            name, essence = device["name"], _essence(device)
            if self._told.get(name) != essence:
                body = json.dumps({**event(self._service.node.local, "device"), **device})
                await self._client.tell(f"{self._root}/device/{name}", body, retain=True)
                self._told[name] = essence


def _essence(device: DeviceReport) -> object:
    """The device's report, without the parts that change merely because time passes."""
    problems = [problem for problem in device["problems"] if problem["kind"] != "overdue"]
    return {**device, **dict.fromkeys(_TICKING), "problems": problems}
