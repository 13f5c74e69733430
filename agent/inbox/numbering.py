"""The landing of a database's versions, under numbers that follow their order at the source."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, field

from agent.inbox.folder import Inbox
from agent.inbox.landing import Landing
from agent.security.envelope import Contents, Version
from agent.storage.record_folder import RecordFolder

_KEPT_SERIES = 8


@dataclass(frozen=True)
class _Numbering:
    """How one database's versions are numbered in the inbox."""

    # For each series, what is added to a version's number, and the highest version that has come.
    series: dict[bytes, tuple[int, ...]] = field(default_factory=dict)


class NumberedVersion(Landing):
    """One version of a database, which gets a higher number than any older one, even a later comer.

    The numbering is recorded in the inbox itself, so that a restored gateway still knows it.
    """

    def __init__(self, contents: Contents, version: Version, folder: str) -> None:
        super().__init__(contents)
        self._version, self._key = version, f"{folder}/{self.name}".encode()

    def first_number(self, inbox: Inbox, highest_taken: Callable[[], int]) -> int:
        taken = highest_taken()
        records = RecordFolder(inbox.records / "versions", _Numbering, durable=False)
        series, number = self._version
        known = (records.get(self._key) or _Numbering()).series
        added, highest = known.get(series, (taken, 0))
        if not taken and number > highest:  # the operator has taken all the others away
            added = -highest
        newest = [*(known | {series: (added, max(highest, number))}).items()][-_KEPT_SERIES:]
        with contextlib.suppress(OSError):
            records.put(self._key, _Numbering(dict(newest)))
        return max(number + added, 1)
