"""Sending whatever is put in a folder, once it has stopped changing, and only once.

A file's record is committed together with its item, so no crash can send it twice or not at all.
"""

import collections
import contextlib
import dataclasses
import logging
import os
from collections.abc import Callable
from pathlib import Path
from typing import BinaryIO, NamedTuple

from agent.base.errors import PackmuleError
from agent.base.problems import Problem
from agent.engine.duty import Steps
from agent.engine.node import Node
from agent.host import disk
from agent.outbox import continuity, databases, folder, originals, resting, room
from agent.outbox.following import Follower
from agent.outbox.sparing import SparedFiles
from agent.outbox.survey import Survey, Surveyor
from agent.outbox.upload import BATCH_BYTES, Sealing, Upload, accept_all, make_durable
from agent.outbox.waiting import REMEMBER_S, STILL_OPEN, Waiting, title
from agent.security.checksum import Checksum
from agent.security.sealing import unlock_key
from agent.storage import batches
from agent.storage.index.sent import MOST_AWAKE, Fate, Origin, Sent, Stamp
from agent.storage.item import Item
from agent.storage.names import as_text

_POLL_S = 1.0
_IDLE_SHARE = 100  # a large folder is looked at less often, to take a hundredth of a core
_BUSY_SHARE = 10  # while files settle
_SHOWN_PROBLEMS = 20
_GONE = "its file left the outbox before it was sent, and there had been no room for a copy"
_NO_ROOM = Problem(
    "outbox", "the disk has no room for a snapshot of the database", "free some space"
)
_UNSTEADY = Problem("outbox", "it does not read the same twice", "check its drive")

log = logging.getLogger(__name__)


class _File(NamedTuple):
    name: bytes
    stamp: Stamp
    file: BinaryIO


_Task = Callable[[list[_File]], None]


