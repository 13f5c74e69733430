"""Host and port, as users write them."""

import re
import urllib.parse
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from agent.base.errors import PackmuleError

DEFAULT_PORT = 7447
DEFAULT_CARRIER_PORT = 7449
DEFAULT_HTTP_PORT = 7448
LOOPBACK = "127.0.0.1"
_BROKER_PORTS = {"mqtt": 1883, "mqtts": 8883}

_FORMS = (
    r"(?P<port>\d+)",
    r"(?P<host>[\w.-]*)(?::(?P<port>\d+))?",
    r"\[(?P<host>[0-9a-f:.]+(?:%[\w.-]+)?)\](?::(?P<port>\d+))?",
    r"(?P<host>[0-9a-f]*:[0-9a-f]*:[0-9a-f:.]*(?:%[\w.-]+)?)",
)


class Address(NamedTuple):
    host: str  # an empty host means every interface
    port: int

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host or "*"
        return f"{host}:{self.port}"


@dataclass(frozen=True)
class Broker:
    """An MQTT broker's address and login. Its text form leaves the login out."""

    address: Address
    tls: bool = False
    user: str | None = None
    password: str | None = field(default=None, repr=False)

    def __str__(self) -> str:
        return f"{'mqtts' if self.tls else 'mqtt'}://{self.address}"


def parse_listen(text: str, port: int = DEFAULT_PORT) -> Address:
    for form in _FORMS:
        if len(text) < 300 and (match := re.fullmatch(form, text.strip(), re.I | re.ASCII)):
            parts = match.groupdict()
            address = Address(parts.get("host", ""), int(parts.get("port") or port))
            if address.port <= 65535:
                return address
    raise PackmuleError(
        f"{text[:80]!r} is not an address: write it like 10.0.0.5:7447 or [fe80::1%wlan0]:7447"
    )


def parse_peer(text: str) -> Address:
    address = parse_listen(text)
    if not address.host or not address.port:
        raise PackmuleError(f"the peer {text!r} needs a host and a port, as in 10.0.0.5:7447")
    return address


def parse_http(text: str) -> Address | Literal[False]:
    """Read where to serve HTTP, or return False for `off`.

    The host defaults to loopback, so that nothing is opened to the network by accident.
    """
    word = text.strip().lower()
    if word in ("off", "false", "no"):
        return False
    address = parse_listen("" if word in ("on", "true", "yes") else text, DEFAULT_HTTP_PORT)
    return address._replace(host=address.host or LOOPBACK)


def parse_broker(text: str) -> Broker:
    """Read a broker's URL. An error does not repeat the text, which may hold a password."""
    try:
        url = urllib.parse.urlsplit(text.strip())
        usual_port = _BROKER_PORTS[url.scheme]
        address = parse_listen(url.netloc.rpartition("@")[2], usual_port)
        if address.host and address.port and not (url.path.strip("/") or url.query or url.fragment):
            user, password = (p and urllib.parse.unquote(p) for p in (url.username, url.password))
            return Broker(address, url.scheme == "mqtts", user, password)
    except (ValueError, KeyError, PackmuleError):
        pass
    raise PackmuleError(
        "that is not a broker's address: write it like mqtt://HOST:1883 or mqtts://USER@HOST:8883"
    )
