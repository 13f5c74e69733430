"""Sending whatever is put in a folder, once it has stopped changing, and only once."""

import collections
import contextlib
import dataclasses
import functools
import itertools
import logging
import math
import random
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from pathlib import Path
from typing import BinaryIO

from agent.base.errors import PackmuleError
from agent.base.problems import Problem, in_fair_order
from agent.engine.duty import Host, Steps
from agent.engine.healing import Healing
from agent.engine.local_items import LocalItems
from agent.host import disk, open_files
from agent.host.state_folder import StateFolder
from agent.outbox import databases, folder, priorities, unchanged
from agent.outbox.card_room import CardRoom
from agent.outbox.expendable import Expendables
from agent.outbox.giving_way import GivingWay
from agent.outbox.idleness import Idleness
from agent.outbox.leftovers import Leftovers
from agent.outbox.logs.following import LogFollower
from agent.outbox.review import Review, review
from agent.outbox.snapshots import Snapshots
from agent.outbox.sparing import SparedFiles
from agent.outbox.survey import Survey, Surveyor
from agent.outbox.tasks import Changes, FileTasks
from agent.outbox.waiting import REMEMBER_S, STILL_OPEN, Haste, WaitingFiles
from agent.sending.files import OutboxFile, forget_original
from agent.sending.small_files import SmallFiles
from agent.sending.way_in import WayIn
from agent.storage import batches
from agent.storage.index.sent import MOST_AWAKE, Fate, Origin, Sent, Stamp
from agent.storage.item import Item
from agent.storage.names import as_text

_POLL_S = 1.0
_IDLE_SHARE = 100  # a large folder is looked at less often, to take a hundredth of a core
_BUSY_SHARE = 10  # while files settle, scans may take a tenth of a core
_CATCH_UP_S = 30.0  # how long a carrier is kept waiting for the outbox
_GIVING_WAY_S = 5.0  # then new files have their turn
_SHOWN_PROBLEMS = 20
_GONE = "its file left the outbox before it was sent, and there had been no room for a copy"

log = logging.getLogger(__name__)


