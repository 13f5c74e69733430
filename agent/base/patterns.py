"""Glob patterns for the files of an outbox, in any letter case.

One without a slash matches a name at any depth, and one with a slash a path from the top. What
matches a folder matches all that is in it.
"""

import fnmatch
import functools
import os
from collections.abc import Sequence


def matches(patterns: Sequence[str], name: bytes) -> bool:
    if not patterns:
        return False
    parts = os.fsdecode(name).lower().split("/")
    return any(_begins(_steps(pattern), parts) for pattern in patterns)


@functools.lru_cache(256)
def _steps(pattern: str) -> tuple[str, ...]:
    steps = tuple(step for step in pattern.lower().split("/") if step not in ("", "."))
    return steps if "/" in pattern.rstrip("/") else ("**", *steps)


def _begins(steps: Sequence[str], parts: Sequence[str]) -> bool:
    if not (steps and parts):
        return not steps
    if steps[0] == "**":
        return any(_begins(steps[1:], parts[skipped:]) for skipped in range(len(parts)))
    return fnmatch.fnmatchcase(parts[0], steps[0]) and _begins(steps[1:], parts[1:])
