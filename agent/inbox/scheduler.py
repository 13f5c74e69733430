"""Choosing the files to deliver next, and recording how each delivery went.

The rename into the inbox and the commit of the receipt cannot be one act. So the intent is
committed first. After a crash, only the file itself, at the intended place, shows that the rename
happened. If it has been taken away meanwhile it is delivered again: twice is better than never.
"""

import functools
import heapq
import itertools
import logging
import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

from agent.base.bundles import is_bundle
from agent.base.errors import reason
from agent.base.problems import Problem
from agent.engine.contact.taker import RefusedError
from agent.engine.healing import Healing
from agent.engine.local_items import LocalItems
from agent.engine.reports import problems
from agent.host import disk
from agent.inbox import hook_runs, unpacking
from agent.inbox.admission import Admission
from agent.inbox.appending import AppendedPart, Logs
from agent.inbox.folder import Inbox
from agent.inbox.landing import Landing
from agent.inbox.log_ends import LogEnd
from agent.inbox.log_sums import LogSums
from agent.inbox.numbering import NumberedVersion
from agent.inbox.read_back import ReadBack
from agent.inbox.receipts import ReceiptSigner
from agent.inbox.unpacking import SealedFile, StoredPieces
from agent.protocol.documents import RECEIPT_RANK
from agent.protocol.pieces import Layout
from agent.security import addressing
from agent.security.certificates import NotAuthenticError
from agent.security.envelope import Contents
from agent.security.sealing import Opener
from agent.storage import batches
from agent.storage.index.deliveries import Search
from agent.storage.item import Item
from agent.storage.payload import DamagedError, UnreadableError

RETRY_S = 5.0
_LAST_RETRY_S = 600.0
_INTENT = "delivering/"
_LOOKS = 1024  # the most items that one step looks at, since their turn may not have come
_DOUBTS = 3  # how often an item that does not open is given another try, later
_OPENERS = 1024  # this many openers are kept, since unsealing an envelope is slow

SETBACKS = OSError, NotAuthenticError, DamagedError
Outcome = ReadBack | Exception

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Intent:
    path: bytes


@dataclass(frozen=True)
class DeliveryJob:
    """One file that is to be put in the inbox. It does not change, so any thread may use it."""

    id: bytes
    item_id: bytes  # the id of the item that holds the file
    file: SealedFile
    opener: Opener
    landing: Landing
    folder: str  # the sender's folder in the inbox
    intended: Path | None  # where a delivery that was cut short meant to put it
    # Set if the file is there already, and only its receipt was not committed.
    placed: ReadBack | None
    needs_spare: bool  # a run of the hook will be owed


@dataclass(slots=True)
class _Turn:
    """A whole item's place in the queue. One *try* gives each of its files one job."""

    due_at_s: float = 0.0
    pause_s: float = RETRY_S
    doubts: int = 0
    is_behind: bool = False  # its landing waits for another item
    files: Sequence[SealedFile] = ()  # all the item's files, while a try is under way
    left: Sequence[SealedFile] = ()  # the files that have had no job in this try
    setback: Exception | None = None  # the latest failure in this try
    placed: dict[bytes, ReadBack] = field(default_factory=dict)


