"""A way from one daemon to another on loopback, which a test opens and shuts like a radio link."""

import contextlib
import math
import select
import socket
import threading

_LOOK_S = 0.02


class Passage(contextlib.ExitStack):
    """One daemon has `address` as its peer. Its call waits there until the passage opens."""

    def __init__(self):
        super().__init__()
        self._listener = self.enter_context(socket.create_server(("127.0.0.1", 0)))
        self.address = f"127.0.0.1:{self._listener.getsockname()[1]}"

    @contextlib.contextmanager
    def to(self, daemon, most_bytes=math.inf):
        """Once the caller has said `most_bytes`, no more of what it says gets through."""
        shut = threading.Event()
        thread = threading.Thread(target=self._serve, args=(daemon.address, most_bytes, shut))
        thread.start()
        try:
            yield
        finally:
            shut.set()
            thread.join()

    def _serve(self, address, left_bytes, shut):
        host, port = address.split(":")
        while not shut.is_set():
            if not select.select([self._listener], [], [], _LOOK_S)[0]:
                continue
            with (
                contextlib.suppress(OSError, EOFError),
                self._listener.accept()[0] as caller,
                socket.create_connection((host, port)) as called,
            ):
                while not shut.is_set():
                    heard = [called, caller] if left_bytes else [called]
                    for end in select.select(heard, [], [], _LOOK_S)[0]:
                        if not (data := end.recv(min(left_bytes or 65536, 65536))):
                            raise EOFError
                        left_bytes -= len(data) if end is caller else 0
                        (called if end is caller else caller).sendall(data)
