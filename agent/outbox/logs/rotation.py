"""What the name of a rotated file says. Content decides wherever it can, so names only guide."""

import contextlib
import datetime
import os
import re
from collections.abc import Callable, Collection, Container, Iterable, Iterator

from agent.storage.log_content import unpacked_name

# As in app.log.1, app.log-20260501, app.log.bak, and with an ending after it, app.1.log.
_SUFFIX = re.compile(rb"[._-](\d[\d._T:-]*|old|bak|prev)(\.[A-Za-z]\w*)?")
_MOST_COUNTER_DIGITS = 4  # a longer number is a date
_FOR_OLD_LOGS = re.compile(rb"old|archiv|rotat|backup", re.IGNORECASE)
_DATE_FORMATS = "%Y%m%d", "%d%m%Y", "%m%d%Y"


def earlier_names(name: bytes) -> Iterator[bytes]:
    """Yield the names that this file may have had before it was rotated, the longest first.

    A log's own name may end in a number too, so there can be several.
    """
    folder, own = os.path.split(unpacked := unpacked_name(name))
    if unpacked != name:
        yield unpacked
    for cut in reversed(range(1, len(own))):
        if own[cut] in b"._-" and (suffix := _SUFFIX.fullmatch(own, cut)):
            yield os.path.join(folder, own[:cut] + (suffix[2] or b""))


def log_of(
    name: bytes, is_followed: Callable[[bytes], bool], logs: Container[bytes]
) -> bytes | None:
    """Return the followed log in the same folder that this file is, or may once have been.

    One of the `logs` that have been followed so far stays one, whatever appears beside it.
    """
    if name in logs and is_followed(name):
        return name
    if earlier := next(filter(is_followed, earlier_names(name)), None):
        return log_of(earlier, is_followed, logs)
    return name if is_followed(name) and unpacked_name(name) == name else None


def is_surely_rotated(name: bytes, log: bytes) -> bool:
    """Say whether the name can only be that of a rotated file of this log.

    `probe-2.csv` beside `probe.csv` may just as well be a log of its own.
    """
    own, logs_own = os.path.basename(name), os.path.basename(log)
    return own != logs_own and (own.startswith(logs_own) or unpacked_name(own) != own)


def logs_rotated_into(
    folder: bytes, logs: Collection[bytes], is_followed: Callable[[bytes], bool]
) -> list[bytes]:
    """Return those of these logs, all of one name, that are most likely rotated into the folder.

    A folder in which that name would be followed may have a log of its own, which is away just now.
    """
    is_for_old = bool(_FOR_OLD_LOGS.search(os.path.basename(folder)))
    above = [log for log in logs if os.path.dirname(log) == os.path.dirname(folder)]
    if is_for_old:
        return above or list(logs)
    return [log for log in above if not is_followed(os.path.join(folder, os.path.basename(log)))]


def counter(name: bytes, log: bytes) -> int | None:
    """Return the 2 of `app.log.2`, or None if the name has a date or a word in that place."""
    own = os.path.basename(unpacked_name(name))
    stem, ending = os.path.splitext(os.path.basename(log))
    found = re.fullmatch(rb"(?:%s)?[._-](\d+)\D*" % re.escape(ending), own.removeprefix(stem))
    return int(found[1]) if found and len(found[1]) <= _MOST_COUNTER_DIGITS else None


def oldest_first(names: Iterable[bytes], log: bytes, known: Iterable[bytes]) -> list[bytes]:
    """Put rotated files in the order of their lines, by their names, since dates prove nothing.

    Most rotators give the oldest file the highest number, but some count upwards. Those are told by
    the files that are `known`, which are older than any of these.
    """
    counters = {name: counter(name, log) for name in names}
    older = [each for name in known if (each := counter(name, log)) is not None]
    counts_up = bool(older) and all(each is None or each > max(older) for each in counters.values())

    days = _days([name for name, number in counters.items() if number is None], log)

    def place(name: bytes) -> tuple[bool, int, bytes]:
        if (number := counters[name]) is None:
            return False, days.get(name, 0), unpacked_name(name)
        return True, number if counts_up else -number, unpacked_name(name)

    return sorted(counters, key=place)


def _days(names: list[bytes], log: bytes) -> dict[bytes, int]:
    """Return the day in each name, by the first way of writing whole dates that fits them all."""
    stem = os.path.splitext(os.path.basename(log))[0]
    digits = {n: re.sub(rb"\D", b"", os.path.basename(n).removeprefix(stem))[:8] for n in names}
    for each in _DATE_FORMATS if all(len(date) == 8 for date in digits.values()) else ():
        with contextlib.suppress(ValueError):
            return {
                name: datetime.datetime.strptime(digits[name].decode(), each).toordinal()
                for name in names
            }
    return {}
