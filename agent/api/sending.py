"""Queueing many files, the small ones in batches that share their syncs."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

from agent.api.client import ControlConnection
from agent.api.sources import ChangedError, LocalFile
from agent.base.errors import PackmuleError
from agent.base.report_types import ItemReport
from agent.host.state_folder import StateFolder
from agent.storage import batches

_UNKNOWN = "the daemon does not know this command"


def send_all(
    folder: StateFolder, sources: Sequence[LocalFile], deadline_s: float | None, **wishes: Any
) -> Iterator[ItemReport]:
    """Queue the sources in order, and yield each item once it is on the daemon's disk.

    The first failure ends the run. A file that changes while it is read is the exception: its error
    is raised at the end, or it would keep the other files back every time.

    A file that is being rewritten fails only at the end, or it would keep the rest back every time.
    """
    changed: list[ChangedError] = []
    with contextlib.ExitStack() as stack:
        client, batching = stack.enter_context(ControlConnection(folder, starting=True)), True
        for batch in batches.split(sources, _weight_bytes):
            files = _read(batch) if batching and batch[1:] else []
            try:
                while files:
                    items = client.send_several(files, deadline_s, **wishes)
                    del files[: len(items)], batch[: len(items)]
                    yield from items
            except PackmuleError as error:
                if not str(error).startswith(_UNKNOWN):
                    raise
                client, batching = stack.enter_context(ControlConnection(folder)), False
            for each in batch:
                content = each.name, each.chunks(), each.size_bytes
                try:
                    yield client.send(*content, deadline_s, modified_ns=each.modified_ns, **wishes)
                except ChangedError as error:
                    changed.append(error)
                    client.close()
                    client = stack.enter_context(ControlConnection(folder))
    if changed:
        others = f" (and {len(changed) - 1} more changed too)" if changed[1:] else ""
        raise PackmuleError(f"{changed[0]}{others}")


def _weight_bytes(source: LocalFile) -> int:
    return batches.MOST_BYTES + 1 if source.size_bytes is None else source.size_bytes


def _read(batch: list[LocalFile]) -> list[tuple[str, bytes, int | None]]:
    """Read the batch's files into memory, as name, content and modification time.

    Reading stops before a file that cannot be read or has grown too large. The caller then sends
    the remaining files one by one.
    """
    files: list[tuple[str, bytes, int | None]] = []
    left_bytes = batches.MOST_BYTES
    with contextlib.suppress(PackmuleError):
        for source in batch:
            content = b""
            for chunk in source.chunks():
                if len(content := content + chunk) > left_bytes:
                    return files
            files.append((source.name, content, source.modified_ns))
            left_bytes -= len(content)
    return files
