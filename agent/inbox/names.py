"""Making a sender's file name safe to use in the inbox."""

import re
import secrets
from collections.abc import Callable, Iterable

from agent.base.report_types import ItemReport
from agent.base.text import is_control
from agent.storage.names import escape, shortened

_MAX_NAME_BYTES = 255
_PLAIN_NAME_BYTES = 128
_MAX_DEPTH = 32
_MAX_NUMBER = 1 << 32
_ENDS_BADLY = re.compile(r"[. ]$")
_NOT_FOR_FAT = re.compile(rf'["*:<>?|]|{_ENDS_BADLY.pattern}')
_NOT_ASCII = re.compile("[^ -~]")
_NUMBER = re.compile(r".* \((\d{1,9})\)")
_EXTENSION = re.compile(r"(?<=.)(\.tar)?\.[A-Za-z0-9]{1,10}$")


def safe_parts(name: str) -> list[str]:
    """Split a name into folders and a file name that lead only downward.

    The list is never empty.
    """
    cleaned = "".join(escape(char) if is_control(char) or char == "\\" else char for char in name)
    parts = [part for part in cleaned.split("/") if part not in ("", ".", "..")] or ["unnamed"]
    return [*parts[: _MAX_DEPTH - 1], "_".join(parts[_MAX_DEPTH - 1 :])][: len(parts)]


def forms(part: str) -> list[str]:
    """Return the name, then plainer forms, down to one that any stick or network share takes."""
    for_fat = _NOT_FOR_FAT.sub(escape, part)
    plain = _numbered(_NOT_ASCII.sub(escape, for_fat), 1, _PLAIN_NAME_BYTES)
    return list(dict.fromkeys((part, for_fat, plain)))


def longest(part: str) -> str:
    """Return the likeliest to be refused of the names that `first_free` may make of this one."""
    return _numbered(part, 1 if _ENDS_BADLY.search(part) else _MAX_NUMBER)


def first_free(part: str, is_taken: Callable[[str], bool], first: int = 1) -> str:
    """Return a name that is not taken: `a.txt`, or else `a (2).txt`, `a (3).txt` and so on.

    It searches by halves, so the n-th file of one name costs about 2 log n looks. No number
    below `first` is given.
    """
    taken, free = first - 1, first
    while is_taken(_numbered(part, free)):
        # A sender could take each power of two in turn, so past a limit the steps are random.
        step = free - first + 1 if free < _MAX_NUMBER else secrets.randbelow(free)
        taken, free = free, free + step
    while free - taken > 1:
        middle = (taken + free) // 2
        taken, free = (middle, free) if is_taken(_numbered(part, middle)) else (taken, middle)
    return _numbered(part, free)


def numbers_among(part: str, names: Iterable[str]) -> set[int]:
    """Return the numbers that `first_free` has given to those of the names that it made of this."""
    found = ((name, None if name == part else _NUMBER.match(name)) for name in names)
    numbered = ((name, int(match[1]) if match else 1) for name, match in found)
    return {n for name, n in numbered if name[:1] == part[:1] and _numbered(part, n) == name}


def marked_older(part: str) -> str:
    return _marked(part, ".older")


def unique_key(report: ItemReport) -> str:
    """Return a relative path for a delivered file that no other delivery ever gets.

    It rests on the item's id, and so on nothing that a gateway could forget. The keys of a log's
    parts sort in their order. Users name their stored objects by it, so it must never change.
    """
    *folders, own = (_numbered(part, 1) for part in safe_parts(report["name"]))
    place = f"{log[:8]}-{report['log_offset']:012}-" if (log := report.get("log")) else ""
    return "/".join((report["sender"], *folders, _marked(own, f".{place}{report['id'][:16]}")))


def _numbered(part: str, number: int, most_bytes: int = _MAX_NAME_BYTES) -> str:
    return _marked(part, "" if number == 1 else f" ({number})", most_bytes)


def _marked(part: str, mark: str, most_bytes: int = _MAX_NAME_BYTES) -> str:
    """Put the mark before the name's extension, and shorten the rest as far as it must be."""
    found = _EXTENSION.search(part)
    extension = found[0] if found else ""
    ending = mark + extension
    return shortened(part.removesuffix(extension), most_bytes - len(ending)) + ending
