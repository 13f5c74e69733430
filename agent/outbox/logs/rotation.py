"""What the name of a rotated file says. Content decides wherever it can, so names only guide."""

import os
import re
from collections.abc import Callable, Container, Iterable, Iterator

from agent.storage.log_content import unpacked_name

# As in app.log.1, app.log-20260501, app.log.bak, and with an ending after it, app.1.log.
_SUFFIX = re.compile(rb"[._-](\d[\d._T:-]*|old|bak|prev)(\.[A-Za-z]\w*)?")
_MOST_COUNTER_DIGITS = 4  # a longer number is a date
_FOR_OLD_LOGS = re.compile(rb"old|archiv|rotat|backup", re.IGNORECASE)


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


def may_hold_rotated(folder: bytes, log: bytes) -> bool:
    """Say whether the folder is one that such a log is commonly rotated into."""
    is_below = os.path.dirname(folder) == os.path.dirname(log)
    return is_below or bool(_FOR_OLD_LOGS.search(os.path.basename(folder)))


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

    def place(name: bytes) -> tuple[bool, int, bytes]:
        number = counters[name]
        return number is not None, (number or 0) * (1 if counts_up else -1), unpacked_name(name)

    return sorted(counters, key=place)
