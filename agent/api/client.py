"""The control socket's client. Imports little, so that commands start quickly."""

import contextlib
import json
import socket
import time
from collections.abc import Iterable, Sequence
from typing import Any, Literal, cast

from agent.base.errors import PackmuleError, reason
from agent.base.problems import Problem
from agent.base.report_types import ItemReport, Retried, StatusReport
from agent.host.state_folder import SYSTEM_FOLDER, StateFolder

MAX_CHUNK_BYTES = 1 << 20
_START_S = 3.0  # how long a starting daemon may take to announce itself
_ANNOUNCED_S = 120.0  # how long it may then take to listen, on a slow card with a large store


class NotRunningError(PackmuleError):
    pass


class ControlConnection:
    """One blocking connection to the daemon's control socket.

    It serves any number of requests, one at a time, and must not be used again after one has
    failed. Only one thread may use it at a time.
    """

    def __init__(
        self, folder: StateFolder, starting: bool = False, patience_s: float | None = None
    ) -> None:
        """Connect, or raise NotRunningError.

        With `starting`, wait for a daemon that may not be listening yet. `patience_s` limits each
        wait on the socket; None waits for ever.
        """
        folder.require_node()
        began_at = time.monotonic()
        while (connection := _connect(folder, patience_s)) is None:
            limit_s = (_ANNOUNCED_S if folder.is_announced() else _START_S) if starting else 0.0
            if time.monotonic() - began_at >= limit_s:
                raise _silence("is not running", _how_to_start(folder))
            time.sleep(0.05)
        self._socket = connection
        self._replies = connection.makefile("rb")

    def __enter__(self) -> "ControlConnection":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._replies.close()
        self._socket.close()

    def request(self, command: str, **fields: object) -> Any:
        self._write(json.dumps({"command": command, **fields}).encode() + b"\n")
        return self._reply()

    def send(
        self,
        name: str,
        chunks: Iterable[bytes],
        size_bytes: int | None,
        deadline_s: float | None,
        to: list[str] | Literal["all"] | None = None,
        **wishes: Any,
    ) -> ItemReport:
        """Returns once the item is on the daemon's disk. If `chunks` raises, nothing is queued."""
        command = "send" if to is None else "send_to"
        wishes["to"] = None if to == "all" else to
        self.request(command, name=name, size_bytes=size_bytes, deadline_s=deadline_s, **wishes)
        for chunk in chunks:
            if chunk:
                self._write(len(chunk).to_bytes(4, "big"))
                self._write(chunk)
        self._write(bytes(4))
        return cast(ItemReport, self._reply())

    def send_several(
        self,
        files: Sequence[tuple[str, bytes, int | None]],
        deadline_s: float | None,
        to: list[str] | Literal["all"] | None = None,
        **wishes: Any,
    ) -> list[ItemReport]:
        """Queue small files, each given as its name, content and modification time.

        The daemon may take only the first few. The result has one report for each that it took.
        """
        count = self.request(
            "send_several" if to is None else "send_several_to",
            names=[name for name, _, _ in files],
            sizes_bytes=[len(content) for _, content, _ in files],
            modified_ns=[modified_ns for _, _, modified_ns in files],
            deadline_s=deadline_s,
            to=None if to == "all" else to,
            **wishes,
        )["count"]
        if content := b"".join(content for _, content, _ in files[:count]):
            self._write(content)
        return cast(list[ItemReport], self._reply()["items"])

    def _write(self, data: bytes) -> None:
        try:
            self._socket.sendall(data)
        except OSError:
            self._reply()  # the daemon says why before it hangs up
            raise _stopped() from None

    def _reply(self) -> dict[str, Any]:
        try:
            reply: dict[str, Any] = json.loads(self._replies.readline())
        except TimeoutError:
            raise _silence("does not answer", "see its log, and restart it") from None
        except (OSError, ValueError):
            raise _stopped() from None
        if "error" in reply:
            raise PackmuleError(reply["error"])
        return reply


def addressed(names: list[str] | None, to_all: bool) -> list[str] | Literal["all"] | None:
    """Turn the user's choice of devices into the `to` argument of `ControlConnection.send`."""
    if to_all and names is not None:
        raise PackmuleError("name some devices or send to all, but not both")
    return "all" if to_all else names


def ask(
    folder: StateFolder, command: str, patience_s: float | None = None, **fields: object
) -> Any:
    """Make one request, on a connection of its own, and return the reply."""
    with ControlConnection(folder, patience_s=patience_s) as client:
        return client.request(command, **fields)


def ask_about(folder: StateFolder, command: str, text: str, **fields: object) -> Any:
    """A request about one item, which `text` gives by its id or its file's name."""
    try:
        return ask(folder, command, None, id=text, **fields)
    except PackmuleError as error:
        if not str(error).startswith(f"no item has the id {text[:40]!r}: "):
            raise
        raise PackmuleError(
            f"no item has the id {text[:40]!r}, and the running daemon is too old to know items "
            "by name: restart it after an upgrade"
        ) from error


def require_all(retried: Retried) -> None:
    if refused := retried["refused"]:
        others = f" ({len(refused) - 1} more were not retried)" if refused[1:] else ""
        raise PackmuleError(refused[0]["error"] + others)


def ask_status(
    folder: StateFolder, ids: list[str] | None = None, patience_s: float | None = None
) -> StatusReport:
    return cast(StatusReport, ask(folder, "status", patience_s, ids=ids))


def _connect(folder: StateFolder, patience_s: float | None) -> socket.socket | None:
    """Connect to the control socket, or return None if nothing listens on it."""
    connection = socket.socket(socket.AF_UNIX)
    try:
        connection.settimeout(patience_s)
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, MAX_CHUNK_BYTES)
        with folder.socket_address() as address:
            connection.connect(address)
    except OSError as error:
        connection.close()
        if isinstance(error, FileNotFoundError | ConnectionRefusedError | BlockingIOError):
            return None
        if isinstance(error, PermissionError):
            raise folder.not_permitted() from error
        raise PackmuleError(f"cannot reach {folder.socket}: {reason(error)}") from error
    return connection


def _how_to_start(folder: StateFolder) -> str:
    if folder.path == SYSTEM_FOLDER:
        return (
            "see `systemctl status 'packmule-*'`, or start it with `sudo packmule service install`"
        )
    is_gateway = folder.fleet_keys.exists()
    with contextlib.suppress(OSError):  # parsing the certificate would be slow, for a mere hint
        is_gateway |= b" the gateway " in folder.identity.read_bytes().partition(b"\n")[0]
    return f"start it with `packmule {'gateway' if is_gateway else 'agent'} --state {folder.path}`"


def _stopped() -> NotRunningError:
    return _silence("stopped before it answered", "start it, then check `status`")


def _silence(how: str, cure: str) -> NotRunningError:
    return NotRunningError.of(Problem("daemon", f"the daemon {how}", cure))
