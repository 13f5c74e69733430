"""aiomqtt's client, with a safe life for its socket.

paho connects on another thread, so aiomqtt has the event loop watch the socket a turn later, by
its number. By then the socket may be closed, and the number another's. Here the socket is that
thread's alone until it has finished, and then the loop's alone, so no change is ever put off.
"""

import ssl
from collections.abc import Callable
from typing import Any, Self

import aiomqtt

# Connecting gets the timeout divided by this, since a stop has to wait for that thread.
_CONNECTING = 6


class Connection(aiomqtt.Client):
    """One connection to the broker, which cannot be opened a second time.

    However it ends, its socket is closed, which aiomqtt does not see to. The socket belongs to the
    connecting thread until `_take_over`, and to the event loop from then on.
    """

    _watched_fd: int | None = None
    _given_up = False

    async def __aenter__(self) -> Self:
        self._client.connect_timeout = self.timeout / _CONNECTING  # paho's is fixed at 5 s
        try:
            return await super().__aenter__()
        except BaseException:
            self._give_up()
            raise

    async def __aexit__(self, *details: Any) -> None:
        try:
            await super().__aexit__(*details)
        finally:
            self._give_up()

    def _client_connect(self) -> None:
        try:
            super()._client_connect()
        finally:
            self._loop.call_soon_threadsafe(self._take_over)

    def _take_over(self) -> None:
        if (sock := self._client.socket()) is None:
            return
        if self._given_up:
            sock.close()
            return
        self._watched_fd = sock.fileno()
        self._loop.add_reader(self._watched_fd, self._attempt, self._read)
        self._misc_task = self._loop.create_task(self._misc_loop())
        if self._client.want_write():
            self._on_socket_register_write()

    def _give_up(self) -> None:
        self._given_up = True
        if self._watched_fd is not None and (sock := self._client.socket()):
            self._on_socket_close()
            sock.close()

    def _read(self) -> None:
        self._client.loop_read()
        # What TLS has already decrypted does not make the descriptor readable.
        while isinstance(sock := self._client.socket(), ssl.SSLSocket) and sock.pending():
            self._client.loop_read()

    def _attempt(self, step: Callable[[], object]) -> None:
        try:
            step()
        except Exception as error:  # paho lets through whatever a bad packet raises
            if not self._connected.done():
                self._connected.set_exception(aiomqtt.MqttError(str(error)))
            elif not self._disconnected.done():
                self._disconnected.set_exception(error)
            self._give_up()

    def _on_socket_open(self, *_: Any, **__: Any) -> None:
        """Do nothing: paho calls this on the connecting thread, so `_take_over` does the work."""

    def _on_socket_close(self, *_: Any, **__: Any) -> None:
        if self._watched_fd is not None:
            self._loop.remove_reader(self._watched_fd)
            self._loop.remove_writer(self._watched_fd)
            self._watched_fd = None
            if self._misc_task:
                self._misc_task.cancel()

    def _on_socket_register_write(self, *_: Any, **__: Any) -> None:
        if self._watched_fd is not None:
            self._loop.add_writer(self._watched_fd, self._attempt, self._client.loop_write)

    def _on_socket_unregister_write(self, *_: Any, **__: Any) -> None:
        if self._watched_fd is not None:
            self._loop.remove_writer(self._watched_fd)
