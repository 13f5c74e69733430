"""Deleting the files that `outbox_expendable` names, to keep `min_free`."""

import contextlib
import heapq
import logging
import math
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

from agent.base import patterns
from agent.base.errors import PackmuleError
from agent.base.problems import Problem
from agent.base.units import format_size
from agent.engine.duty import Steps
from agent.engine.local_items import LocalItems
from agent.engine.recording import Discards
from agent.host import open_files
from agent.host.state_folder import StateFolder
from agent.outbox import folder
from agent.outbox.sparing import SparedFiles
from agent.outbox.waiting import WaitingFiles
from agent.storage import batches, names
from agent.storage.index.sent import Fate, Sent, Stamp
from agent.storage.item import Item
from agent.storage.record_folder import RecordFolder

_FACT = "discarding"
_PAGE = 2000
_RESTING_S = 3600.0  # the shortlist of resting records is made anew after this long
_NONE_LEFT = Problem(
    "room",
    "its card is full, and no file that `outbox_expendable` names can be deleted",
    "have a relay or a stick come, and set `outbox_delete`; or name more files as expendable",
)

log = logging.getLogger(__name__)


class _Victim(NamedTuple):
    """A file that may be deleted. The lowest goes first."""

    is_undelivered: bool
    priority: float
    made_s: float  # how long the node had been awake when it found the file
    modified_ns: float  # this decides among files that were found together
    name: bytes
    stamp: Stamp


