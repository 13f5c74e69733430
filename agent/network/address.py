"""Host and port, as users write them."""

import re
from typing import NamedTuple

from agent.errors import PackmuleError

DEFAULT_PORT = 7447

_FORMS = (
    r"(?P<port>\d+)",
    r"(?P<host>[\w.-]*)(?::(?P<port>\d+))?",
    r"\[(?P<host>[0-9a-f:.]+(?:%[\w.-]+)?)\](?::(?P<port>\d+))?",
    r"(?P<host>[0-9a-f]*:[0-9a-f]*:[0-9a-f:.]*(?:%[\w.-]+)?)",
)


class Address(NamedTuple):
    host: str  # empty: every interface
    port: int

    def __str__(self) -> str:
        return (
            f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host or '*'}:{self.port}"
        )


def parse_listen(text: str) -> Address:
    for form in _FORMS:
        if len(text) < 300 and (match := re.fullmatch(form, text.strip(), re.I | re.ASCII)):
            parts = match.groupdict()
            address = Address(parts.get("host", ""), int(parts.get("port") or DEFAULT_PORT))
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
