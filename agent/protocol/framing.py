"""Messages to and from bytes: a 32-bit length, then msgpack `[name, fields]`."""

import typing
from collections.abc import Iterator

from agent.base import schema
from agent.protocol.messages import Message

MAX_FRAME_BYTES = 4 << 20
MAX_DEPTH = 16  # how deep arrays and maps may lie within each other
# The most values in one frame's arrays and maps: a byte on the wire can be fifty in memory.
MAX_VALUES = 400_000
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
        """Yield the messages that these bytes complete. Unknown kinds of message are skipped."""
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


class Boundaries:
    """Follows where frames begin and end in a stream, without decoding them."""

    def __init__(self) -> None:
        self._header = b""
        self._owed_bytes = 0

    def is_heartbeat(self, data: bytes) -> bool:
        """Say whether this data is exactly one heartbeat. Pass it all of the stream, in order."""
        if data == HEARTBEAT and not self._header and not self._owed_bytes:
            return True
        place = self._owed_bytes
        while place < len(data):
            part = data[place : place + 4 - len(self._header)]
            self._header, place = self._header + part, place + len(part)
            if len(self._header) == 4:
                self._header, place = b"", place + int.from_bytes(self._header, "big")
        self._owed_bytes = place - len(data)
        return False


def _decode(body: memoryview) -> Message | None:
    try:
        match schema.decode(body, MAX_DEPTH, MAX_VALUES):
            case (str(name), fields, *_):
                return schema.convert(_TYPES[name], fields) if name in _TYPES else None
    except schema.FormatError as error:
        raise ProtocolError(f"malformed message: {error}") from None
    raise ProtocolError("malformed message: it has no name")
