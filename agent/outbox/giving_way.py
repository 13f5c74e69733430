"""Giving up copies that the node can do without, so that the recorder has the card."""

import contextlib
import dataclasses
import os
from collections.abc import Callable, Iterator

from agent.base.errors import PackmuleError
from agent.engine import lifecycle
from agent.engine.duty import Steps
from agent.host import disk
from agent.outbox.logs.reader import OpenFile
from agent.sending.files import OutboxFile
from agent.sending.small_files import SmallFiles
from agent.sending.way_in import WayIn
from agent.storage import room
from agent.storage.index.sent import Stamp
from agent.storage.item import Item

_AGAIN_S = 3600.0  # a copy that could not give way is tried again after this long


class GivingWay:
    """Frees room by turning this node's copies into items that go in place.

    A copy goes only once its file has been read from the disk, and has sealed to the same pieces.
    It is part of the outbox's duty, beside the engine.
    """

    def __init__(
        self,
        way_in: WayIn,
        small_files: SmallFiles,
        reading: OpenFile,
        recall: Callable[[list[OutboxFile]], None],
    ) -> None:
        """`recall` is told of each file, since it may have got a new item."""
        self._way_in, self._small_files, self._local = way_in, small_files, way_in.local
        self._reading, self._recall = reading, recall
        self._needed_until_s: dict[bytes, float] = {}

    def free(self, steps: Steps, until_s: float) -> bool:
        """Free what `Room.short_bytes` asks for, as far as copies can. False if time ran out."""
        local, now_s = self._local, self._local.clock.running_s()
        self._needed_until_s = {i: at_s for i, at_s in self._needed_until_s.items() if at_s > now_s}
        for item in self._candidates(steps):
            if steps.call(local.room.short_bytes) <= 0:
                return True
            if local.clock.running_s() > until_s:
                return False
            self._needed_until_s[item.id] = now_s + _AGAIN_S
            with contextlib.suppress(OSError, PackmuleError):
                self._give_way(steps, item)
        steps.call(lifecycle.drop_carried_for_recorder, local)
        return True

    def _candidates(self, steps: Steps) -> Iterator[Item]:
        """Files in crates come last, since they must first be taken out."""
        yield from steps.call(self._copies)
        catalog = self._local.store.catalog
        for crate in steps.call(lambda: list(catalog.crates.values())):
            if crate.id not in self._needed_until_s:
                self._needed_until_s[crate.id] = self._local.clock.running_s() + _AGAIN_S
                files = steps.call(self._files_to_take_out, crate)
                if any(self._is_there(steps, file) for file in files):
                    yield from steps.attempt(self._take_out, files) or ()

    def _copies(self) -> list[Item]:
        """Return the copies that may give way, the cheapest first.

        Pieces cannot be sealed from a file if they are compressed, so such an item begins anew.
        """
        lifecycle.purge_ended(self._local)
        items = (item for item in self._local.items.values() if item.id not in self._needed_until_s)
        found = [item for item in items if item.is_replaceable and item.stored_bytes]

        def cost(item: Item) -> tuple[bool, bool, int]:
            begins_anew = bool(item.own.origin and item.own.origin.compressed)
            return begins_anew and item.has_left, begins_anew, -item.stored_bytes

        return sorted(found, key=cost)

    def _files_to_take_out(self, crate: Item) -> list[Item]:
        local = self._local
        if crate.id not in local.items or len(local.items) > room.MAX_ITEMS // 2:
            return []
        return [file for file in local.store.catalog.files_in(crate) if file.is_replaceable]

    def _take_out(self, views: list[Item]) -> list[Item]:
        found = (self._local.store.catalog.find(view.id) for view in views)
        return [item for file in found if file and (item := self._small_files.take_out(file))]

    def _is_there(self, steps: Steps, item: Item) -> bool:
        with contextlib.suppress(OSError, PackmuleError), self._original(steps, item) as file:
            return file is not None
        return False

    def _give_way(self, steps: Steps, item: Item) -> None:
        with self._original(steps, item) as file:
            if file:
                file.make_durable()  # only then does the cache let go of it
                disk.forget_cached(file.file.fileno())
                self._way_in.mend(steps, item, file)
                self._recall([file])
                steps.call(lifecycle.purge_ended, self._local)

    @contextlib.contextmanager
    def _original(self, steps: Steps, item: Item) -> Iterator[OutboxFile | None]:
        """Open the item's file, or give None if that has changed."""
        origin = item.own.origin
        assert origin
        sent = steps.call(lambda: self._local.index.sent.get(origin.name))
        with self._reading(origin.name) as file:
            stamp, now = Stamp.of(os.fstat(file.fileno())), self._local.now()
            is_same = sent and sent.item == item.id and sent.stamp.is_like(stamp)
            anew = dataclasses.replace(origin, stamp=stamp, queued_at=now)
            yield OutboxFile(file, anew) if is_same else None