class Outbox:
    """The duty of sending a folder's files, and of deleting them on their receipts if so set.

    It runs beside the engine, and changes the store only through steps.
    """

    def __init__(self, node: Node, root: Path) -> None:
        if node.folder.path.resolve().is_relative_to(root.resolve()) or (
            root.resolve() == node.folder.payload.resolve()
        ):
            raise PackmuleError(f"the outbox {root} holds the node's own files: pick another")
        with contextlib.suppress(OSError):  # its disk may come later; the scan says what is wrong
            root.mkdir(exist_ok=True)
        self._node = node
        self._root = root
        self._sent = node.store.sent.awake()
        self._resting = resting.Resting(node)
        self._openings = node.store.openings
        self._reviewed = originals.Review()
        self._waiting = Waiting(node)
        self._spared = SparedFiles(root, node.clock)
        self._surveyor = Surveyor(root, self._waiting, self._resting)
        self._follower = Follower(node, root, self._waiting)
        self._snapshot_due_s: dict[bytes, float] = {}
        self._problems: dict[bytes, Problem] = {}
        self._scan_cost_s = 0.0

    @property
    def poll_s(self) -> float:
        """A large folder is looked at less often."""
        share = _BUSY_SHARE if self._waiting.settling else _IDLE_SHARE
        return max(min(_POLL_S, self._node.config.outbox_settle_s / 2), share * self._scan_cost_s)

    def announce(self, steps: Steps) -> None:
        """Have `status` show the outbox at once, since the first look may take long."""
        self._steps = steps
        self._show({})
        log.info("sending what is put in %s", self._root)

    def work(self, steps: Steps) -> float:
        self._steps = steps
        try:
            self._load()
            listing = self._scan()
            try:
                self._work_through(listing)
            finally:
                self._show(self._spared.problems() | listing.problems | self._waiting.problems())
            was_full = len(self._sent) >= MOST_AWAKE
            if (self._rest(listing) and was_full) or listing.has_more:
                return _POLL_S / 2  # more is waiting for its turn
        except PackmuleError:  # the engine has logged it
            return self.poll_s
        return max(min(self._waiting.due_in_s(), self._spared.due_in_s()), self.poll_s)

    def _rest(self, listing: Survey) -> bool:
        if len(self._sent) < resting.FROM_FILES:
            return False
        return self._steps.call(self._resting.put_to_rest, self._sent, listing.files)

    def _load(self) -> None:
        call, node = self._steps.call, self._node
        if (openings := node.store.openings) != self._openings:  # the index may have been rebuilt
            call(lambda: node.store.sent.put(self._sent))
            self._sent = call(lambda: node.store.sent.awake())
            self._resting.is_in_use |= len(self._sent) >= MOST_AWAKE
            self._openings = openings
        if self._resting.is_in_use and (awake := call(self._resting.load)) is not None:
            self._sent = awake

    def _scan(self) -> Survey:
        began_s = self._node.processor_s()
        survey = self._surveyor.look(self._node.config, self._sent, self._follower.logs)
        self._scan_cost_s = self._node.processor_s() - began_s
        return survey

    def _work_through(self, listing: Survey) -> None:
        waiting, files = self._waiting, listing.files
        if self._node.store.openings != self._openings:
            return  # the next look begins with that
        if self._resting.is_in_use:
            self._sent |= self._steps.call(self._resting.recall, files.keys() - self._sent.keys())
        self._note_gone(listing)
        self._reviewed = self._review(listing)
        waiting.keep(files)
        due = self._due(listing)
        # Deleting comes first, since it makes room.
        tasks: dict[str, _Task] = {"delete": self._delete, "read": self._mend, "send": self._send}
        for verb, task in tasks.items():
            for batch in batches.split(sorted(due[verb]), lambda name: files[name].size_bytes):
                if verb == "send" and (full := room.limit_reached(self._node)):
                    for name in batch:  # there may be months of them, so none is even opened
                        waiting.hold(name, files[name], full)
                    continue
                with contextlib.ExitStack() as stack:
                    opened = []
                    for name in batch:
                        waiting.forget(name)
                        with waiting.trying(verb, (name, files[name])):
                            file = stack.enter_context(self._reading(name))
                            if folder.is_as_stamped(file, files[name]):  # or a later scan has it
                                opened.append(_File(name, files[name], file))
                    with waiting.trying(verb, *(each[:2] for each in opened)):
                        task(opened)
        for name in due["snapshot"]:
            with waiting.trying("send", (name, files[name])):
                self._send_snapshot(name, files[name])
        self._follower.work_through(self._steps, listing)

    def _due(self, listing: Survey) -> dict[str, list[bytes]]:
        """The files that need something done now, by what."""
        waiting, due = self._waiting, collections.defaultdict[str, list[bytes]](list)
        config, deletable = self._node.config, {}
        for name, stamp in listing.files.items():
            sent, verb = self._sent.get(name), ""
            if name in listing.followed:
                pass
            elif sent is None or sent.stamp != stamp:
                waiting.notice(name, stamp, settles=name not in listing.databases)
                if waiting.has_settled(name):
                    in_use = name in listing.databases and databases.is_in_use(self._root, name)
                    verb = "snapshot" if in_use else "send"
                elif name in listing.databases and waiting.is_restless(name):
                    verb = "snapshot" * (
                        self._node.clock.running_s() >= self._snapshot_due_s.get(name, 0.0)
                    )
            elif config.outbox_delete and sent.fate == Fate.DELIVERED and not sent.snapshot:
                deletable[name] = stamp
                verb = "delete" if self._spared.is_due(name) else ""
            elif name in self._reviewed.to_seal_again:
                verb = "read"
            else:
                waiting.forget(name)
            if verb and waiting.may_try(name):
                due[verb].append(name)
        self._spared.keep(deletable)
        return due

    def _reading(self, name: bytes) -> contextlib.AbstractContextManager[BinaryIO]:
        return folder.reading_own(self._root, name, self._node.folder.path)

    def _send_snapshot(self, name: bytes, stamp: Stamp) -> None:
        node, before, private = self._node, self._sent.get(name), self._node.folder.path
        if node.holdings.disk_left_bytes() < stamp.size_bytes:
            raise PackmuleError.of(_NO_ROOM)
        with databases.scratch(node.folder.payload) as path:
            how = path, private, self._waiting.has_settled(name)
            if not databases.snapshot(self._root, name, *how):
                return
            self._snapshot_due_s[name] = (
                self._node.clock.running_s() + node.config.outbox_follow_interval_s
            )
            self._waiting.forget(name)
            with folder.reading(path.parent, os.fsencode(path.name)) as file:
                same = self._reading_with(file, before.sha256) if before else None
                if before and same:
                    touched = dataclasses.replace(before, stamp=stamp, gone_at=None, snapshot=True)
                    self._record({name: touched})
                    return
                compared = continuity.compare(path, before.outline if before else b"")
                copy = _File(name, Stamp.of(os.fstat(file.fileno())), file)
                announced = room.Announced(title(name), copy.stamp.size_bytes, int(stamp.modified))
                uploads = self._steps.call(room.begin_uploads, node, [announced])
                self._upload([(copy, Origin(name, stamp, "", snapshot=True))], uploads, compared)

    def _note_gone(self, listing: Survey) -> None:
        now, changes = self._node.clock.now(), dict[bytes, Sent | None]()
        for name, sent in self._sent.items():
            if listing.files.get(name) == sent.stamp and sent.gone_at is not None:
                changes[name] = dataclasses.replace(sent, gone_at=None)
            elif name in listing.files:
                pass
            elif sent.gone_at is None:
                changes[name] = dataclasses.replace(sent, gone_at=now)
            elif now - sent.gone_at > REMEMBER_S:
                self._steps.call(originals.forget, self._node, sent.item, _GONE)
                changes[name] = None
        self._record(changes)

    def _review(self, listing: Survey) -> originals.Review:
        """Learn what has become of the items."""
        call, node = self._steps.call, self._node
        settled = resting.settled_fates(node)
        unsettled = {name: sent for name, sent in self._sent.items() if sent.fate not in settled}
        if not unsettled:
            return originals.Review()
        review = call(originals.review, node, unsettled, listing.files)
        self._remember(review.changes)
        return review

    def _delete(self, files: list[_File]) -> None:
        """The receipt is for what was read then. If that reading was bad, the file goes again."""
        changes: dict[bytes, Sent | None] = {}

        def delete(each: _File) -> None:
            if (since_s := (sent := self._sent[each.name]).awake_s) is None:
                since_s = self._node.clock.awake_s()
                changes[each.name] = dataclasses.replace(sent, awake_s=since_s)
            with self._waiting.trying("delete", each[:2]):
                if self._spared.spares(*each, since_s):
                    return
                same = self._reading_with(each.file, sent.sha256)
                if not same or folder.delete(self._root, each.name, each.stamp):
                    changes[each.name] = None

        self._node.overlapped(delete, files)
        self._record(changes)

    def _send(self, files: list[_File]) -> None:
        new, touched = self._sort_out(files)
        self._record(touched)
        while new:
            uploads: list[Upload] = []
            with self._waiting.trying("send", new[0][0][:2]):
                sizes = [
                    room.Announced(title(name), stamp.size_bytes, int(stamp.modified))
                    for (name, stamp, _), _ in new
                ]
                uploads = self._steps.call(
                    room.begin_uploads, self._node, sizes, True, shared=self._node.config.terms
                )
            if uploads:
                with self._waiting.trying("send", *(each[:2] for each, _ in new[: len(uploads)])):
                    self._upload(new, uploads)
            del new[: len(uploads) or 1]

    def _sort_out(
        self, files: list[_File]
    ) -> tuple[list[tuple[_File, Origin]], dict[bytes, Sent | None]]:
        """Those to send, and new records for those that were only touched."""
        new, touched = [], dict[bytes, Sent | None]()
        for each in files:
            (name, stamp, file), before = each, self._sent.get(each.name)
            with self._waiting.trying("send", each[:2]):
                origin = Origin(name, stamp, disk.birth(file.fileno()))
                if folder.is_being_written(file):
                    self._waiting.hold(name, stamp, STILL_OPEN)
                elif before is not None and self._is_the_same(file, origin, before):
                    born = origin.born
                    touched[name] = dataclasses.replace(
                        before, stamp=stamp, born=born, gone_at=None
                    )
                else:
                    new.append((each, origin))
        return new, touched

    def _upload(
        self,
        new: list[tuple[_File, Origin]],
        uploads: list[Upload],
        compared: continuity.Verdict | None = None,
    ) -> None:
        node, missing = self._node, self._reviewed.missing
        terms = node.config.terms
        sealed: list[tuple[Item, Upload, Origin]] = []

        def seal() -> None:
            for (each, origin), upload in zip(new, uploads, strict=False):
                with self._waiting.trying("send", each[:2]):
                    if self._seal(each.file, each.stamp, upload):
                        sealed.append((upload.describe(terms, origin=origin), upload, origin))
            make_durable([(upload, item) for item, upload, _ in sealed])

        def accept() -> dict[bytes, Sent]:
            accept_all(node, [(upload, item) for item, upload, _ in sealed])
            return {
                each[2].name: originals.record(node, *each, missing, compared) for each in sealed
            }

        try:
            seal()
            self._sent |= self._steps.call(accept)
        finally:
            self._steps.attempt(room.end_upload, node, *uploads)

    def _mend(self, files: list[_File]) -> None:
        for each in files:
            with self._waiting.trying("read", each[:2]):
                item = self._reviewed.to_seal_again[each.name]
                if problem := self._seal_again(item, *each):
                    self._waiting.hold(each.name, each.stamp, problem)

    def _seal_again(self, item: Item, name: bytes, stamp: Stamp, file: BinaryIO) -> Problem | None:
        """Under the same key the pieces come out the same, so those that have left still count."""
        call, node, origin = self._steps.call, self._node, item.origin
        content = self._reading_with(file, item.sha256)
        if not (origin and content and (key := unlock_key(item.id, origin.locked_key, content))):
            call(originals.forget, node, item.id, originals.CHANGED)
            self._record({name: None})
            return None
        sealing = call(originals.begin_again, node, item, key)
        try:
            if self._seal(file, stamp, sealing):
                sealing.write_rest()
                sealing.sync()
                if sealing.sha256() != item.sha256:
                    return _UNSTEADY
                call(originals.accept_again, node, sealing)
        finally:
            self._steps.attempt(room.end_upload, node, sealing)
        return None

    def _is_the_same(self, file: BinaryIO, origin: Origin, sent: Sent) -> bool:
        """Touched, or on a disk that is back. A file that was removed and put in anew is not."""
        born, stamp = origin.born, origin.stamp
        anew = born != sent.born if born else sent.gone_at or stamp.inode != sent.stamp.inode
        # Where files are deleted, one that was written again must not go on an earlier receipt.
        anew = anew or self._node.config.outbox_delete
        if stamp.size_bytes != sent.stamp.size_bytes or (
            anew and stamp.modified != sent.stamp.modified
        ):
            return False
        return self._reading_with(file, sent.sha256) is not None

    def _reading_with(self, file: BinaryIO, sha256: bytes) -> Checksum | None:
        """A reading from the disk that has this checksum, if one of two has."""
        for _ in range(2):
            disk.forget_cached(file.fileno())
            file.seek(0)
            content = Checksum()
            while chunk := file.read(BATCH_BYTES):
                self._steps.check_running()
                content.update(chunk)
            if content.digest() == sha256:
                return content
        return None

    def _seal(self, file: BinaryIO, stamp: Stamp, sealing: Sealing) -> bool:
        """False if the file changed meanwhile."""
        file.seek(0)
        while folder.is_as_stamped(file, stamp):
            self._steps.check_running()
            if not (chunk := file.read(BATCH_BYTES)):
                return not folder.is_being_written(file) and folder.is_as_stamped(file, stamp)
            sealing.write(chunk)
        return False

    def _record(self, changes: dict[bytes, Sent | None]) -> None:
        if changes:
            self._steps.call(lambda: self._node.store.sent.put(changes))
        self._remember(changes)

    def _remember(self, changes: dict[bytes, Sent | None]) -> None:
        for name, sent in changes.items():
            if sent is None:
                del self._sent[name]
            else:
                self._sent[name] = sent

    def _show(self, problems: dict[bytes, Problem]) -> None:
        shown = dict(sorted(problems.items())[:_SHOWN_PROBLEMS])
        for name, problem in shown.items():
            if name not in self._problems:
                level = logging.INFO if problem == STILL_OPEN else logging.WARNING
                log.log(level, "%s", problem.about(self._root / as_text(name)))
        self._problems = shown
        listed = [problem.about(self._root / as_text(name)) for name, problem in shown.items()]
        self._node.problems.of_duties["outbox"] = listed
        self._steps.notes["outbox"] = {
            "path": str(self._root),
            "problems": {as_text(name) or ".": str(problem) for name, problem in shown.items()},
        }
