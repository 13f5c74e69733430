"""One end of a session: bytes in, checked messages out, and the reverse."""

import math
from collections.abc import Iterator

from agent.protocol import framing, messages
from agent.protocol.flow import Flow
from agent.protocol.framing import ProtocolError
from agent.protocol.messages import VERSION, Ack, Answer, Done, Hello, Message, Offer, Piece, Status

MIN_WINDOW_BYTES = 64 << 10
MAX_WINDOW_BYTES = 4 << 20
_WINDOW_S = 1.0
_MIN_MEASURED_BYTES = 32 << 10  # a shorter burst shows the latency, not the throughput


class Session:
    """One end of the conversation with a peer: its framing, its transfers and its window.

    The peer must begin with `Hello` and `Status`. Every message of a transfer, sent or received, is
    checked by a `Flow`, and a fault raises ProtocolError. It does no I/O and reads no clock. In the
    daemon, only the engine's thread may touch it.
    """

    def __init__(self) -> None:
        self.outgoing = Flow()
        self.incoming = Flow(incoming=True)
        self._decoder = framing.Decoder()
        self._output = [framing.encode(Hello())]
        self.output_bytes = 0  # the size of the output since it was last taken
        self._expected: list[type[Message]] = [Hello, Status]
        self._observed_at = 0.0
        self._observed_bytes = (0, 0)
        self._recently_acknowledged = 0.0
        self._waited_s = 0.0  # how long it has waited for an acknowledgement
        self._burst: tuple[int, float] | None = None
        self._measured = (0, 0.0)

    def receive(self, data: bytes) -> Iterator[Message]:
        """Yield the messages that these bytes complete.

        Each message changes the state only when its turn comes to be handled.
        """
        for message in self._decoder.feed(data):
            if self._expected and not isinstance(message, self._expected.pop(0)):
                raise ProtocolError("a session begins with Hello and Status")
            match message:
                case Hello() if messages.VERSION not in message.versions:
                    raise ProtocolError(
                        f"it speaks protocol {message.versions} and this node speaks {VERSION}; "
                        "upgrade the older one"
                    )
                case Offer() | Piece() | Done():
                    self.incoming.apply(message)
                case Answer() | Ack():
                    self.outgoing.apply(message)
            yield message

    def send(self, message: Message) -> None:
        match message:
            case Offer() | Piece() | Done():
                self.outgoing.apply(message)
            case Answer() | Ack():
                self.incoming.apply(message)
        self._output.append(framing.encode(message))
        self.output_bytes += len(self._output[-1])

    def take_output(self) -> list[bytes]:
        output, self._output, self.output_bytes = self._output, [], 0
        return output

    @property
    def window_bytes(self) -> int:
        """How much may be unacknowledged: about a second's worth.

        That fills the link, and an urgent item or a receipt never queues behind more.
        """
        return min(max(int(self._recently_acknowledged), MIN_WINDOW_BYTES), MAX_WINDOW_BYTES)

    def observe(self, now_s: float) -> None:
        """Bring the window and the throughput measurement up to date, in real seconds."""
        elapsed_s, self._observed_at = now_s - self._observed_at, now_s
        sent = self.outgoing.acknowledged_bytes - self._observed_bytes[0]
        received = self.incoming.acknowledged_bytes - self._observed_bytes[1]
        self._observed_bytes = self.outgoing.acknowledged_bytes, self.incoming.acknowledged_bytes
        self._recently_acknowledged *= math.exp(-max(elapsed_s, 0) / _WINDOW_S)
        # A busy peer answers seldom and for much at once, which must not pass for speed.
        self._waited_s = self._waited_s + elapsed_s if sent or self.outgoing.in_flight_bytes else 0
        if sent:
            self._recently_acknowledged += sent / max(self._waited_s / _WINDOW_S, 1)
            self._waited_s = 0.0

        if self._burst is not None:
            size_bytes, busy_s = self._burst[0] + sent + received, self._burst[1] + elapsed_s
            # Time counts only once bytes follow it, so the silence after a cut is left out.
            if sent + received and size_bytes >= _MIN_MEASURED_BYTES:
                self._measured = self._measured[0] + size_bytes, self._measured[1] + busy_s
                size_bytes, busy_s = 0, 0.0
            self._burst = size_bytes, busy_s
        if not (self.outgoing.active or self.incoming.active):
            self._burst = None
        elif self._burst is None:
            self._burst = 0, 0.0

    def take_measurement(self) -> tuple[int, float]:
        """Return the payload bytes moved both ways since the last call, and their seconds."""
        measured, self._measured = self._measured, (0, 0.0)
        return measured
