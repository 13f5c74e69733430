"""The control socket's client. Imports little, so that commands start quickly."""

import json
import socket
from collections.abc import Iterable
from typing import Any

from agent.errors import PackmuleError, reason
from agent.storage.folder import StateFolder

MAX_CHUNK_BYTES = 1 << 20


class NotRunningError(PackmuleError):
    pass


class Client:
    """Good for any number of requests, up to the first that fails."""

    def __init__(self, folder: StateFolder) -> None:
        folder.require_node()
        self._socket = socket.socket(socket.AF_UNIX)
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, MAX_CHUNK_BYTES)
        self._replies = self._socket.makefile("rb")
        try:
            with folder.socket_address() as address:
                self._socket.connect(address)
        except OSError as error:
            self.close()
            if isinstance(error, PermissionError):
                raise folder.not_permitted() from error
            if not isinstance(error, FileNotFoundError | ConnectionRefusedError):
                raise PackmuleError(f"cannot reach {folder.socket}: {reason(error)}") from error
            command = "gateway --inbox DIR" if folder.fleet_keys.exists() else "agent"
            raise NotRunningError(
                "the daemon is not running: "
                f"start it with `packmule {command} --state {folder.path}`"
            ) from error

    def __enter__(self) -> "Client":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._replies.close()
        self._socket.close()

    def request(self, command: str, **fields: object) -> dict[str, Any]:
        self._write(json.dumps({"command": command, **fields}).encode() + b"\n")
        return self._reply()

    def send(
        self,
        name: str,
        chunks: Iterable[bytes],
        size_bytes: int | None,
        deadline_s: float | None,
        **wishes: object,
    ) -> dict[str, Any]:
        """Returns once the item is on the daemon's disk. If `chunks` raises, nothing is queued."""
        self.request("send", name=name, size_bytes=size_bytes, deadline_s=deadline_s, **wishes)
        for chunk in chunks:
            if chunk:
                self._write(len(chunk).to_bytes(4, "big"))
                self._write(chunk)
        self._write(bytes(4))
        return self._reply()

    def _write(self, data: bytes) -> None:
        try:
            self._socket.sendall(data)
        except OSError:
            self._reply()  # the daemon says why before it hangs up
            raise _stopped() from None

    def _reply(self) -> dict[str, Any]:
        try:
            reply: dict[str, Any] = json.loads(self._replies.readline())
        except (OSError, ValueError):
            raise _stopped() from None
        if "error" in reply:
            raise PackmuleError(reply["error"])
        return reply


def _stopped() -> NotRunningError:
    return NotRunningError("the daemon stopped before it answered: start it, then check `status`")
