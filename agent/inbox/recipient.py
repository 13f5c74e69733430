"""Choosing the complete items to deliver, and signing a receipt for each that is in the inbox.

The rename into the inbox and the commit of the receipt cannot be one act. So the intent is
committed first. After a crash, only the file itself, at the intended place, shows that the rename
happened. If it has been taken away meanwhile it is delivered again: twice is better than never.
"""

import dataclasses
import heapq
import itertools
import logging
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

from agent.base.problems import Problem
from agent.engine.contact.receiver import RefusedError
from agent.engine.node import Node
from agent.engine.reports import problems
from agent.inbox import admission, receipts, streams
from agent.inbox.arriving import Arriving
from agent.inbox.assembly import Job, Outcome, open_crate
from agent.inbox.folder import Inbox
from agent.inbox.unpacking import Unpacking
from agent.security import addressing
from agent.security.envelope import Part
from agent.security.sealing import Opener
from agent.storage import batches, compression, crate_format
from agent.storage.item import Item

RETRY_S = 5.0
_LAST_RETRY_S = 600.0
_APART = " (revoked)"  # no node can have such a name
_INTENT = "delivering/"
_LOOKS = 1024  # in one step, at parts that turn out to wait
_DOUBTS = 3  # how often an item that does not open is given another try, later

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Intent:
    path: bytes


@dataclass
class _Turn:
    due_at_s: float
    pause_s: float = RETRY_S
    doubts: int = 0
    done: Outcome | None = None  # it is there, and only the receipt is not yet committed
    part: Part | None = None
    behind: bool = False  # an earlier part


