"""The duty of putting items in the inbox as they become whole."""

import asyncio
import contextlib
import functools
import threading
from pathlib import Path

from agent.daemon.service import Service
from agent.errors import PackmuleError
from agent.inbox.assembly import Job
from agent.inbox.delivery import deliver
from agent.inbox.recipient import Recipient

_LOOK_S = 1.0


async def keep_delivering(recipient: Recipient, service: Service) -> None:
    """On a thread of its own, so that contacts go on however slow the inbox's drive is."""
    loop, due, stop = asyncio.get_running_loop(), asyncio.Event(), threading.Event()
    inbox, node = recipient.inbox, service.node
    # Most devices are never sent a file, and need not have the usual folder made or watched.
    watched = node.identity.is_collector or node.config.inbox
    one_look = asyncio.Lock()

    async def look() -> None:
        async with one_look:
            if (trouble := await asyncio.to_thread(inbox.look)) != recipient.trouble:
                await service.call(recipient.note_inbox, trouble)

    async def answer(request: dict[str, object]) -> dict[str, object]:
        async with one_look:
            if request.get("accept"):
                await asyncio.to_thread(inbox.accept)
            trouble = await asyncio.to_thread(inbox.look, rehearse=True)
        await look()
        return {"path": str(inbox.path), "problem": trouble and trouble.report()}

    def intend(job: Job, path: Path) -> bool:
        return not stop.is_set() and bool(service.attempt_from_thread(recipient.intend, job, path))

    if watched:
        service.notes["inbox"], service.commands["inbox"] = str(inbox.path), answer
    recipient.wake = lambda: loop.call_soon_threadsafe(due.set)
    try:
        while True:
            due.clear()
            with contextlib.suppress(PackmuleError):  # the engine has logged it
                if watched or not recipient.is_idle:
                    await look()
                while job := await service.call(recipient.next_job):
                    told, spare_bytes = (
                        functools.partial(intend, job),
                        node.config.min_free_bytes // 2,
                    )
                    outcome = await asyncio.to_thread(deliver, job, inbox, spare_bytes, told, stop)
                    if outcome.failure:
                        await look()
                    await service.call(recipient.conclude, job, outcome)
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_LOOK_S):
                    await due.wait()
    finally:
        stop.set()