class Expendables:
    """Deletes expendable files, and counts those that had not been delivered.

    What is about to be deleted is committed first, so a power cut leaves no loss uncounted. It is
    part of the outbox's duty, beside the engine.
    """

    def __init__(
        self,
        local: LocalItems,
        withdraw: Callable[[Item], object],
        state: StateFolder,
        root: Path,
        forget: Callable[[dict[bytes, Sent | None]], None],
    ) -> None:
        """Call this before the engine has its thread. `forget` is told of dropped records."""
        self._local, self._withdraw, self._root, self._forget = local, withdraw, root, forget
        self._spared = SparedFiles(root, local.clock)
        self._copies = RecordFolder(state.discarded, Discards, durable=False)
        self._copied: Discards | None = None
        self._checked_opening = -1
        self._resting: list[_Victim] = []
        self._resting_for: tuple[object, float] = None, 0.0
        self._is_stuck = False

    def problems(self) -> dict[bytes, Problem]:
        return (self._spared.problems() or {b"": _NONE_LEFT}) if self._is_stuck else {}

    def recover(self, steps: Steps) -> None:
        """Finish what a crash cut short, and take back the count if the index has lost it."""
        if self._checked_opening != (opening := self._local.index.openings):
            self._copied = self._copies.get(b"")
            if self._copied:
                steps.call(self._local.recording.catch_up, self._copied)
            doomed = steps.call(lambda: self._local.index.facts.get(_FACT, tuple[_Victim, ...]))
            if doomed:
                self._conclude(steps, doomed)
            self._checked_opening = opening

    def free(
        self,
        steps: Steps,
        short_bytes: Callable[[], int],
        sent: Mapping[bytes, Sent],
        waiting: WaitingFiles,
        grace_bytes: Callable[[], int],
    ) -> None:
        """Delete files until nothing is short. `sent` has the records that are awake.

        No undelivered file is deleted for a shortage of `grace_bytes` or less.
        """
        self._is_stuck, expendable = False, self._local.config.outbox_expendable
        if not expendable or (left_bytes := short_bytes()) <= 0:
            return
        self._spared.keep({})
        victims, allowed_bytes = self._in_order(steps, sent, waiting.unsent()), grace_bytes()
        while left_bytes > 0:
            batch: list[_Victim] = []
            while left_bytes > 0 and len(batch) < batches.MOST_FILES:
                if (victim := next(victims, None)) is None:
                    break
                if victim.is_undelivered and left_bytes <= allowed_bytes:
                    break
                if stamp := self._stamp_if_free(victim):
                    batch.append(victim._replace(stamp=stamp))
                    left_bytes -= stamp.size_bytes
            if not batch:
                has_more = any(patterns.matches(expendable, name) for name in waiting.settling)
                self._is_stuck = left_bytes > allowed_bytes and not has_more
                return
            self._delete(steps, batch)
            left_bytes = short_bytes()

    def _in_order(
        self, steps: Steps, sent: Mapping[bytes, Sent], unsent: Mapping[bytes, Stamp]
    ) -> Iterator[_Victim]:
        config, now_s = self._local.config, self._local.clock.awake_s()
        new = [
            _Victim(True, config.priority_of(name), now_s, float(stamp.modified), name, stamp)
            for name, stamp in unsent.items()
            if patterns.matches(config.outbox_expendable, name)
        ]
        awake = sorted([*new, *self._victims(sent.items())])
        return heapq.merge(awake, self._of_resting(steps))

    def _victims(self, records: Iterable[tuple[bytes, Sent]]) -> Iterator[_Victim]:
        config = self._local.config
        for name, sent in records:
            is_plain = sent.gone_at is None and not sent.snapshot and sent.fate != Fate.IN_A_LOG
            if is_plain and patterns.matches(config.outbox_expendable, name):
                is_undelivered = sent.fate != Fate.DELIVERED
                priority = config.priority_of(name) if is_undelivered else 0.0
                times = sent.awake_s or 0.0, float(sent.stamp.modified)
                yield _Victim(is_undelivered, priority, *times, name, sent.stamp)

    def _of_resting(self, steps: Steps) -> Iterator[_Victim]:
        """There may be years of these records, so the first few are kept from look to look."""
        config, now_s = self._local.config, self._local.clock.running_s()
        basis = config.outbox_expendable, config.outbox_priority, self._local.index.sent.restings
        if self._resting_for[0] != basis or self._resting_for[1] <= now_s:
            self._resting, self._resting_for = [], (basis, -math.inf)
        after = None
        while True:
            for after in list(self._resting):
                yield after
            if len(self._resting) < _PAGE and self._resting_for[1] > now_s:
                return
            victims = self._victims(self._resting_records(steps))
            self._resting = heapq.nsmallest(_PAGE, (v for v in victims if not after or v > after))
            self._resting_for = basis, now_s + _RESTING_S

    def _resting_records(self, steps: Steps) -> Iterator[tuple[bytes, Sent]]:
        index, last = self._local.index, b""
        while page := steps.call(index.sent.resting, last, _PAGE):
            yield from page.items()
            last = max(page)

    def _stamp_if_free(self, victim: _Victim) -> Stamp | None:
        """Return the file's stamp, if it is as it was and no program may be using it."""
        with contextlib.suppress(OSError), folder.reading(self._root, victim.name) as file:
            stamp = Stamp.of(os.fstat(file.fileno()))
            if not stamp.is_like(victim.stamp) or open_files.is_open(file):
                return None
            return None if self._spared.spares(victim.name, stamp, file, victim.made_s) else stamp
        return None

    def _delete(self, steps: Steps, batch: list[_Victim]) -> None:
        steps.call(lambda: self._local.index.facts.set(_FACT, batch))
        for victim in batch:
            with contextlib.suppress(OSError, PackmuleError):
                folder.delete(self._root, victim.name, victim.stamp)
        folder.sync_deletions(self._root, (victim.name for victim in batch))
        self._conclude(steps, batch)

    def _conclude(self, steps: Steps, doomed: Iterable[_Victim]) -> None:
        gone = [victim for victim in doomed if folder.is_gone(self._root, victim.name)]
        changes, discards = steps.call(self._count, gone)
        self._forget(changes)
        if discards != self._copied:
            with contextlib.suppress(OSError):
                self._copies.put(b"", discards)
                self._copied = discards

    def _count(self, gone: list[_Victim]) -> tuple[dict[bytes, Sent | None], Discards]:
        local, changes = self._local, dict[bytes, Sent | None]()
        for _, _, made_s, _, name, stamp in gone:
            sent = local.index.sent.get(name)
            sent = sent if sent and sent.stamp.is_like(stamp) else None
            item = local.store.catalog.carrier_of(sent.item) if sent else None
            item = item if item and not item.ended else None
            if item and item.is_whole and not item.in_place:
                continue  # it goes on from its copy, which is on another disk
            changes[name] = None
            if not (sent and sent.fate == Fate.DELIVERED):
                local.recording.note_discard(made_s, stamp.size_bytes)
                size = format_size(stamp.size_bytes)
                log.info("discarded %s (%s), to keep `min_free`", names.as_text(name), size)
            if item and item.in_place:
                item.own.discarded_s = made_s
                # A renewal forgets what had left before it.
                if item.has_left_whole or item.routing.renewals:
                    local.give_up(item, "cancelled")  # relays keep it, since it may yet arrive
                else:
                    self._withdraw(item)
        local.index.sent.put(changes)
        local.index.facts.set(_FACT, None)
        return changes, local.recording.discards
