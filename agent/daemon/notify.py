"""Telling systemd that the daemon is ready, alive or stopping, as sd_notify(3) describes."""

import asyncio
import contextlib
import os
import socket

from agent.daemon.service import Service


async def keep_notifying(service: Service) -> None:
    address = os.environ.pop("NOTIFY_SOCKET", "")  # hooks must not inherit these
    limit = os.environ.pop("WATCHDOG_USEC", "")
    watched = limit.isdigit() and os.environ.pop("WATCHDOG_PID", "") in ("", str(os.getpid()))
    if not address.startswith(("/", "@")):
        return

    def say(state: str) -> None:
        with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as own:
            own.settimeout(1)
            own.sendto(state.encode(), "\0" + address[1:] if address[0] == "@" else address)

    try:
        await service.attempt(lambda: None)
        say("READY=1")
        while watched and int(limit):
            await service.attempt(lambda: None)  # so an engine that hangs is noticed too
            say("WATCHDOG=1")
            await asyncio.sleep(int(limit) / 1e6 / 4)
        await asyncio.Event().wait()
    finally:
        say("STOPPING=1")
