"""aiomqtt's client, made to tell what the broker did with a message."""

import asyncio
import logging
import socket
import ssl
from collections.abc import Callable
from typing import Any

import aiomqtt
from paho.mqtt.reasoncodes import ReasonCode

from agent.address import Broker
from agent.config import Config
from agent.errors import PackmuleError, reason
from agent.problem import Problem
from agent.text import read_text
from infra_gateway.mqtt.connection import Connection

_KEEPALIVE_S = 30
_TIMEOUT_S = 30
_NO_SUBSCRIBERS = 0x10

Reporter = Callable[[Problem | None], None]  # hears what is wrong, and None once that is over


class RefusedError(Exception):
    """The broker is there, and would not take a message."""

    @property
    def problem(self) -> Problem:
        return Problem("broker", str(self), "check its ACL")


class Client(Connection):
    """aiomqtt drops an acknowledgement's reason code, and so takes a refusal for success."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._turn = asyncio.Lock()
        self._objection: ReasonCode | None = None

    async def tell(self, topic: str, payload: bytes | str, retain: bool = False) -> bool:
        """Publish at QoS 1. False if the broker accepted it, but nobody is subscribed."""
        async with self._turn:  # one at a time, so that any objection is to this one
            self._objection = None
            await self.publish(topic, payload, qos=1, retain=retain)
            code = self._take_objection()
        if code is not None and code.value != _NO_SUBSCRIBERS:
            raise RefusedError(f"the broker refused a publish to {topic} ({code})")
        return code is None

    async def listen(self, topic: str) -> None:
        for code in await self.subscribe(topic):
            if isinstance(code, ReasonCode) and code.is_failure:
                raise RefusedError(f"the broker refused a subscription to {topic} ({code})")

    def _take_objection(self) -> ReasonCode | None:
        code, self._objection = self._objection, None
        return code

    def _on_disconnect(self, *arguments: Any, **options: Any) -> None:
        if not self._connected.done():  # aiomqtt would wait out its timeout
            hint = "it hung up without an answer; if it uses TLS, write mqtts://"
            self._connected.set_exception(aiomqtt.MqttError(hint))
        super()._on_disconnect(*arguments, **options)

    def _on_publish(
        self, client: Any, userdata: Any, mid: int, reason_code: ReasonCode, properties: Any
    ) -> None:
        if reason_code.value:
            self._objection = reason_code
        super()._on_publish(client, userdata, mid, reason_code, properties)


def connection_options(broker: Broker, config: Config, name: str) -> dict[str, Any]:
    """Reads the files that the settings name, so that a mistake shows at the start."""
    password, context = broker.password, None
    if config.mqtt_password_file:
        password = read_text(config.mqtt_password_file, "broker's password file").strip()
    if config.mqtt_ca_file and not broker.tls:
        raise PackmuleError("mqtt_ca_file needs TLS: write the broker's address with mqtts://")
    if broker.tls:
        try:
            context = ssl.create_default_context(cafile=config.mqtt_ca_file)
        except OSError as error:
            cause = "it holds no certificate" if isinstance(error, ssl.SSLError) else reason(error)
            raise PackmuleError(f"cannot use {config.mqtt_ca_file}: {cause}") from error
    return {
        "hostname": broker.address.host,
        "port": broker.address.port,
        "username": broker.user or (None if password is None else name),
        "password": password,
        "tls_context": context,
        "protocol": aiomqtt.ProtocolVersion.V5,
        "logger": logging.getLogger("aiomqtt"),  # it resets the level of its own on import
        "keepalive": _KEEPALIVE_S,
        "timeout": _TIMEOUT_S,
        "socket_options": [(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
    }
