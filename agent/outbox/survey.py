"""Sorting an outbox's files by how each is to go."""

import contextlib
import os
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from pathlib import Path

from agent.base import patterns
from agent.base.problems import Problem
from agent.config.settings import Config
from agent.outbox import databases, folder
from agent.outbox.leftovers import Leftovers, finished_name, is_unfinished
from agent.outbox.logs import rotation
from agent.outbox.scanning import Listing, Scanner
from agent.outbox.unchanged import UnchangedFiles
from agent.outbox.waiting import WaitingFiles
from agent.storage.index.sent import MOST_AWAKE, Sent, Stamp

_MANY_FOLDERS = 200  # with fewer, every look is at the whole outbox


@dataclass
class Survey(Listing):
    """The outbox's files that are to go, but for those that `UnchangedFiles` covers."""

    # The databases among the files that have changed.
    databases: set[bytes] = field(default_factory=set)
    # The followed files, each with its log's own name.
    followed: dict[bytes, bytes] = field(default_factory=dict)
    # Files that go only if a log claims them, since `outbox_include` leaves them out.
    if_claimed: dict[bytes, Stamp] = field(default_factory=dict)
    has_files: bool = False  # there is some file that goes, or has gone
    has_more: bool = False  # there are more new files than one look takes on
    is_undecided: bool = False  # some file may be a rotated log, but could not be read

    @property
    def is_complete(self) -> bool:
        """Whether a log's rotated file that was not found is surely not in the outbox."""
        return self.is_whole and not self.is_undecided

    def leave_undecided(self, name: bytes, problem: Problem) -> None:
        self.problems[name] = problem
        self.files.pop(name, None)
        self.followed.pop(name, None)
        self.unreadable.add(name)
        self.is_undecided = True


class Surveyor:
    """Scans the outbox, and sorts its files. It is part of the outbox's duty, beside the engine."""

    def __init__(
        self, root: Path, waiting: WaitingFiles, resting: UnchangedFiles, leftovers: Leftovers
    ) -> None:
        self._root, self._scanner = root, Scanner(root)
        self._waiting, self._unchanged, self._leftovers = waiting, resting, leftovers
        # Whether each file is a database, so that a look opens only what is new.
        self._kinds: dict[tuple[bytes, Stamp], bool] = {}

    @property
    def is_large(self) -> bool:
        return self._scanner.folders > _MANY_FOLDERS

    def look(
        self, config: Config, sent: Mapping[bytes, Sent], logs: Collection[bytes], is_whole: bool
    ) -> Survey:
        """`logs` are the names followed so far. Only a whole look reads quiet folders."""
        # How many new files this look takes on. The others get their turn later.
        places, survey = MOST_AWAKE - len(self._waiting.settling), Survey()
        own_names = {os.path.basename(log) for log in logs}

        def is_included(name: bytes) -> bool:
            return not config.outbox_include or any(
                patterns.matches(config.outbox_include, each)
                for each in {name, finished_name(name)}
            )

        def may_be_followed(name: bytes) -> bool:
            return patterns.matches(config.outbox_follow, name)

        def may_be_rotated(name: bytes) -> bool:
            """Whether it is named like a rotated file of some log, in whichever folder."""
            return not own_names.isdisjoint(rotation.earlier_names(os.path.basename(name)))

        def lists(name: bytes, stamp: Stamp) -> bool:
            nonlocal places
            if self._unchanged.covers(name, stamp) and name not in sent:
                survey.has_files = True
                return name in self._waiting
            if is_unfinished(name) and not _is_as_sent(sent.get(name), stamp):
                return is_included(name) and self._leftovers.is_abandoned(name, stamp)
            if name in sent or name in self._waiting or databases.may_be_side_file(name):
                return True
            if config.outbox_follow and rotation.log_of(name, may_be_followed, logs):
                return True
            if not (is_included(name) or may_be_rotated(name)):
                survey.passes_over = True
                return False
            places -= 1
            return places >= 0

        wanted = None if is_whole else self._waiting
        listing, kinds = self._scanner.scan(config.outbox_exclude, lists, wanted), {}
        found, survey.has_more = listing.files, places < 0
        survey.problems, survey.unreadable = listing.problems, listing.unreadable
        survey.folders = listing.folders
        survey.passes_over |= listing.passes_over
        for side in [name for name in found if name.endswith(folder.DATABASE_LOGS)]:
            # The database changes with its log, though its own stamp may not.
            owner = side.rpartition(b"-")[0]
            if owner not in found and not patterns.matches(config.outbox_exclude, owner):
                with contextlib.suppress(OSError), folder.reading(self._root, owner) as file:
                    found[owner] = Stamp.of(os.fstat(file.fileno()))

        def is_followed(name: bytes) -> bool:
            known = name in found or name in logs
            return known and is_included(name) and may_be_followed(name)

        for name, stamp in found.items():
            log = rotation.log_of(name, is_followed, logs) if config.outbox_follow else None
            if databases.is_side_file(self._root, name):
                continue
            if not (log or is_included(name)):
                survey.passes_over = True
                if may_be_rotated(name):
                    survey.if_claimed[name] = stamp
                continue
            if log != name and _is_as_sent(sent.get(name), stamp):
                log = None  # it has been read, and is no longer followed
            if name.endswith(folder.DATABASE_LOGS) and patterns.matches(
                config.outbox_exclude, name
            ):
                continue
            whole = databases.stamp(name, found)
            if log or name not in sent or sent[name].stamp != stamp or whole != stamp:
                if (kind := self._kinds.get((name, stamp))) is None:
                    kind = databases.is_database(self._root, name)
                kinds[name, stamp] = kind
                if kind:
                    survey.databases.add(name)
                    stamp = whole
                elif log:
                    survey.followed[name] = log
            survey.files[name] = stamp
        self._kinds = kinds
        survey.has_files |= bool(survey.files)
        for name, record in () if is_whole else sent.items():
            if record.gone_at is None and not survey.was_read(name):
                survey.files[name] = record.stamp  # for all that this look knows
        return survey


def _is_as_sent(sent: Sent | None, stamp: Stamp) -> bool:
    """Say whether this may be the file that was sent, though its drive now shows other times."""
    return sent is not None and sent.stamp.size_bytes == stamp.size_bytes
