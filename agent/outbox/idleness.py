"""Telling the gateway of an outbox that yields nothing, as its name or its patterns are wrong."""

import contextlib
import dataclasses
import os
from dataclasses import dataclass
from pathlib import Path

from agent.base.problems import Problem
from agent.engine.duty import Steps
from agent.engine.local_items import LocalItems
from agent.outbox.survey import Survey

_FACT = "outbox use"
# A new outbox may stay empty for this long awake, or through so many starts.
_GRACE_S, _GRACE_STARTS = 3600.0, 3
_CHECK_NAME = "check that `outbox` names the folder that the recorder writes in"
_NEVER_USED = Problem("outbox", "no file has been put in it yet", _CHECK_NAME)
_MADE_ANEW = Problem(
    "outbox", "it had gone, so the daemon made it anew, and no file has come since", _CHECK_NAME
)
_NOT_MOUNTED = Problem("outbox", "it is empty, and its drive is not mounted", "mount the drive")
_NO_MATCH = Problem(
    "outbox",
    "it has files, but `outbox_include` and `outbox_exclude` let none of them go",
    "correct those patterns on the device",
)


@dataclass(frozen=True)
class _Use:
    """What is known of the outbox under one set of settings."""

    settings: str
    since_s: float  # how long the node had been awake when these settings were first used
    starts: int = 0  # they are counted until a file comes
    drive: bytes = b""  # the mount point under which it last had a file, if it ever had one
    was_made_anew: bool = False


class Idleness:
    """Remembers whether the outbox has ever had a file to send, and doubts it until it has.

    It is part of the outbox's duty, so it runs beside the engine.
    """

    def __init__(self, local: LocalItems, root: Path) -> None:
        """Make the folder if it is missing. Call this before the engine has its thread."""
        self._local, self._root, config = local, root, local.config
        self._stored = use = local.index.facts.get(_FACT, _Use)
        settings = ascii((root, config.outbox_include, config.outbox_exclude))
        if not use or use.settings != settings:
            # An earlier release kept no such record, though its outbox was in use.
            was_used = not use and local.index.history.has_any()
            use = _Use(settings, local.clock.awake_s(), drive=_drive(root) if was_used else b"")
        with contextlib.suppress(OSError):  # its disk may come later; the scan says what is wrong
            root.mkdir()
            use = dataclasses.replace(use, was_made_anew=bool(use.drive))
        self._use = use if use.drive else dataclasses.replace(use, starts=use.starts + 1)
        self._had_files = False

    def look(self, steps: Steps, survey: Survey) -> dict[bytes, Problem]:
        """Return the outbox's problem, if it has one, under the name of its top folder."""
        if survey.has_files and not self._had_files:
            self._use = dataclasses.replace(
                self._use, drive=_drive(self._root), was_made_anew=False
            )
        self._had_files = survey.has_files or (self._had_files and not survey.is_whole)
        if self._use != self._stored:
            self._stored = use = self._use
            steps.attempt(lambda: self._local.index.facts.set(_FACT, use))
        problem = None if self._had_files else self._doubt(survey)
        return {b"": problem} if problem else {}

    def _doubt(self, survey: Survey) -> Problem | None:
        use = self._use
        if use.drive:
            if len(_drive(self._root)) < len(use.drive):
                return _NOT_MOUNTED
            return _MADE_ANEW if use.was_made_anew else None
        if survey.passes_over:
            return _NO_MATCH
        is_new = use.starts < _GRACE_STARTS and self._local.clock.awake_s() - use.since_s < _GRACE_S
        return None if is_new else _NEVER_USED


def _drive(root: Path) -> bytes:
    real = Path(os.path.realpath(root))
    return os.fsencode(next(path for path in (real, *real.parents) if os.path.ismount(path)))
