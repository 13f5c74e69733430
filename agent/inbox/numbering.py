"""The landing of a database's versions, among which the newest has the highest number."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass

from agent.inbox.folder import Inbox
from agent.inbox.landing import Landing
from agent.security.envelope import Contents, Version
from agent.storage.record_folder import RecordFolder

_KEPT_SERIES = 8


@dataclass(frozen=True)
class _Newest:
    """The newest version of one database that has come, and the number that it has in the inbox."""

    version: Version
    number: int
    earlier_series: tuple[bytes, ...] = ()


class NumberedVersion(Landing):
    """One version of a database, numbered by its order at the source and not by its arrival.

    The newest is recorded in the inbox itself, so that a restored gateway still knows it.
    """

    def __init__(self, contents: Contents, version: Version, folder: str) -> None:
        super().__init__(contents)
        self._version, self._key = version, f"{folder}/{self.name}".encode()

    def number(self, inbox: Inbox, taken_numbers: Callable[[], set[int]]) -> int | None:
        records = RecordFolder(inbox.records / "versions", _Newest, durable=False)
        version, newest, taken = self._version, records.get(self._key), taken_numbers()
        earlier_series, places_after = newest.earlier_series if newest else (), version.place
        if newest and newest.version.series == version.series:
            places_after -= newest.version.place
            if version.serial <= newest.version.serial:
                number = newest.number + places_after
                is_below = places_after < 0 or version == newest.version
                return number if is_below and number > 0 and number not in taken else None
        elif version.series in earlier_series:
            return None
        elif newest:
            earlier_series = (*earlier_series, newest.version.series)[-_KEPT_SERIES:]
        # The numbers in between are left for older versions that are still on their way.
        number = max(taken, default=0) + max(places_after, 1)
        with contextlib.suppress(OSError):
            records.put(self._key, _Newest(version, number, earlier_series))
        return number
