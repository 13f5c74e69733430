"""Making the control socket, and deciding who may use it."""

import contextlib
import socket
from collections.abc import Iterator

from agent.errors import failing_as
from agent.storage import groups
from agent.storage.folder import StateFolder


@contextlib.contextmanager
def control_socket(folder: StateFolder) -> Iterator[socket.socket]:
    """Call with the folder locked: any socket file there is then a dead daemon's."""
    groups.shut_out_shared(folder.path)
    with socket.socket(socket.AF_UNIX) as listener:
        with failing_as(f"cannot make {folder.socket}"):
            folder.socket.unlink(missing_ok=True)
            with folder.socket_address() as address:
                listener.bind(address)
            groups.set_mode(folder.socket, 0o660)  # before listening, so nobody slips in
            listener.listen(128)
        try:
            yield listener
        finally:
            folder.socket.unlink(missing_ok=True)