class DeliveryScheduler:
    """Admits the items that are bound for this node, and queues them once they are whole.

    An item stays due until it is found delivered, so a step that fails is simply done again.
    It runs on the engine's thread, and never touches the inbox's drive.
    """

    def __init__(
        self,
        signer: ReceiptSigner,
        healing: Healing,
        fleet_key: X25519PrivateKey | None,
        inbox: Inbox,
    ) -> None:
        """Only the collector has the fleet's sealing key."""
        self._signer, self._healing, self._fleet_key, self.inbox = signer, healing, fleet_key, inbox
        self._local = local = signer.local
        self.index, self._admission = local.index, Admission(local)
        self._open_envelope = functools.lru_cache(_OPENERS)(self._unseal)
        self._logs = Logs({}, LogSums())  # `AppendedPart` keeps these up to date
        self._turns: dict[bytes, _Turn] = {}
        self._queue: list[tuple[float, int, bytes]] = []
        self._serials = itertools.count()
        self.early: dict[bytes, int] = {}  # big items that are arriving, and their bytes so far
        for item in filter(local.is_destination, local.items.values()):
            item.ended = ""  # an item that did not open may do so when it comes again
            self.gained(item)

    def admit(self, item: Item) -> None:
        if not unpacking.can_unpack(item):
            raise RefusedError("its files cannot be taken out of it here")
        is_new, contents = not item.file.sha256, self._opener(item).contents
        landing = self._landing(item, contents)
        self._admission.admit(item, landing.room_bytes, self.inbox.shares_the_stores_disk)
        if is_new and item.layout.size_bytes >= 2 * disk.FLUSH_BYTES and not contents.compressed:
            self.early[item.id] = 0

    def gained(self, item: Item) -> bool:
        if item.is_whole:
            self._admission.release(item.id)
            if item.id not in self._turns:
                self._turns[item.id] = _Turn()
                self._schedule(item.id, 0.0)
        elif item.held_bytes - self.early.get(item.id, item.held_bytes) >= disk.FLUSH_BYTES:
            self.early[item.id] = item.held_bytes
            return True
        return item.is_whole

    def is_delivering(self, item: Item) -> bool:
        waits = item.problem or self.trouble or not self._local.is_destination(item)
        waits = waits or self._local.index.card.refusal
        return item.id in self._turns and not (waits or self._turns[item.id].is_behind)

    def within_inbox(self, path: str) -> str:
        return path.removeprefix(f"{self.inbox.path}/")

    @property
    def is_idle(self) -> bool:
        return not (self._turns or self.trouble)

    @property
    def trouble(self) -> Problem | None:
        return self._local.problems.get("inbox")

    def note_inbox(self, trouble: Problem | None) -> None:
        """Record the inbox's trouble. While it lasts every item waits, and then all are due."""
        self._local.problems.note("inbox", trouble)
        for item_id in self._turns:
            self._schedule(item_id, 0.0)
            if item := self._local.items.get(item_id):
                item.problem = ""

    def next_jobs(self) -> list[DeliveryJob] | None:
        """Return the next batch of jobs, or None if nothing is due.

        A batch may be empty though more is due.
        """
        if self._local.index.card.refusal:  # a restart would deliver the same files again
            return None
        self._admission.review()
        # The time is read once, or a slow step could come round to an item that it has taken.
        jobs, size_bytes, now_s = list[DeliveryJob](), 0, self._local.clock.running_s()
        most = self._local.room.batch_files() if self._queue else 0
        for _ in range(_LOOKS):
            if not (item := self._first_due(now_s)):
                return jobs or None
            with_it_bytes = size_bytes + item.file.size_bytes
            if jobs and not batches.fits(len(jobs) + item.files, with_it_bytes, most):
                break
            self._schedule(item.id, RETRY_S)
            if more := self._jobs_of(item, [job.landing for job in jobs], most):
                jobs, size_bytes = jobs + more, size_bytes + item.file.size_bytes
        return jobs

    def early_job(self) -> DeliveryJob | None:
        """Return a job for the first big item that is still arriving, so that it is staged early.

        An item that has paused is left out for good, or each short contact would stage it anew.
        """
        for item_id in list(self.early):
            item = self._local.items.get(item_id)
            if not (item and self._admission.is_coming(item)):
                del self.early[item_id]
            elif item.pieces.held and not self.trouble:
                return self._job(item, SealedFile(item.id, self._stored(item)), None)
        return None

    def intend(self, places: Sequence[tuple[DeliveryJob, Path]]) -> list[DeliveryJob]:
        """Record where these files are about to go. Returns those that were not cancelled."""
        wanted = [each for each in places if each[0].item_id in self._local.items]
        for job, place in wanted:
            self._local.index.facts.set(_INTENT + job.id.hex(), _Intent(os.fsencode(place)))
        return [job for job, _ in wanted]

    def conclude(self, outcomes: Sequence[tuple[DeliveryJob, Outcome]]) -> list[LogEnd]:
        """Sign a receipt for each file that was placed, and see to the items of the others.

        Returns the records of the logs that have grown.
        """
        items, log_ends = self._local.items, []
        turns = {job.item_id: self._turns[job.item_id] for job, _ in outcomes}
        # Note the outcomes first, since the rest of this step may fail.
        for job, outcome in outcomes:
            turn = turns[job.item_id]
            if isinstance(outcome, ReadBack):
                turn.placed[job.id] = outcome
            else:
                turn.setback = self._explained(outcome, job)
        for job, outcome in outcomes:
            item = items.get(job.item_id)
            if not item or isinstance(outcome, ReadBack):
                self._local.index.facts.set(_INTENT + job.id.hex(), None)
            if item and isinstance(outcome, ReadBack):
                file = job.file.seen_in(item, job.opener)
                follower, log_end = job.landing.note_landed(file, outcome)
                log_ends += [log_end] if log_end else []
                if follower in self._turns:
                    self._schedule(follower, 0.0)
                    self._turns[follower].is_behind = False
                # As a rule, the receipt of the whole item will speak for each file in it.
                spread = file is item or bool(turns[item.id].setback)
                landed = self.within_inbox(str(outcome.path))
                self._signer.sign(file, outcome, landed, job.opener.contents.part, spread)
        for item_id, turn in turns.items():
            self._go_on(item_id, turn)
        return log_ends

    def owed_among(self, ids: list[str]) -> set[str]:
        """Return those of the files for which a run of the hook is owed, or is about to be."""
        intended = self.index.facts.under(_INTENT, _Intent)
        return {each for each in ids if each in intended or hook_runs.is_owed(self._local, each)}

    def _first_due(self, now_s: float) -> Item | None:
        local = self._local
        while self._queue and self._queue[0][0] <= now_s and not self.trouble:
            due_at_s, _, item_id = self._queue[0]
            turn, item = self._turns.get(item_id), local.items.get(item_id)
            if turn is None or turn.due_at_s != due_at_s:
                heapq.heappop(self._queue)
            elif item and item.is_whole and local.is_destination(item):
                return item
            else:
                del self._turns[item_id]
        return None

    def _jobs_of(self, item: Item, batch: Sequence[Landing], most: int) -> list[DeliveryJob]:
        turn, jobs = self._turns[item.id], list[DeliveryJob]()
        self.early.pop(item.id, None)
        try:
            opener = self._opener(item)
            wait_s = self._landing(item, opener.contents).wait_s(item, batch)
            turn.is_behind = wait_s > RETRY_S
            if wait_s:
                self._schedule(item.id, wait_s)
                return []
            if not turn.left:
                turn.files = unpacking.unpack(item, self._stored(item), opener)
                turn.left = [file for file in turn.files if not self._has_receipt(file)]
        except SETBACKS as setback:
            turn.left, turn.setback = (), self._explained(setback)
        files, turn.left = turn.left[:most], turn.left[most:]
        for file in files:
            try:
                jobs.append(self._job(item, file, turn.placed.get(file.id)))
            except NotAuthenticError as setback:
                turn.setback = setback
        if not jobs:
            self._go_on(item.id, turn)
        return jobs

    def _go_on(self, item_id: bytes, turn: _Turn) -> None:
        """After an item's jobs are over, schedule its other files, or else end its try."""
        if turn.left:
            self._schedule(item_id, 0.0)
            return
        files, setback, turn.files, turn.setback = turn.files, turn.setback, (), None
        item = self._local.items.get(item_id)
        if item and setback:
            self._fail(item, turn, setback)
        elif item and item.manifest.files and all(map(self._has_receipt, files)):
            self._signer.sign_for_all_files(item)

    def _fail(self, item: Item, turn: _Turn, setback: Exception) -> None:
        local, is_invalid = self._local, isinstance(setback, NotAuthenticError)
        cause = f"it does not open: {setback}" if is_invalid else str(setback)
        if isinstance(setback, DamagedError):
            self._healing.doubt(item, setback.pieces)
            del self._turns[item.id]
            return
        if is_invalid and turn.doubts >= _DOUBTS:
            # A repair symbol may have been made from a bad read, so others are worth asking for.
            symbols, cause = item.pieces.held - item.layout.everything, f"invalid: {setback}"
            local.drop(item, symbols or item.pieces.held, "invalid")
            item.ended = "" if symbols else "cancelled"
        else:
            turn.doubts += is_invalid
            self._schedule(item.id, turn.pause_s)
            turn.pause_s = min(2 * turn.pause_s, _LAST_RETRY_S)
        if item.problem != cause:
            item.problem = cause
            log.error("%s from %s: %s", item.label, item.source, problems.of_item(local, item))

    def _explained(self, setback: Exception, job: DeliveryJob | None = None) -> Exception:
        if isinstance(setback, UnreadableError):
            return OSError(f"cannot read its pieces: {reason(setback)}")
        if isinstance(setback, OSError) and job:
            return OSError(self.inbox.cannot_write(setback, job.landing.final_bytes))
        return setback

    def _job(self, item: Item, file: SealedFile, placed: ReadBack | None) -> DeliveryJob:
        opener = self._opener(item)
        if entry := file.entry:
            opener = self._unseal(file.id, entry.envelope, entry.layout, b"")
        landing, folder = self._landing(item, opener.contents), self._signer.folder_of(item)
        intent = self._local.index.facts.get(_INTENT + file.id.hex(), _Intent)
        intended = Path(os.fsdecode(intent.path)) if intent else None
        # The hook that installs a bundle deletes it for room, and needs it no more.
        is_upgrade = is_bundle(Path(landing.name)) and not self._local.is_collector
        needs_spare = self._signer.runs_hook(item) and not is_upgrade
        where = landing, folder, intended, placed
        return DeliveryJob(file.id, item.id, file, opener, *where, needs_spare)

    def _landing(self, item: Item, contents: Contents) -> Landing:
        if contents.part:
            folder = self._signer.folder_of(item)
            return AppendedPart(contents, contents.part, folder, self._local, self._logs)
        if contents.version:
            return NumberedVersion(contents, contents.version, self._signer.folder_of(item))
        return Landing(contents)

    def _stored(self, item: Item) -> StoredPieces:
        source, path = self._signer.source_of(item), self._local.store.payloads.path(item.id)
        return StoredPieces(item.id, source, item.layout, item.pieces.held, path)

    def _opener(self, item: Item) -> Opener:
        """Return the item's opener, and copy to the item what its envelope says of its file."""
        manifest, file = item.manifest, item.file
        own_key = manifest.to.get(self._local.name, b"")
        opener = self._open_envelope(item.id, manifest.envelope, item.layout, own_key)
        file.name, file.size_bytes, file.sha256 = opener.contents.file
        file.modified_ns = opener.contents.modified_ns
        return opener

    def _unseal(self, file_id: bytes, envelope: bytes, layout: Layout, own_key: bytes) -> Opener:
        key = self._fleet_key or addressing.open_key(self._local.identity, file_id, own_key)
        return unpacking.open_envelope(file_id, envelope, layout, key)

    def _has_receipt(self, file: SealedFile) -> bool:
        return self._local.index.notices.rank(file.id) == RECEIPT_RANK

    def _schedule(self, item_id: bytes, pause_s: float) -> None:
        due_at_s = self._turns[item_id].due_at_s = self._local.clock.running_s() + pause_s
        heapq.heappush(self._queue, (due_at_s, next(self._serials), item_id))


def has_delivered_to(local: LocalItems, inbox: Path) -> bool:
    """Whether this node has put files in that folder, or may have and has lost the record."""
    index = local.index
    paths = [row.report["path"] for row in index.deliveries.search(Search(limit=1))]
    paths += [os.fsdecode(intent.path) for intent in index.facts.under(_INTENT, _Intent).values()]
    has_forgotten = bool(index.rebuilt) and local.is_collector
    return has_forgotten or any(Path(path).is_relative_to(inbox) for path in paths)
