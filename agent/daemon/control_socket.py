"""Making the control socket: in the state folder, or in memory if that is read-only."""

import contextlib
import logging
import socket
from collections.abc import Iterator
from pathlib import Path

from agent.base.errors import failing_as, reason
from agent.host import groups, spare_socket
from agent.host.state_folder import StateFolder

log = logging.getLogger(__name__)


@contextlib.contextmanager
def control_socket(folder: StateFolder, is_read_only: bool) -> Iterator[socket.socket | None]:
    """Call with the folder locked: any socket file there is then a dead daemon's.

    With no place for the socket, a node on a read-only card still serves its peers.
    """
    groups.shut_out_shared(folder.path)
    spare_socket.remove(folder.path)
    with socket.socket(socket.AF_UNIX) as listener, contextlib.ExitStack() as stack:
        if is_read_only:
            stack.callback(spare_socket.remove, folder.path)
            try:
                _listen(listener, folder, spare_socket.make(folder.path))
            except OSError as error:
                log.error("commands cannot reach the daemon: %s", reason(error))
                listener.close()
        else:
            with failing_as(f"cannot make {folder.socket}"):
                folder.socket.unlink(missing_ok=True)
                _listen(listener, folder, folder.socket)
            stack.callback(_remove, folder.socket)
        yield listener if listener.fileno() >= 0 else None


def _listen(listener: socket.socket, folder: StateFolder, path: Path) -> None:
    with folder.socket_address() as address:
        listener.bind(address)
    groups.set_mode(path, 0o660)  # before listening, so nobody slips in
    listener.listen(128)


def _remove(path: Path) -> None:
    with contextlib.suppress(OSError):  # the card may have turned read-only
        path.unlink()
