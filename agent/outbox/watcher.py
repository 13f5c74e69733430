"""Sending whatever is put in a folder, once it has stopped changing, and only once."""

import collections
import contextlib
import dataclasses
import functools
import itertools
import logging
import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import BinaryIO

from agent.base.errors import PackmuleError
from agent.base.problems import Problem
from agent.engine.duty import Host, Steps
from agent.host import disk, open_files
from agent.host.state_folder import StateFolder
from agent.outbox import continuity, databases, folder, unchanged
from agent.outbox.following import LogFollower
from agent.outbox.review import Review
from agent.outbox.sparing import SparedFiles
from agent.outbox.survey import Survey, Surveyor
from agent.outbox.waiting import REMEMBER_S, STILL_OPEN, WaitingFiles
from agent.sending.files import CHANGED, DatabaseSnapshot, OutboxFile, forget_original
from agent.sending.source import Order
from agent.sending.way_in import WayIn
from agent.storage import batches
from agent.storage.index.sent import MOST_AWAKE, Fate, Origin, Sent, Stamp
from agent.storage.names import as_text

_POLL_S = 1.0
_IDLE_SHARE = 100  # a large folder is looked at less often, to take a hundredth of a core
_BUSY_SHARE = 10  # while files settle, scans may take a tenth of a core
_SHOWN_PROBLEMS = 20
_GONE = "its file left the outbox before it was sent, and there had been no room for a copy"
_NO_ROOM = Problem(
    "outbox", "the disk has no room for a snapshot of the database", "free some space"
)

Reviewer = Callable[[Mapping[bytes, Sent], Mapping[bytes, Stamp]], Review]

log = logging.getLogger(__name__)


