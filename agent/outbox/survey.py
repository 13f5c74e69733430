"""Sorting an outbox's files by how each is to go."""

import contextlib
import os
from collections.abc import Container, Mapping
from dataclasses import dataclass, field
from pathlib import Path

from agent.base.problems import Problem
from agent.config.settings import Config
from agent.outbox import databases, folder, patterns, rotation
from agent.outbox.unchanged import UnchangedFiles
from agent.outbox.waiting import WaitingFiles
from agent.storage.index.sent import MOST_AWAKE, Sent, Stamp


@dataclass
class Survey:
    problems: dict[bytes, Problem]
    # All the files that are to go, but for those that `UnchangedFiles` covers.
    files: dict[bytes, Stamp] = field(default_factory=dict)
    # The databases among the files that have changed.
    databases: set[bytes] = field(default_factory=set)
    # The followed files, each with its log's own name.
    followed: dict[bytes, bytes] = field(default_factory=dict)
    has_more: bool = False  # there are more new files than one look takes on


class Surveyor:
    def __init__(self, root: Path, waiting: WaitingFiles, resting: UnchangedFiles) -> None:
        self._root, self._waiting, self._unchanged = root, waiting, resting
        # Whether each file is a database, so that a look opens only what is new.
        self._kinds: dict[tuple[bytes, Stamp], bool] = {}

    def look(self, config: Config, sent: Mapping[bytes, Sent], logs: Container[bytes]) -> Survey:
        """Scan the outbox, and sort its files. `logs` are the names followed so far."""
        # How many new files this look takes on. The others get their turn later.
        places = MOST_AWAKE - self._waiting.settling

        def is_included(name: bytes) -> bool:
            return not config.outbox_include or patterns.matches(config.outbox_include, name)

        def may_be_followed(name: bytes) -> bool:
            return patterns.matches(config.outbox_follow, name)

        def lists(name: bytes, stamp: Stamp) -> bool:
            nonlocal places
            if name in sent or name in self._waiting:
                return True
            if self._unchanged.covers(name, stamp):
                return False
            if databases.may_be_side_file(name) or (
                config.outbox_follow and rotation.log_of(name, may_be_followed, logs)
            ):
                return True
            places -= (included := is_included(name))
            return included and places >= 0

        listing, kinds = folder.scan(self._root, config.outbox_exclude, lists), {}
        found, survey = listing.files, Survey(listing.problems, has_more=places < 0)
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
            if not (log or is_included(name)) or databases.is_side_file(self._root, name):
                continue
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
        return survey
