"""Sending whatever is put in a folder, once it has stopped changing, and only once.

A file's record is committed together with its item, so no crash can send it twice or not at all.
"""

import asyncio
import contextlib
import dataclasses
import hashlib
import logging
import threading
import time
from pathlib import Path
from typing import BinaryIO, NamedTuple

from agent.daemon import lifecycle
from agent.daemon.client import MAX_CHUNK_BYTES
from agent.daemon.node import Node
from agent.daemon.service import Service
from agent.daemon.upload import Upload
from agent.errors import PackmuleError, reason
from agent.protocol.documents import RECEIPT_RANK
from agent.routing.terms import Terms
from agent.storage import disk, outbox
from agent.storage.item import Item
from agent.storage.outbox import Listing, Sent, Stamp

_POLL_S = 1.0
_IDLE_SHARE = 100  # a large folder is looked at less often, to take a hundredth of a core
_RETRY_S = 10.0
_REMEMBER_S = 90 * 86400.0  # a file that has gone
_SHOWN_PROBLEMS = 20
_STILL_OPEN = "a program still has it open for writing"

log = logging.getLogger(__name__)


class _Waiting(NamedTuple):
    stamp: Stamp
    due_s: float
    problem: str = ""


class Outbox:
    def __init__(self, node: Node, root: Path) -> None:
        if node.folder.path.resolve().is_relative_to(root.resolve()) or (
            root.resolve() == node.folder.payload.resolve()
        ):
            raise PackmuleError(f"the outbox {root} holds the node's own files: pick another")
        with contextlib.suppress(OSError):  # its disk may come later; the scan says what is wrong
            root.mkdir(exist_ok=True)
        self._node = node
        self._root = root
        self._sent = node.store.sent.all()
        self._waiting: dict[bytes, _Waiting] = {}
        self._problems: dict[bytes, str] = {}
        self._stop = threading.Event()

    async def run(self, service: Service) -> None:
        self._service = service
        self._show({})
        log.info("sending what is put in %s", self._root)
        try:
            while True:
                listing, cost_s = await asyncio.to_thread(self._scan)
                with contextlib.suppress(PackmuleError):  # the engine has logged it
                    await self._work_through(listing)
                stuck = {name: each.problem for name, each in self._waiting.items() if each.problem}
                self._show(listing.problems | stuck)
                pause_s = min(_POLL_S, self._node.config.outbox_settle_s / 2)
                await asyncio.sleep(max(pause_s, _IDLE_SHARE * cost_s))
        finally:
            self._stop.set()

    def _scan(self) -> tuple[Listing, float]:
        began_s = time.thread_time()
        return outbox.scan(self._root), time.thread_time() - began_s

    async def _work_through(self, listing: Listing) -> None:
        now_s, due = time.monotonic(), []
        await self._note_gone(listing)
        self._waiting = {n: w for n, w in self._waiting.items() if listing.files.get(n) == w.stamp}
        known = {n for n, s in self._sent.items() if listing.files.get(n) == s.stamp}
        for name in listing.files.keys() - known:
            settled = _Waiting(listing.files[name], now_s + self._node.config.outbox_settle_s)
            if self._waiting.setdefault(name, settled).due_s <= now_s:
                due.append(name)
        if self._node.config.outbox_delete and known:
            delivered = await self._service.call(self._delivered, known)
            due += [
                n for n in delivered if n not in self._waiting or self._waiting[n].due_s <= now_s
            ]
        for name in sorted(due):
            stamp, pause_s, problem = listing.files[name], _RETRY_S, ""
            try:
                problem = await (self._delete if name in known else self._send)(name, stamp)
                pause_s = 0.0
            except FileNotFoundError:
                pass
            except OSError as error:
                problem = f"cannot {'delete' if name in known else 'send'} it: {reason(error)}"
            except PackmuleError as error:
                problem = str(error)
            self._waiting.pop(name, None)
            if problem:
                self._waiting[name] = _Waiting(stamp, time.monotonic() + pause_s, problem)

    async def _note_gone(self, listing: Listing) -> None:
        now, changes = self._node.clock.now(), dict[bytes, Sent | None]()
        for name, sent in self._sent.items():
            if listing.files.get(name) == sent.stamp and sent.gone_at is not None:
                changes[name] = dataclasses.replace(sent, gone_at=None)
            elif name in listing.files:
                pass
            elif sent.gone_at is None:
                changes[name] = dataclasses.replace(sent, gone_at=now)
            elif now - sent.gone_at > _REMEMBER_S:
                changes[name] = None
        await self._record(changes)

    def _delivered(self, names: set[bytes]) -> list[bytes]:
        rank = self._node.store.notices.rank
        return [name for name in names if rank(self._sent[name].item) == RECEIPT_RANK]

    async def _delete(self, name: bytes, stamp: Stamp) -> str:
        if await asyncio.to_thread(outbox.delete, self._root, name, stamp):
            await self._record({name: None})
        return ""

    async def _send(self, name: bytes, stamp: Stamp) -> str:
        """Returns why it must wait. A file that changes meanwhile is left for a later scan."""
        call, node = self._service.call, self._node
        with outbox.reading(self._root, name) as file:
            if not outbox.is_as_stamped(file, stamp):
                return ""
            if outbox.is_being_written(file):
                return _STILL_OPEN
            born = disk.birth(file.fileno())
            if name in self._sent:
                before = self._sent[name]
                if await asyncio.to_thread(self._is_the_same, file, stamp, before):
                    await self._record({name: Sent(before.item, stamp, before.sha256, born)})
                    return ""
            upload = await call(lifecycle.begin_upload, node, _text(name), stamp.size_bytes)
            try:
                if item := await asyncio.to_thread(self._seal, file, stamp, upload):
                    sent = Sent(item.id, stamp, item.sha256, born)
                    await call(self._accept, item, name, sent)
                    self._sent[name] = sent
            finally:
                await self._service.attempt(lifecycle.end_upload, node, upload)
        return ""

    def _is_the_same(self, file: BinaryIO, stamp: Stamp, sent: Sent) -> bool:
        """Touched, or on a disk that is back. A file that was removed and put in anew is not."""
        born = disk.birth(file.fileno())
        anew = born != sent.born if born else sent.gone_at or stamp.inode != sent.stamp.inode
        # Where files are deleted, one that was written again must not go on an earlier receipt.
        anew = anew or self._node.config.outbox_delete
        if stamp.size_bytes != sent.stamp.size_bytes or (
            anew and stamp.modified != sent.stamp.modified
        ):
            return False
        digest = hashlib.sha256()
        while not self._stop.is_set() and (chunk := file.read(MAX_CHUNK_BYTES)):
            digest.update(chunk)
        return digest.digest() == sent.sha256

    def _seal(self, file: BinaryIO, stamp: Stamp, upload: Upload) -> Item | None:
        config = self._node.config
        file.seek(0)
        while not self._stop.is_set() and outbox.is_as_stamped(file, stamp):
            if chunk := file.read(MAX_CHUNK_BYTES):
                upload.write(chunk)
            elif outbox.is_being_written(file) or not outbox.is_as_stamped(file, stamp):
                break
            else:
                return upload.finish(Terms(config.deadline_s, redundancy=config.redundancy))
        return None

    def _accept(self, item: Item, name: bytes, sent: Sent) -> None:
        lifecycle.accept(self._node, item)
        self._node.store.sent.put({name: sent})

    async def _record(self, changes: dict[bytes, Sent | None]) -> None:
        if changes:
            await self._service.call(self._node.store.sent.put, changes)
        for name, sent in changes.items():
            if sent is None:
                del self._sent[name]
            else:
                self._sent[name] = sent

    def _show(self, problems: dict[bytes, str]) -> None:
        shown = dict(sorted(problems.items())[:_SHOWN_PROBLEMS])
        for name, problem in shown.items():
            if name not in self._problems:
                level = logging.INFO if problem == _STILL_OPEN else logging.WARNING
                log.log(level, "%s: %s", self._root / _text(name), problem)
        self._problems = shown
        self._service.notes["outbox"] = {
            "path": str(self._root),
            "problems": {_text(name) or ".": problem for name, problem in shown.items()},
        }


def _text(name: bytes) -> str:
    return name.decode(errors="replace")