class Outbox:
    """The duty of sending a folder's files, and of deleting them on their receipts if so set.

    It runs beside the engine, and changes the store only through steps.
    """

    def __init__(
        self, way_in: WayIn, reviewer: Reviewer, state: StateFolder, root: Path, machine: Host
    ) -> None:
        real_root = root.resolve()
        if state.path.resolve().is_relative_to(real_root) or real_root == state.payload.resolve():
            raise PackmuleError(f"the outbox {root} holds the node's own files: pick another")
        with contextlib.suppress(OSError):  # its disk may come later; the scan says what is wrong
            root.mkdir(exist_ok=True)
        self._way_in, self._reviewer, self._machine = way_in, reviewer, machine
        self._state, self._root = state, root
        self._local = local = way_in.local
        self._index, self._clock = local.index, local.clock
        self._sent, self._openings = self._index.sent.awake(), self._index.openings
        self._unchanged = unchanged.UnchangedFiles(local)
        self._reviewed = Review()
        self._waiting = WaitingFiles(local.clock, local.settings)
        self._spared = SparedFiles(root, local.clock)
        self._surveyor = Surveyor(root, self._waiting, self._unchanged)
        self._follower = LogFollower(way_in, self._reading, self._waiting)
        self._snapshot_due_s: dict[bytes, float] = {}
        self._problems: dict[bytes, Problem] = {}
        self._scan_cost_s = 0.0

    @property
    def poll_s(self) -> float:
        """The time between scans, which is longer for a large folder."""
        share = _BUSY_SHARE if self._waiting.settling else _IDLE_SHARE
        return max(min(_POLL_S, self._local.config.outbox_settle_s / 2), share * self._scan_cost_s)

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
                return _POLL_S / 2  # more files are waiting for their turn
        except PackmuleError:  # the engine has logged it
            return self.poll_s
        return max(min(self._waiting.due_in_s(), self._spared.due_in_s()), self.poll_s)

    def _rest(self, listing: Survey) -> bool:
        if len(self._sent) < unchanged.FROM_FILES:
            return False
        return self._steps.call(self._unchanged.put_to_rest, self._sent, listing.files)

    def _load(self) -> None:
        call, index = self._steps.call, self._index
        if (openings := index.openings) != self._openings:  # the index may have been rebuilt
            call(lambda: index.sent.put(self._sent))
            self._sent = call(lambda: index.sent.awake())
            self._unchanged.is_in_use |= len(self._sent) >= MOST_AWAKE
            self._openings = openings
        if self._unchanged.is_in_use and (awake := call(self._unchanged.load)) is not None:
            self._sent = awake

    def _scan(self) -> Survey:
        began_s = self._machine.processor_s()
        survey = self._surveyor.look(self._local.config, self._sent, self._follower.logs)
        self._scan_cost_s = self._machine.processor_s() - began_s
        return survey

    def _work_through(self, listing: Survey) -> None:
        waiting, files = self._waiting, listing.files
        if self._index.openings != self._openings:
            return  # the index was reopened, and the next look begins by seeing to that
        if self._unchanged.is_in_use:
            self._sent |= self._steps.call(self._unchanged.recall, files.keys() - self._sent.keys())
        self._note_gone(listing)
        self._reviewed = self._review(listing)
        waiting.keep(files)
        due = self._due(listing)
        # Deleting comes first, since it makes room.
        tasks = {"delete": self._delete, "read": self._mend, "send": self._send}
        for verb, task in tasks.items():
            for batch in batches.split(sorted(due[verb]), lambda name: files[name].size_bytes):
                if verb == "send" and (full := self._steps.call(self._local.room.limit_reached)):
                    for name in batch:  # there may be months of files, so none is even opened
                        waiting.hold(name, files[name], full)
                    continue
                with contextlib.ExitStack() as stack:
                    opened = []
                    for name in batch:
                        waiting.forget(name)
                        with waiting.trying(verb, (name, files[name])):
                            file = stack.enter_context(self._reading(name))
                            # A file that has changed is left to a later scan.
                            if files[name].fits(file):
                                origin = Origin(name, files[name], disk.birth(file.fileno()))
                                opened.append(OutboxFile(file, origin, self._reviewed.missing))
                    with self._trying(verb, opened):
                        task(opened)
        for name in due["snapshot"]:
            with waiting.trying("send", (name, files[name])):
                self._send_snapshot(name, files[name])
        self._follower.work_through(self._steps, listing)

    def _due(self, listing: Survey) -> dict[str, list[bytes]]:
        """Return the files that need something done now, grouped by the task."""
        waiting, due = self._waiting, collections.defaultdict[str, list[bytes]](list)
        config, deletable = self._local.config, {}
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
                    is_due = self._clock.running_s() >= self._snapshot_due_s.get(name, 0.0)
                    verb = "snapshot" if is_due else ""
            elif config.outbox_delete and sent.fate == Fate.DELIVERED and not sent.snapshot:
                deletable[name] = stamp
                verb = "delete" if self._spared.is_due(name) else ""
            elif name in self._reviewed.to_mend:
                verb = "read"
            else:
                waiting.forget(name)
            if verb and waiting.may_try(name):
                due[verb].append(name)
        self._spared.keep(deletable)
        return due

    def _reading(self, name: bytes) -> AbstractContextManager[BinaryIO]:
        return folder.reading_own(self._root, name, self._state.path)

    def _send_snapshot(self, name: bytes, stamp: Stamp) -> None:
        before, origin = self._sent.get(name), Origin(name, stamp, "", snapshot=True)
        if self._steps.call(self._local.room.disk_left_bytes) < stamp.size_bytes:
            raise PackmuleError.of(_NO_ROOM)
        with databases.scratch(self._state.payload) as path:
            how = path, self._state.path, self._waiting.has_settled(name)
            if not databases.snapshot(self._root, name, *how):
                return
            interval_s = self._local.config.outbox_follow_interval_s
            self._snapshot_due_s[name] = self._clock.running_s() + interval_s
            self._waiting.forget(name)
            with folder.reading(path.parent, os.fsencode(path.name)) as copy:
                if before and self._is_as_sent(OutboxFile(copy, origin), before):
                    touched = dataclasses.replace(before, stamp=stamp, gone_at=None, snapshot=True)
                    self._record({name: touched})
                else:
                    continues, outline = continuity.compare(path, before.outline if before else b"")
                    self._send_all([DatabaseSnapshot(copy, origin, outline, continues)])

    def _note_gone(self, listing: Survey) -> None:
        now, changes = self._clock.now(), dict[bytes, Sent | None]()
        for name, sent in self._sent.items():
            if listing.files.get(name) == sent.stamp and sent.gone_at is not None:
                changes[name] = dataclasses.replace(sent, gone_at=None)
            elif name in listing.files:
                pass
            elif sent.gone_at is None:
                changes[name] = dataclasses.replace(sent, gone_at=now)
            elif now - sent.gone_at > REMEMBER_S:
                self._steps.call(forget_original, self._local, sent.item, _GONE)
                changes[name] = None
        self._record(changes)

    def _review(self, listing: Survey) -> Review:
        """Learn what has become of the items."""
        settled = unchanged.settled_fates(self._local.config)
        unsettled = {name: sent for name, sent in self._sent.items() if sent.fate not in settled}
        call = self._steps.call
        review = call(self._reviewer, unsettled, listing.files) if unsettled else Review()
        self._remember(review.changes)
        return review

    def _delete(self, files: list[OutboxFile]) -> None:
        """Delete the delivered files that are not spared and still match their checksums.

        A receipt is for what was read at sending. If that reading was bad, the file goes again.
        """
        changes: dict[bytes, Sent | None] = {}

        def delete(each: OutboxFile) -> None:
            name, stamp = each.origin.name, each.origin.stamp
            if (since_s := (sent := self._sent[name]).awake_s) is None:
                since_s = self._clock.awake_s()
                changes[name] = dataclasses.replace(sent, awake_s=since_s)
            with self._trying("delete", [each]):
                if self._spared.spares(name, stamp, each.file, since_s):
                    return
                if not self._is_as_sent(each, sent) or folder.delete(self._root, name, stamp):
                    changes[name] = None

        self._machine.overlapped(delete, files)
        self._record(changes)

    def _send(self, files: list[OutboxFile]) -> None:
        """Send the files. Those that were only touched get a new record, and no new item."""
        new, touched = [], dict[bytes, Sent | None]()
        for each in files:
            origin, before = each.origin, self._sent.get(each.origin.name)
            with self._trying("send", [each]):
                if open_files.is_being_written(each.file):
                    self._waiting.hold(origin.name, origin.stamp, STILL_OPEN)
                elif before and self._was_only_touched(each, before):
                    touched[origin.name] = dataclasses.replace(
                        before, stamp=origin.stamp, born=origin.born, gone_at=None
                    )
                else:
                    new.append(each)
        self._record(touched)
        self._send_all(new)

    def _send_all(self, files: list[OutboxFile]) -> None:
        order, guard = Order(self._local.config.terms), functools.partial(self._trying, "send")
        while files:
            items = self._way_in.send(self._steps, files, order, guard)
            self._recall(list(itertools.compress(files, items)))
            files = files[len(items) :]

    def _mend(self, files: list[OutboxFile]) -> None:
        for each in files:
            name, item = each.origin.name, self._reviewed.to_mend[each.origin.name]
            with self._trying("read", [each]):
                if self._is_as_sent(each, self._sent[name]):
                    self._way_in.mend(self._steps, item, each)
                    self._recall([each])
                else:
                    self._steps.call(forget_original, self._local, item.id, CHANGED)
                    self._record({name: None})

    def _was_only_touched(self, each: OutboxFile, sent: Sent) -> bool:
        """Say whether this is the file that was sent, though its stamp differs.

        That is so too of a file on a disk that is back, but not of one that was put in anew.
        """
        born, stamp = each.origin.born, each.origin.stamp
        anew = born != sent.born if born else sent.gone_at or stamp.inode != sent.stamp.inode
        # Where files are deleted, one that was written again must not go on an earlier receipt.
        anew = anew or self._local.config.outbox_delete
        is_rewritten = anew and stamp.modified != sent.stamp.modified
        if is_rewritten or stamp.size_bytes != sent.stamp.size_bytes:
            return False
        return self._is_as_sent(each, sent)

    def _is_as_sent(self, each: OutboxFile, sent: Sent) -> bool:
        return each.has_content(sent.sha256, self._steps.check_running)

    def _trying(self, verb: str, files: Sequence[OutboxFile]) -> AbstractContextManager[None]:
        return self._waiting.trying(verb, *((f.origin.name, f.origin.stamp) for f in files))

    def _recall(self, files: list[OutboxFile]) -> None:
        """Take on the records that were committed with these files' items."""
        self._sent |= {each.origin.name: each.sent for each in files if each.sent}

    def _record(self, changes: dict[bytes, Sent | None]) -> None:
        if changes:
            self._steps.call(lambda: self._index.sent.put(changes))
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
        self._local.problems.of_duties["outbox"] = listed
        self._steps.notes["outbox"] = {
            "path": str(self._root),
            "problems": {as_text(name) or ".": str(problem) for name, problem in shown.items()},
        }
