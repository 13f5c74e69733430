"""aiomqtt's client, made to tell what the broker did with a message."""

import asyncio
import logging
import socket
from collections.abc import AsyncIterator, Callable
from typing import Any, Self

import aiomqtt
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from agent.base.address import Broker
from agent.base.problems import Problem
from agent.base.text import read_text
from agent.config.settings import Config
from agent.network.link import stretched_s
from infra_gateway.mqtt.allowance import wire_bytes
from infra_gateway.mqtt.connection import Connection
from infra_gateway.mqtt.tls import make_context

# Heartbeats and timeouts are this many times a radio link's, since this link may be metered.
SLOWER = 5
_TIMEOUT_S = 30
_CONNECTION_BYTES = {False: 1500, True: 8000}  # without TLS, and with it
_MAX_KEEPALIVE_S = 65535
_NO_SUBSCRIBERS = 0x10
_MAX_PACKET_BYTES = 1 << 28  # MQTT's own limit
_PUBLISH_BYTES = 10  # at most, beside topic and payload: type, three lengths and the packet's id

Reporter = Callable[[Problem | None], None]  # hears what is wrong, and None once that is over


class BrokerRefusedError(Exception):
    """The broker is there, and would not take a message."""

    def __init__(self, cause: str, cure: str = "check its ACL") -> None:
        super().__init__(cause)
        self.cure = cure

    @property
    def problem(self) -> Problem:
        return Problem("broker", str(self), self.cure)


class BrokerClient(Connection):
    """A connection to the broker that keeps to the broker's limits and reports its refusals.

    aiomqtt 2 drops those limits, and an acknowledgement's reason code. So it would send what the
    broker hangs up on, and take a refusal for success. Only the event loop may call this class's
    methods.
    """

    def __init__(
        self,
        *arguments: Any,
        max_packet_bytes: int | None = None,
        spend: Callable[[int], None] = lambda _: None,
        **options: Any,
    ) -> None:
        """`spend` is called with the estimated bytes of each connection and each message."""
        super().__init__(*arguments, **options)
        self._max_packet_bytes = max_packet_bytes or _MAX_PACKET_BYTES
        self._secure = options.get("tls_context") is not None
        self._spend = spend
        self._retains = True
        self._qos = 1
        self._turn = asyncio.Lock()
        self._objection: ReasonCode | None = None

    async def __aenter__(self) -> Self:
        self._spend(_CONNECTION_BYTES[self._secure])
        return await super().__aenter__()

    def room_bytes(self, topic: str) -> int:
        """The largest payload that the broker takes on this topic."""
        return self._max_packet_bytes - _PUBLISH_BYTES - len(topic.encode())

    async def tell(self, topic: str, payload: bytes | str, retain: bool = False) -> bool:
        """Publish at QoS 1. False if the broker accepted it, but nobody is subscribed.

        A broker that lacks QoS 1 or retained messages gets it without.
        """
        payload = payload.encode() if isinstance(payload, str) else payload
        if len(payload) > self.room_bytes(topic):
            cause = f"a message to {topic} is over the limit of {self._max_packet_bytes} bytes"
            raise BrokerRefusedError(cause, "raise the broker's maximum packet size")
        async with self._turn:  # one at a time, so that any objection is to this one
            self._objection = None
            self._spend(wire_bytes(len(topic) + len(payload)) + wire_bytes(0))
            await self.publish(topic, payload, qos=self._qos, retain=retain and self._retains)
            code = self._take_objection()
        if code is not None and code.value != _NO_SUBSCRIBERS:
            raise BrokerRefusedError(f"the broker refused a publish to {topic} ({code})")
        return code is None

    async def post(self, topic: str, payload: bytes) -> None:
        """Publish at QoS 0."""
        self._spend(wire_bytes(len(topic) + len(payload)))
        await self.publish(topic, payload)

    async def heard(self) -> AsyncIterator[tuple[str, bytes]]:
        """Yield each incoming message's topic and payload. Raises when the connection is lost."""
        async for message in self.messages:
            self._spend(wire_bytes(len(message.topic.value) + len(message.payload)))
            yield message.topic.value, message.payload

    async def listen(self, topic: str) -> None:
        for code in await self.subscribe(topic):
            if isinstance(code, ReasonCode) and code.is_failure:
                raise BrokerRefusedError(f"the broker refused a subscription to {topic} ({code})")

    def _take_objection(self) -> ReasonCode | None:
        code, self._objection = self._objection, None
        return code

    def _on_connect(
        self,
        client: Any,
        userdata: Any,
        flags: Any,
        reason_code: ReasonCode,
        properties: Properties | None = None,
    ) -> None:
        announced_bytes = getattr(properties, "MaximumPacketSize", _MAX_PACKET_BYTES)
        self._max_packet_bytes = min(self._max_packet_bytes, announced_bytes)
        self._retains = bool(getattr(properties, "RetainAvailable", True))
        self._qos = min(getattr(properties, "MaximumQoS", 1), 1)
        super()._on_connect(client, userdata, flags, reason_code, properties)

    def _on_disconnect(self, *arguments: Any, **options: Any) -> None:
        if not self._connected.done():  # aiomqtt would wait out its timeout
            # paho keeps the TLS alert to itself.
            hint = "it may want a client certificate, in `mqtt_cert_file`, or lack MQTT 5"
            hint = hint if self._secure else "if it uses TLS, write mqtts://"
            self._connected.set_exception(
                aiomqtt.MqttError(f"it hung up without an answer; {hint}")
            )
        super()._on_disconnect(*arguments, **options)

    def _on_publish(
        self, client: Any, userdata: Any, mid: int, reason_code: ReasonCode, properties: Any
    ) -> None:
        if reason_code.value:
            self._objection = reason_code
        super()._on_publish(client, userdata, mid, reason_code, properties)


def heartbeat_s(config: Config) -> float:
    return config.mqtt_heartbeat_s or SLOWER * config.heartbeat_s


def connection_options(broker: Broker, config: Config, name: str) -> dict[str, Any]:
    """The client's arguments. It reads the files now, so that a mistake shows at the start."""
    password, timeout_s = broker.password, stretched_s(_TIMEOUT_S, config)
    if config.mqtt_password_file:
        password = read_text(config.mqtt_password_file, "broker's password file").strip()
    return {
        "hostname": broker.address.host,
        "port": broker.address.port,
        "username": broker.user or (None if password is None else name),
        "password": password,
        "tls_context": make_context(broker, config),
        "max_packet_bytes": config.mqtt_max_packet_bytes,
        "protocol": aiomqtt.ProtocolVersion.V5,
        # The library resets the level of its default logger on import.
        "logger": logging.getLogger("aiomqtt"),
        "keepalive": min(round(max(timeout_s, 2 * heartbeat_s(config))), _MAX_KEEPALIVE_S),
        "timeout": timeout_s,
        "socket_options": [(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
    }