class Outbox:
    """The duty of sending a folder's files, and of deleting them on their receipts if so set.

    It runs beside the engine, and changes the store only through steps. A carrier's thread may
    take a look too, so a lock lets one look run at a time.
    """

    def __init__(
        self,
        way_in: WayIn,
        healing: Healing,
        small_files: SmallFiles,
        withdraw: Callable[[Item], object],
        is_visited: Callable[[], bool],
        state: StateFolder,
        root: Path,
        machine: Host,
    ) -> None:
        real_root = root.resolve()
        if state.path.resolve().is_relative_to(real_root) or real_root == state.payload.resolve():
            raise PackmuleError(f"the outbox {root} holds the node's own files: pick another")
        self._machine, self._state, self._root = machine, state, root
        self._local = local = way_in.local
        self._reviewer = functools.partial(review, local, small_files, healing, withdraw)
        self._snapshots = Snapshots(way_in, healing, withdraw, state, root)
        self._index, self._clock = local.index, local.clock
        self._openings = self._index.openings
        self._idleness, self._leftovers = Idleness(local, root), Leftovers(local)
        self._unchanged = unchanged.UnchangedFiles(local)
        self._reviewed = Review()
        self._waiting = WaitingFiles(local.clock, local.settings)
        self._spared = SparedFiles(root, local.clock)
        self._tasks = tasks = FileTasks(
            way_in, self._snapshots, self._waiting, self._spared, root, machine.overlapped
        )
        self._surveyor = Surveyor(root, self._waiting, self._unchanged, self._leftovers)
        self._follower = LogFollower(way_in, state, self._reading, self._waiting)
        self._expendables = Expendables(local, withdraw, state, root, tasks.remember)
        giving_way = GivingWay(way_in, small_files, self._reading, tasks.recall)
        self._card = CardRoom(local, state, root, giving_way, self._expendables, is_visited)
        self._card.measure(has_files=self._index.sent.is_large() or bool(self._tasks.sent))
        self._snapshot_at_s: dict[bytes, float] = {}
        self._problems: dict[bytes, Problem] = {}
        self._scan_cost_s = self._whole_look_at_s = 0.0
        self._looking = threading.RLock()  # sending a file may call for room
        self._haste, self._haste_since_s = Haste.NONE, 0.0
        self._until_s, self._trusts_closed = math.inf, False
        self._room_kept_s = -math.inf
        self._has_more, self._unsent_bytes = False, list[int]()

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
        with self._looking:
            self._steps, self._haste = steps, Haste.NONE
            self._until_s, self._trusts_closed = math.inf, False
            with contextlib.suppress(PackmuleError):  # the engine has logged it
                if self._follower.logs or self._snapshot_at_s:
                    self._note_contacts()
                return self._look()
            return self.poll_s

    def catch_up(self, steps: Steps, until_s: float | None = None) -> None:
        """Take in all that is ready, since a carrier is waiting and may not be back for months.

        That includes the files that have yet to settle, as all have just after waking. This runs on
        the carrier's thread. It gives up after a while, so that a backlog does not keep the ranger.

        `sync` gives its own time limit. As the host is about to stop, it takes a file that is known
        to be closed for finished.
        """
        since_s, is_sync = self._clock.running_s(), until_s is not None
        until_s = since_s + _CATCH_UP_S if until_s is None else until_s
        for is_last in (False, True):
            with self._hurrying(steps, until_s) as has_turn:
                if not has_turn:
                    return
                self._haste, self._haste_since_s = Haste.CARRIER, since_s
                self._until_s, self._trusts_closed = until_s, is_sync
                self._look()
                while is_sync and self._has_more and not self._is_late():
                    self._look()
                if is_sync:  # the daemon may never run for long enough to forget earlier problems
                    self._local.problems.heard.add("outbox")
            wait_s = min(self._waiting.settled_in_s(), until_s - self._clock.running_s())
            if is_last or wait_s <= 0:
                return
            steps.pause(wait_s)

    def make_room(self, steps: Steps) -> None:
        """Free what `Room` has been asked for. Any thread but the engine's may call this."""
        until_s = self._clock.running_s() + _CATCH_UP_S
        with self._hurrying(steps, until_s) as has_turn:
            if has_turn:
                self._card.keep(steps, self._tasks.sent, self._waiting, until_s)

    def unsent_bytes(self) -> list[int]:
        """Return the sizes of the files that the last look had to leave waiting."""
        return self._unsent_bytes

    @contextlib.contextmanager
    def _hurrying(self, steps: Steps, until_s: float) -> Iterator[bool]:
        """Wait for any look that is under way, and say whether it ended in time."""
        while not self._looking.acquire(blocking=False):
            if self._clock.running_s() > until_s:
                yield False
                return
            steps.pause(_POLL_S / 10)
        try:
            self._steps = steps
            with contextlib.suppress(PackmuleError):
                yield True
        finally:
            self._looking.release()

    def _is_late(self) -> bool:
        return self._clock.running_s() > self._until_s

    def _keep_room(self) -> None:
        until_s = self._clock.running_s() + _GIVING_WAY_S
        self._card.keep(self._steps, self._tasks.sent, self._waiting, until_s)
        self._room_kept_s = self._clock.running_s()

    def _note_contacts(self) -> None:
        """Hurry for one interval from the start of a contact, since most are over by then."""
        age_s = self._steps.call(_age_of_newest_contact_s, self._local)
        if age_s < self._local.config.outbox_follow_interval_s:
            self._haste, self._haste_since_s = Haste.CONTACT, self._clock.running_s() - age_s

    def _look(self) -> float:
        """Scan the outbox and do what is due. Returns the seconds until more is."""
        self._load()
        listing, found = self._scan(), dict[bytes, Problem]()
        try:
            self._work_through(listing)
            found = self._idleness.look(self._steps, listing)
        finally:
            for part in (self._leftovers, self._spared, self._follower, self._expendables):
                found |= part.problems()
            found |= self._card.problems()
            self._show(found | listing.problems | self._waiting.problems())
        was_full = len(self._tasks.sent) >= MOST_AWAKE
        self._has_more, self._unsent_bytes = listing.has_more, self._waiting.sizes_bytes()
        if (self._rest(listing) and was_full) or listing.has_more or listing.is_undecided:
            return _POLL_S / 2  # more files are waiting for their turn
        due_in_s = min(part.due_in_s() for part in (self._waiting, self._spared, self._follower))
        return max(due_in_s, self.poll_s)

    def _rest(self, listing: Survey) -> bool:
        if len(self._tasks.sent) < unchanged.FROM_FILES:
            return False
        return self._steps.call(self._unchanged.put_to_rest, self._tasks.sent, listing.files)

    def _load(self) -> None:
        call, index = self._steps.call, self._index
        if (openings := index.openings) != self._openings:  # the index may have been rebuilt
            call(lambda: index.sent.put(self._tasks.sent))
            self._tasks.sent = call(lambda: index.sent.awake())
            self._unchanged.is_in_use |= len(self._tasks.sent) >= MOST_AWAKE
            self._openings = openings
        if self._unchanged.is_in_use and (awake := call(self._unchanged.load)) is not None:
            self._tasks.sent = awake

    def _scan(self) -> Survey:
        """Scan the outbox. One with many folders is scanned whole only now and then."""
        surveyor, follower, config = self._surveyor, self._follower, self._local.config
        is_asked = self._haste is Haste.CARRIER or follower.wants_whole_look
        is_due = not surveyor.is_large or self._clock.running_s() >= self._whole_look_at_s
        began_s = self._machine.processor_s()
        survey = surveyor.look(config, self._tasks.sent, follower.logs, is_whole=is_asked or is_due)
        follower.claims.sort(survey, self._tasks.sent, config.outbox_follow)
        cost_s = self._machine.processor_s() - began_s
        if survey.is_whole:
            self._leftovers.end_whole_look(self._steps)
            self._whole_look_at_s = self._clock.running_s() + _IDLE_SHARE * cost_s
        if not (survey.is_whole and surveyor.is_large):
            self._scan_cost_s = cost_s
        return survey

    def _work_through(self, listing: Survey) -> None:
        waiting, tasks, files = self._waiting, self._tasks, listing.files
        if self._index.openings != self._openings:
            return  # the index was reopened, and the next look begins by seeing to that
        if self._unchanged.is_in_use:
            unknown = files.keys() - self._tasks.sent.keys()
            self._tasks.sent |= self._steps.call(self._unchanged.recall, unknown, listing.is_whole)
        self._note_gone(listing)
        self._snapshots.review(self._steps)
        priorities.apply_change(self._steps, self._local)
        self._reviewed = self._review(listing)
        tasks.to_mend = self._reviewed.to_mend
        waiting.keep(files)
        due = self._due(listing)
        self._card.measure(listing.has_files)
        # Logs come first, since a backlog of files may take hours.
        self._follower.work_through(self._steps, listing, self._haste, self._record)
        for name in due["snapshot"]:
            with waiting.trying("send", (name, files[name])):
                self._send_snapshot(name, files[name])
        # Deleting comes first, since it makes room.
        self._in_batches("delete", tasks.delete, due["delete"], files)
        self._keep_room()
        self._in_batches("read", tasks.mend, due["read"], files)
        by_priority = collections.defaultdict[float, list[bytes]](list)
        for name in due["send"]:
            by_priority[self._local.config.priority_of(name)].append(name)
        for priority in sorted(by_priority, reverse=True):
            self._in_batches("send", tasks.send, by_priority[priority], files)
        if due["send"]:
            self._keep_room()
        self._card.note_room(self._reviewed.replaceable_bytes)

    def _in_batches(
        self,
        verb: str,
        task: Callable[[Steps, list[OutboxFile]], None],
        names: list[bytes],
        files: dict[bytes, Stamp],
    ) -> None:
        """Open these files, which are of one priority if they are to be sent, and do the task."""
        waiting, config = self._waiting, self._local.config
        # Among files that are found together, only their dates tell which is the oldest.
        names = sorted(names, key=lambda name: (int(files[name].modified), name))
        if self._index.card.refusal:  # or the same files would be the first after each restart
            random.shuffle(names)
        for batch in batches.split(names, lambda name: files[name].size_bytes):
            if self._is_late():
                return
            if verb != "delete" and self._clock.running_s() - self._room_kept_s > self.poll_s:
                self._keep_room()  # the recorder does not wait for a backlog
            is_lesser = config.priority_of(batch[0]) < config.top_priority
            limit_reached = self._local.room.limit_reached
            if verb == "send" and (full := self._steps.call(limit_reached, is_lesser)):
                for name in batch:  # there may be months of files, so none is even opened
                    waiting.hold(name, files[name], full)
                continue
            with contextlib.ExitStack() as stack:
                opened = []
                for name in batch:
                    waiting.forget(name)
                    with waiting.trying(verb, (name, files[name])):
                        file = stack.enter_context(self._reading(name))
                        if files[name].fits(file):  # one that has changed is left to a later scan
                            born, now = disk.birth(file.fileno()), self._clock.now()
                            origin = Origin(name, files[name], born, queued_at=now)
                            opened.append(OutboxFile(file, origin, self._reviewed.missing))
                with self._tasks.trying(verb, opened):
                    task(self._steps, opened)

    def _due(self, listing: Survey) -> dict[str, list[bytes]]:
        """Return the files that need something done now, grouped by the task."""
        waiting, due = self._waiting, collections.defaultdict[str, list[bytes]](list)
        config, deletable = self._local.config, {}
        for name, stamp in listing.files.items():
            sent, verb = self._tasks.sent.get(name), ""
            if name in listing.followed:
                pass
            elif sent is None or sent.stamp != stamp:
                waiting.notice(name, stamp, settles=name not in listing.databases)
                if self._trusts_closed and not waiting.has_settled(name) and self._is_closed(name):
                    waiting.take_as_settled(name)
                if waiting.has_settled(name):
                    in_use = name in listing.databases and databases.is_in_use(self._root, name)
                    verb = "snapshot" if in_use else "send"
                elif name in listing.databases and self._is_snapshot_due(name):
                    verb = "snapshot"
            elif config.outbox_delete and sent.fate == Fate.DELIVERED and not sent.snapshot:
                deletable[name] = stamp
                verb = "delete" if self._spared.is_due(name) else ""
            elif name in self._reviewed.to_mend:
                verb = "snapshot" if sent.snapshot else "read"
            else:
                waiting.forget(name)
            if verb and waiting.may_try(name):
                due[verb].append(name)
        self._spared.keep(deletable)
        return due

    def _is_closed(self, name: bytes) -> bool:
        with contextlib.suppress(OSError), folder.reading(self._root, name) as file:
            return open_files.is_being_written(file) is False
        return False

    def _is_snapshot_due(self, name: bytes) -> bool:
        """Say whether to take a snapshot of a database that has not settled."""
        last_s, now_s = self._snapshot_at_s.get(name, -math.inf), self._clock.running_s()
        if self._haste is not Haste.NONE and last_s < self._haste_since_s:
            return self._haste is Haste.CARRIER or self._waiting.is_restless(name)
        is_turn = now_s - last_s >= self._local.config.outbox_follow_interval_s
        return is_turn and self._waiting.is_restless(name)

    def _reading(self, name: bytes) -> AbstractContextManager[BinaryIO]:
        return folder.reading_own(self._root, name, self._state.path)

    def _send_snapshot(self, name: bytes, stamp: Stamp) -> None:
        origin = Origin(name, stamp, "", snapshot=True, queued_at=self._clock.now())
        at_rest = name not in self._waiting or self._waiting.has_settled(name)
        with self._snapshots.taken(self._steps, origin, at_rest) as copy:
            if copy:
                self._snapshot_at_s[name] = self._clock.running_s()
                self._waiting.forget(name)
                self._tasks.send_snapshot(self._steps, copy)

    def _note_gone(self, listing: Survey) -> None:
        now, changes = self._clock.now(), Changes()
        for name, sent in self._tasks.sent.items():
            if listing.files.get(name) == sent.stamp and sent.gone_at is not None:
                changes[name] = dataclasses.replace(sent, gone_at=None)
            elif name in listing.files or listing.is_hidden(name):
                pass
            elif sent.gone_at is None:
                changes[name] = dataclasses.replace(sent, gone_at=now)
            elif now - sent.gone_at > REMEMBER_S:
                self._steps.call(forget_original, self._local, sent.item, _GONE)
                changes[name] = None
        self._tasks.record(self._steps, changes)

    def _review(self, listing: Survey) -> Review:
        """Learn what has become of the items."""
        settled = unchanged.settled_fates(self._local.config)
        unsettled = {
            name: sent for name, sent in self._tasks.sent.items() if sent.fate not in settled
        }
        found = self._steps.call(self._reviewer, unsettled, listing.files)
        self._tasks.remember(found.changes)
        return found

    def _record(self, name: bytes, sent: Sent | None) -> None:
        self._tasks.record(self._steps, {name: sent})

    def _show(self, problems: dict[bytes, Problem]) -> None:
        # A thousand files with one trouble must not hide the one file with another.
        alike = collections.defaultdict[Problem, list[bytes]](list)
        for name in sorted(problems):
            alike[problems[name]].append(name)
        turns = itertools.zip_longest(*(alike[each] for each in in_fair_order(alike)))
        names = (name for turn in turns for name in turn if name is not None)
        shown = {name: problems[name] for name in itertools.islice(names, _SHOWN_PROBLEMS)}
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


def _age_of_newest_contact_s(local: LocalItems) -> float:
    """Return how long ago the newest open contact began. This is for the engine's thread."""
    around = local.statistics.neighbourhood
    latest = (peer.history.samples[-1] for n, peer in around.peers.items() if around.in_contact(n))
    began_at = max((each.ended_at - each.duration_s for each in latest), default=-math.inf)
    return (local.now() - began_at) / local.clock.speed
