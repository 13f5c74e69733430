"""A medium that is at the other end of the control socket.

The command opens the files and passes their descriptors, so the daemon needs no right to the stick.
Each call is a line of JSON, and so is its answer.
"""

import errno
import json
import os
import socket
import time
from collections.abc import Callable
from typing import Any, cast

from agent.base.errors import PackmuleError
from agent.carrier.medium import Medium, MediumListing

_CALLS = ("look", "open", "create", "remove", "free_bytes", "sync")
_MAX_ANSWER_BYTES = 8 << 20
_POLL_S = 1.0  # how often a wait looks whether the daemon is stopping
# The command has this many of those for one whole answer, and for all its answers together.
_POLLS_FOR_ONE, _POLLS_FOR_ALL = 120, 3600


class RemoteMedium:
    """A `Medium` whose calls are carried out by the command at the other end of a connection.

    Each call waits for its answer, so only the thread that serves the carrier may use it. An
    OSError at the far end is raised again here. A connection that breaks, or is too slow to answer,
    raises PackmuleError.
    """

    def __init__(self, connection: socket.socket, check_running: Callable[[], object]) -> None:
        self._connection, self._check_running = connection, check_running
        self._patience_s = _POLLS_FOR_ALL * _POLL_S
        connection.settimeout(_POLL_S)

    def look(self, fleet: str) -> MediumListing:
        return cast(MediumListing, self._call("look", fleet)[0])

    def open(self, name: str) -> int:
        return self._call("open", name)[1][0]

    def create(self) -> tuple[str, int]:
        name, fds = self._call("create")
        return name, fds[0]

    def remove(self, name: str) -> None:
        self._call("remove", name)

    def free_bytes(self) -> int:
        return int(self._call("free_bytes")[0])

    def sync(self) -> None:
        self._call("sync")

    def progress(self, stage: str, done: int, total: int) -> None:
        self._call("progress", stage, done, total)

    def _call(self, call: str, *arguments: object) -> tuple[Any, list[int]]:
        line, fds = b"", list[int]()
        began_s = time.monotonic()
        until_s = began_s + min(_POLLS_FOR_ONE * _POLL_S, self._patience_s)
        try:
            self._connection.sendall(json.dumps({"call": call, "with": arguments}).encode() + b"\n")
            while not line.endswith(b"\n"):
                data, more = self._receive(until_s)
                line, fds = line + data, fds + more
                if not data or len(line) > _MAX_ANSWER_BYTES:
                    raise ConnectionError
        except OSError as error:
            for fd in fds:
                os.close(fd)
            how = "took too long to answer" if isinstance(error, TimeoutError) else "went away"
            raise PackmuleError(f"the exchange was broken off, since `carry` {how}") from None
        self._patience_s -= time.monotonic() - began_s
        answer = json.loads(line)
        if "errno" in answer:
            raise OSError(answer["errno"], answer["reason"])
        return answer["result"], fds

    def _receive(self, until_s: float) -> tuple[bytes, list[int]]:
        while time.monotonic() < until_s:
            self._check_running()
            try:
                return socket.recv_fds(self._connection, 1 << 16, 1)[:2]
            except TimeoutError:
                continue
        raise TimeoutError


def serve(
    request: dict[str, Any],
    medium: Medium,
    progress: Callable[..., object],
    connection: socket.socket,
) -> None:
    """Carry out one call on the command's side, and send the answer to the daemon."""
    call, fds = request["call"], []
    try:
        result: Any = (getattr(medium, call) if call in _CALLS else progress)(*request["with"])
        if call in ("open", "create"):
            result, *fds = (None, result) if call == "open" else result
        answer = {"result": result}
    except OSError as error:
        answer = {"errno": error.errno or errno.EIO, "reason": error.strerror}
    line = json.dumps(answer).encode() + b"\n"
    try:
        connection.sendall(line[socket.send_fds(connection, [line], fds) if fds else 0 :])
    finally:
        for fd in fds:
            os.close(fd)
