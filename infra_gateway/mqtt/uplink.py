"""A gateway's connection to the broker, made anew whenever it fails. aiomqtt does not do that."""

import asyncio
import contextlib
import functools
import json
import logging
import math

import aiomqtt

from agent.base.address import Broker
from agent.base.device_report import DeviceReport
from agent.base.errors import reason
from agent.base.problems import Problem, Problems
from agent.daemon.cached_view import CachedView
from agent.daemon.service import Service
from agent.engine.node import Node
from agent.inbox import events
from infra_gateway.mqtt import tls
from infra_gateway.mqtt.bridge import Bridge
from infra_gateway.mqtt.client import BrokerClient, BrokerRefusedError, connection_options
from infra_gateway.mqtt.devices import DeviceEvents
from infra_gateway.mqtt.metering import Metering
from infra_gateway.mqtt.publisher import Publisher
from infra_gateway.progress import ProgressWatch

_ROOT = f"packmule/v{events.VERSION}"
_FIRST_RETRY_S = 0.25
_LAST_RETRY_S = 5.0
_PROGRESS_S = 1.0
_GOODBYE_S = 2.0
_RETAIN_NOT_SUPPORTED = 0x9A
_QOS_NOT_SUPPORTED = 0x9B

log = logging.getLogger(__name__)


class BrokerDuty:
    """The duty that keeps a gateway connected to its broker.

    For each connection it starts a new `Bridge`, and at the collector a `Publisher` and
    `DeviceEvents`. Their problems, and its own, show in `status`. It runs on the event loop.
    """

    def __init__(
        self, node: Node, broker: Broker, devices: CachedView[list[DeviceReport]] | None = None
    ) -> None:
        """`devices` is the fleet's view, which only the collector has."""
        self._devices = devices
        self._node = node
        self._broker = broker
        self._options = connection_options(broker, node.config, node.name)
        self._events = f"{_ROOT}/events/{node.identity.fleet_id}/{node.name}"
        self._links = f"{_ROOT}/links/{node.identity.fleet_id}"
        self._metering = Metering(node)
        self._will_retained, self._will_qos = True, 1
        self._connected = False
        self._problems = Problems()

    async def run(self, service: Service) -> None:
        self._service = service
        self._report("connection", None)
        async with asyncio.TaskGroup() as group:
            group.create_task(self._keep_connecting())
            group.create_task(self._metering.run(service))
            if self._node.identity.is_collector:
                watch = ProgressWatch(self._node)
                while True:
                    await service.attempt(watch.look)
                    await asyncio.sleep(_PROGRESS_S)

    async def _keep_connecting(self) -> None:
        loop, task, pause_s = asyncio.get_running_loop(), asyncio.current_task(), _FIRST_RETRY_S
        longest_s = max(_LAST_RETRY_S, self._metering.allowance.retry_s)
        while True:
            began_s = loop.time()
            try:
                await asyncio.create_task(self._connect())
            except* (aiomqtt.MqttError, UnicodeError) as errors:
                what = "lost the connection" if self._connected else "cannot connect"
                self._connected = False
                for part in self._problems.keys() - {"broker's connection"}:
                    del self._problems[part]  # not cured, but unknown until there is a connection
                if not self._simplify_will(_code(errors)):
                    self._report("connection", _problem(what, errors))
            if task and task.cancelling():  # a failed goodbye hides the cancellation
                raise asyncio.CancelledError
            lasted = loop.time() - began_s > 2 * _LAST_RETRY_S
            pause_s = _FIRST_RETRY_S if lasted else min(2 * pause_s, longest_s)
            await asyncio.sleep(pause_s)

    def _simplify_will(self, code: object) -> bool:
        """Drop the feature of the MQTT will that the broker refused. Return whether there was one.

        The will is sent before the broker has said what it supports.
        """
        if code == _RETAIN_NOT_SUPPORTED and self._will_retained:
            self._will_retained = False
            log.info("the broker %s retains no messages, so events go without", self._broker)
        elif code == _QOS_NOT_SUPPORTED and self._will_qos:
            self._will_qos = 0
            log.warning("the broker %s lacks QoS 1, so events can be lost", self._broker)
        else:
            return False
        return True

    async def _connect(self) -> None:
        node, status = self._node, f"{self._events}/status"
        offline = events.event(node.local, "offline") | {
            "time": None
        }  # unknown when the will is made
        will = aiomqtt.Will(status, json.dumps(offline), self._will_qos, self._will_retained)
        identifier = f"packmule-{node.identity.fleet_id}-{node.name}"
        allowance = self._metering.allowance
        client = BrokerClient(
            **self._options, identifier=identifier, will=will, spend=allowance.spend
        )
        async with client:
            self._connected = True
            self._report("connection", None)
            log.info("connected to the broker %s", self._broker)
            report = functools.partial(self._report, "links")
            bridge = Bridge(
                client, self._service.sessions, self._links, report, node.config, allowance
            )
            report = functools.partial(self._report, "events")
            publisher = Publisher(client, self._service, self._events, report)
            try:
                async with asyncio.TaskGroup() as group:
                    group.create_task(bridge.run(node.name if node.identity.is_edge else None))
                    await self._announce(client, group)
                    if self._devices:
                        states = DeviceEvents(client, self._service, self._events, self._devices)
                        group.create_task(states.run())
                    if node.identity.is_collector:
                        await publisher.run()
            except asyncio.CancelledError:
                client.timeout = _GOODBYE_S
                goodbye = json.dumps(events.event(node.local, "offline"))
                with contextlib.suppress(aiomqtt.MqttError, BrokerRefusedError):
                    await client.tell(status, goodbye, retain=True)
                    await publisher.forget(math.inf)
                raise

    async def _announce(
        self, client: BrokerClient, group: asyncio.TaskGroup, pause_s: float = 0
    ) -> None:
        await asyncio.sleep(pause_s)
        online = json.dumps(events.event(self._node.local, "online"))
        try:
            await client.tell(f"{self._events}/status", online, retain=True)
        except BrokerRefusedError as refusal:
            self._report("status", refusal.problem)
            pause_s = max(_LAST_RETRY_S, self._metering.allowance.retry_s)
            group.create_task(self._announce(client, group, pause_s))
        else:
            self._report("status", None)

    def _report(self, part: str, problem: Problem | None) -> None:
        url, problems = str(self._broker), self._problems
        problems.note(f"broker's {part}", problem, subject=f"broker {url}")
        self._node.problems.of_duties["broker"] = [each.about(url) for each in problems.values()]
        first = next(map(str, problems.values()), None)
        self._service.notes["broker"] = {"url": url, "connected": self._connected, "problem": first}


def _first_cause(error: BaseException) -> BaseException:
    while isinstance(error, BaseExceptionGroup):
        error = error.exceptions[0]
    return error.__cause__ or error


def _code(error: BaseException) -> object:
    return getattr(_first_cause(error), "rc", None)


def _problem(what: str, error: BaseException) -> Problem:
    code, cause = _code(error), reason(_first_cause(error))
    cure = tls.cure_for(cause) or "check that the broker runs, and its address"
    if code in (134, 135):
        cause, cure = str(code), "check the user name and the password"
    elif code == 149:
        cause, cure = str(code), "set `mqtt_max_packet` to the broker's limit"
    elif code == 128:  # "unspecified error", which is how paho reports a closed socket
        cause = "the broker hung up"
    return Problem("broker", f"{what}: {cause}", f"nothing is dropped: {cure}")
