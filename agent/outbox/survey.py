"""Sorting an outbox's files by how each is to go."""

from collections.abc import Container, Mapping
from dataclasses import dataclass, field
from pathlib import Path

from agent.config import Config
from agent.outbox import databases, folder, patterns, rotation
from agent.problem import Problem
from agent.storage.sent import Sent, Stamp


@dataclass
class Survey:
    problems: dict[bytes, Problem]
    files: dict[bytes, Stamp] = field(default_factory=dict)  # all that are to go
    databases: set[bytes] = field(default_factory=set)  # of those that have changed
    followed: dict[bytes, bytes] = field(default_factory=dict)  # each with its log's own name


class Surveyor:
    def __init__(self, root: Path) -> None:
        self._root = root
        self._kinds: dict[tuple[bytes, Stamp], bool] = {}  # so that a look opens only what is new

    def look(self, config: Config, sent: Mapping[bytes, Sent], logs: Container[bytes]) -> Survey:
        """`logs` are the names that have been followed so far."""
        listing, kinds = folder.scan(self._root, config.outbox_exclude), {}
        found, survey = listing.files, Survey(listing.problems)

        def is_included(name: bytes) -> bool:
            return not config.outbox_include or patterns.matches(config.outbox_include, name)

        def is_followed(name: bytes) -> bool:
            known = name in found or name in logs
            return known and is_included(name) and patterns.matches(config.outbox_follow, name)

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