class Recipient:
    """Runs on the engine's thread, and never touches the inbox's disk."""

    def __init__(self, node: Node, fleet_key: X25519PrivateKey | None, inbox_path: Path) -> None:
        """Only the collector has the fleet's sealing key."""
        self._node = node
        self._fleet_key = fleet_key
        self.inbox = Inbox(inbox_path, node.folder, self._has_delivered_to, fleet_key is None)
        self._refusals = admission.Refusals(node)
        self._admission = admission.Admission(node)
        self._arriving = Arriving(node)
        self._streams = streams.Streams(node)
        self._unpacking: Unpacking | None = None
        self._turns: dict[bytes, _Turn] = {}
        self._queue: list[tuple[float, int, bytes]] = []
        self._serials = itertools.count()
        self.wake: Callable[[], object] = lambda: None
        node.intake = self
        for item in filter(node.holdings.is_destination, node.store.items.values()):
            item.ended = ""  # what did not open may do so when it comes again
            if item.is_whole:
                self._completed(item)

    def admit(self, item: Item) -> None:
        if not item.file.sha256:
            self._arriving.add(item, opener := self._opener(item))
            contents = opener.contents
            if contents.file.size_bytes > compression.MOST_RATIO * item.layout.size_bytes:
                raise RefusedError("it would expand too far")
            if item.manifest.files and (
                item.recipients or item.layout.size_bytes > crate_format.MOST_BYTES
            ):
                raise RefusedError("it is not a crate that can be opened here")
            item.file.name, item.file.size_bytes, item.file.sha256 = contents.file
            item.file.modified_ns = contents.modified_ns
        try:
            self._admission.make_room(item, self.inbox.shares_the_stores_disk)
        except RefusedError as refusal:
            self._refusals.note(item, str(refusal))
            raise

    def gained(self, item: Item) -> None:
        if item.is_whole:
            self._completed(item)
        elif self._arriving.has_grown(item):
            self.wake()

    @property
    def expects_big(self) -> bool:
        return bool(self._arriving.big)

    def early_job(self) -> Job | None:
        """For a head start: its item is not yet whole."""
        foremost = self._arriving.foremost()
        return self._job(*foremost) if foremost and not self.trouble else None

    def _completed(self, item: Item) -> None:
        self._admission.release(item.id)
        if item.id not in self._turns:
            self._turns[item.id] = _Turn(0.0)
            self._schedule(item.id, 0.0)
        self.wake()

    def is_delivering(self, item: Item) -> bool:
        waits = item.problem or self.trouble or not self._node.holdings.is_destination(item)
        return item.id in self._turns and not (waits or self._turns[item.id].behind)

    def within_inbox(self, path: str) -> str:
        return path.removeprefix(f"{self.inbox.path}/")

    @property
    def is_idle(self) -> bool:
        return not (self._turns or self.trouble)

    @property
    def trouble(self) -> Problem | None:
        return self._node.problems.get("inbox")

    def note_inbox(self, trouble: Problem | None) -> None:
        """While there is trouble every item waits. When it ends, all are due."""
        if trouble == self.trouble:
            return
        self._node.problems.note("inbox", trouble)
        for item_id in self._turns:
            self._schedule(item_id, 0.0)
            if item := self._node.store.items.get(item_id):
                item.problem = ""
        self.wake()

    def next_jobs(self) -> list[Job]:
        """One batch. An item stays due until it is found delivered, so a failed step is redone."""
        node, now_s = self._node, self._node.clock.running_s()
        self._refusals.review()
        jobs = self._jobs_from_crate()
        if jobs:
            return jobs
        growing: set[bytes] = set()
        looks = count = size_bytes = 0
        most = node.room.batch_files() if self._queue else 0
        while self._queue and self._queue[0][0] <= now_s and not self.trouble:
            due_at_s, _, item_id = self._queue[0]
            turn, item = self._turns.get(item_id), node.store.items.get(item_id)
            if turn is None or turn.due_at_s != due_at_s:
                heapq.heappop(self._queue)
                continue
            if item is None or not (item.is_whole and node.holdings.is_destination(item)):
                del self._turns[item_id]
                continue
            looks += 1
            fits = batches.fits(count + 1, size_bytes + item.file.size_bytes, most)
            if looks > _LOOKS or not fits or (count and item.manifest.files):
                self.wake()
                break
            self._schedule(item_id, RETRY_S)
            if item.manifest.files:
                self._open_crate(item, turn)
                self.wake()
                return self._jobs_from_crate()
            if turn.done:
                self._sign_receipt(item, turn)
            elif job := self._job_if_due(item, turn, growing):
                jobs.append(job)
            else:
                continue
            count, size_bytes = count + 1, size_bytes + item.file.size_bytes
        return jobs

    def intend(self, paths: dict[bytes, Path]) -> set[bytes]:
        """Gives those of the items that have not been cancelled meanwhile."""
        known = self._node.store.items, self._unpacking.files if self._unpacking else ()
        wanted = {item_id for item_id in paths if any(item_id in each for each in known)}
        for item_id in wanted:
            self._node.index.facts.set(_intent_key(item_id), _Intent(os.fsencode(paths[item_id])))
        return wanted

    def conclude(self, jobs: Sequence[Job], outcomes: Sequence[Outcome]) -> None:
        if self._unpacking:
            self._conclude_from_crate(jobs, outcomes)
            return
        for job, outcome in zip(jobs, outcomes, strict=True):  # first, since this step may fail
            self._turns[job.item_id].done = outcome if outcome.path else None
        for job, outcome in zip(jobs, outcomes, strict=True):
            self._conclude(job, outcome)

    def _open_crate(self, item: Item, turn: _Turn) -> None:
        assert self._fleet_key
        job = self._job(item, self._opener(item))
        if isinstance(opened := open_crate(job), Outcome):
            self._fail(item, turn, opened)
        else:
            self._unpacking = Unpacking(item, job, opened, self._fleet_key)

    def _jobs_from_crate(self) -> list[Job]:
        """After a failed step the crate is opened anew, and the intents say what was done."""
        unpacking, self._unpacking, store = self._unpacking, None, self._node.store
        if (
            not unpacking
            or self.trouble
            or store.items.get(unpacking.crate.id) is not unpacking.crate
        ):
            return []
        if jobs := unpacking.next_jobs(store.index.notices, self._node.room.batch_files()):
            self._unpacking = unpacking
        else:
            self._close_crate(unpacking)
            self.wake()
        return [dataclasses.replace(job, earlier=self._intended(job.item_id)) for job in jobs]

    def _conclude_from_crate(self, jobs: Sequence[Job], outcomes: Sequence[Outcome]) -> None:
        unpacking, self._unpacking = self._unpacking, None
        assert unpacking
        for outcome in outcomes:
            unpacking.trouble = unpacking.trouble if outcome.path else outcome
        for job, outcome in zip(jobs, outcomes, strict=True):
            if outcome.path:  # as a rule, the crate's own receipt will speak for it
                file = unpacking.files[job.item_id]
                self._sign_receipt(file, _Turn(0.0, done=outcome), bool(unpacking.trouble))
        if not unpacking.is_over:
            self._unpacking = unpacking
        elif unpacking.crate.id in self._node.store.items:
            self._close_crate(unpacking)

    def _close_crate(self, unpacking: Unpacking) -> None:
        if unpacking.trouble:
            self._fail(unpacking.crate, self._turns[unpacking.crate.id], unpacking.trouble)
        else:
            receipts.sign_for_crate(self._node, unpacking.crate)

    def _job_if_due(self, item: Item, turn: _Turn, growing: set[bytes]) -> Job | None:
        """Of each growing file, one part goes at a time, and only when it is the next."""
        opener = self._arriving.take(item.id)
        if turn.part is None:
            turn.part = (opener := opener or self._opener(item)).contents.part
        if part := turn.part:
            turn.behind = self._streams.must_wait(item, part)
            if turn.behind or part.stream in growing:
                self._schedule(item.id, streams.LOOK_S if turn.behind else RETRY_S)
                return None
            growing.add(part.stream)
        return self._job(item, opener or self._opener(item))

    def _job(self, item: Item, opener: Opener) -> Job:
        node, contents, part = self._node, opener.contents, opener.contents.part
        source = node.verifier.member(item.signed.certificate)
        passed = part and self._streams.is_passed(item, part)
        return Job(
            item.id,
            source,
            source.name + _APART * node.trust.shuts_out(source),
            item.layout,
            item.pieces.held,
            opener,
            node.store.payloads.path(item.id),
            self._intended(item.id),
            # A part that comes after all goes beside its file, under a name that says where.
            contents.name.removesuffix(".zst") if passed else contents.file.name,
            self._streams.tail(item, part) if part else None,
        )

    def _intended(self, item_id: bytes) -> Path | None:
        intent = self._node.index.facts.get(_intent_key(item_id), _Intent)
        return Path(os.fsdecode(intent.path)) if intent else None

    def _conclude(self, job: Job, outcome: Outcome) -> None:
        node, item = self._node, self._node.store.items.get(job.item_id)
        turn = self._turns[job.item_id]
        if item is None:
            node.index.facts.set(_intent_key(job.item_id), None)
        elif outcome.path:
            self._sign_receipt(item, turn)
        else:
            self._fail(item, turn, outcome)

    def _fail(self, item: Item, turn: _Turn, outcome: Outcome) -> None:
        if outcome.damaged:
            self._node.healing.doubt(item, outcome.damaged)
            del self._turns[item.id]
        elif outcome.invalid and turn.doubts >= _DOUBTS:
            self._reject(item, outcome.invalid)
        else:
            turn.doubts += bool(outcome.invalid)
            self._postpone(item, turn, outcome.failure or f"it does not open: {outcome.invalid}")

    def _reject(self, item: Item, why: str) -> None:
        """A repair symbol may have been made from a bad read, so others are worth asking for."""
        node, symbols = self._node, item.pieces.held - item.layout.everything
        node.holdings.drop(item, symbols or item.pieces.held, "invalid")
        item.problem = f"invalid: {why}"
        if not symbols:
            item.ended = "cancelled"
        log.error("%s from %s: %s", item.label, item.source, problems.of_item(node.holdings, item))

    def _schedule(self, item_id: bytes, pause_s: float) -> None:
        due_at_s = self._turns[item_id].due_at_s = self._node.clock.running_s() + pause_s
        heapq.heappush(self._queue, (due_at_s, next(self._serials), item_id))

    def _has_delivered_to(self, inbox: Path) -> bool:
        """Or may have, and has lost the record."""
        store = self._node.store
        paths = [report.get("path", "") for _, report in store.index.history.deliveries(1)]
        paths += [
            os.fsdecode(intent.path)
            for intent in store.index.facts.under(_INTENT, _Intent).values()
        ]
        forgotten = bool(store.index.rebuilt) and self._node.identity.is_collector
        return forgotten or any(Path(path).is_relative_to(inbox) for path in paths)

    def _sign_receipt(self, item: Item, turn: _Turn, spread: bool = True) -> None:
        assert turn.done
        report, tail = receipts.describe(self._node, item, str(turn.done.path)), turn.done.tail
        if turn.part and tail:
            report["offset"] = tail.size_bytes - item.file.size_bytes
            if (following := self._streams.delivered(item, turn.part, tail)) in self._turns:
                self._schedule(following, 0.0)
        self._node.index.facts.set(_intent_key(item.id), None)
        if (last := receipts.sign(self._node, item, report, spread)) and self._node.devices:
            self._node.devices.note_delivery(item, last)

    def _postpone(self, item: Item, turn: _Turn, cause: str) -> None:
        self._schedule(item.id, turn.pause_s)
        turn.pause_s = min(2 * turn.pause_s, _LAST_RETRY_S)
        if item.problem != cause:
            item.problem = cause
            log.error("%s: %s", item.label, problems.of_item(self._node.holdings, item))

    def _opener(self, item: Item) -> Opener:
        manifest, identity = item.manifest, self._node.identity
        key = self._fleet_key or addressing.open_key(identity, item.id, manifest.to[identity.name])
        return Opener(item.id, manifest.envelope, key)


def _intent_key(item_id: bytes) -> str:
    return _INTENT + item_id.hex()
