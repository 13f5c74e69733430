"""The files for which a device's hook has failed, each until that is mended."""

from pathlib import PurePath
from typing import NamedTuple

from agent.base.bundles import is_bundle
from agent.storage.index.database import Index

_FACT = "hook failures"
_UPGRADE = ""  # the key that all bundles share, since any that installs mends the ones before it
_KEPT = 100
_RECENT = 16


class HookFailure(NamedTuple):
    name: str
    cause: str


class HookFailures:
    """Keeps each failure until the hook succeeds for a file of the same name, or for a bundle.

    They have a record of their own, since a full card sheds its history. Past its limit, the record
    loses the oldest that is no upgrade. Only the engine's thread may touch it.
    """

    def __init__(self, index: Index) -> None:
        self._index = index

    def note(self, name: str, cause: str | None) -> None:
        """Record how the hook ended for this file. A success has no cause."""
        if (new := _after(old := self._stored(), name, cause)) != old:
            self._index.facts.set(_FACT, new)

    def current(self) -> list[HookFailure]:
        """A failed upgrade comes first, and then the newest."""
        recent: dict[str, HookFailure] = {}  # an older version left failures only in the history
        for _, report in reversed(self._index.history.deliveries(_RECENT)):
            recent = _after(recent, report["name"], report["problem"])
        found = recent | self._stored()
        upgrade = [found.pop(_UPGRADE)] if _UPGRADE in found else []
        return [*upgrade, *reversed(found.values())]

    def _stored(self) -> dict[str, HookFailure]:
        return self._index.facts.get(_FACT, dict[str, HookFailure]) or {}


def _after(old: dict[str, HookFailure], name: str, cause: str | None) -> dict[str, HookFailure]:
    key = _UPGRADE if is_bundle(PurePath(name)) else name
    new = {other: failure for other, failure in old.items() if other != key}
    if cause:
        new[key] = HookFailure(name, cause)
    if len(new) > _KEPT:
        del new[next(other for other in new if other != _UPGRADE)]
    return new
