"""Messages to and from bytes: a 32-bit length, then msgpack `[name, fields]`."""

import typing
from collections.abc import Iterator

from agent import schema
from agent.protocol.messages import Message

MAX_FRAME_BYTES = 4 << 20
HEARTBEAT = bytes(4)  # an empty frame

_TYPES = {kind.__name__.lower(): kind for kind in typing.get_args(Message)}


class ProtocolError(Exception):
    """The peer broke the protocol, and the session cannot go on."""


def encode(message: Message) -> bytes:
    body = schema.pack((type(message).__name__.lower(), message))
    return len(body).to_bytes(4, "big") + body


class Decoder:
    def __init__(self) -> None:
        self._buffer = bytearray()

    def feed(self, data: bytes) -> Iterator[Message]:
        """The messages that these bytes complete. Unknown kinds of message are skipped."""
        buffer = self._buffer
        buffer += data
        while len(buffer) >= 4:
            length = int.from_bytes(buffer[:4], "big")
            if length > MAX_FRAME_BYTES:
                raise ProtocolError(f"a frame of {length} bytes is over the limit")
            if len(buffer) < 4 + length:
                return
            with memoryview(buffer)[4 : 4 + length] as body:
                message = _decode(body) if length else None
            del buffer[: 4 + length]
            if message is not None:
                yield message


def _decode(body: memoryview) -> Message | None:
    try:
        match schema.decode(body):
            case (str(name), fields, *_):
                return schema.convert(_TYPES[name], fields) if name in _TYPES else None
    except schema.FormatError as error:
        raise ProtocolError(f"malformed message: {error}") from None
    raise ProtocolError("malformed message: it has no name")
