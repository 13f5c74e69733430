"""Making a sender's file name safe to use in the inbox."""

import itertools
import re
from collections.abc import Iterator

from agent.text import is_control

_MAX_NAME_BYTES = 255
_MAX_DEPTH = 32
_EXTENSION = re.compile(r"(?<=.)(\.tar)?\.[A-Za-z0-9]{1,10}$")


def safe_parts(name: str) -> list[str]:
    """Folders and a file name that lead only downward. Never empty."""
    cleaned = "".join("_" if is_control(char) or char == "\\" else char for char in name)
    parts = [part for part in cleaned.split("/") if part not in ("", ".", "..")] or ["unnamed"]
    return [*parts[: _MAX_DEPTH - 1], "_".join(parts[_MAX_DEPTH - 1 :])][: len(parts)]


def alternatives(part: str) -> Iterator[str]:
    """`a.txt`, `a (2).txt`, `a (3).txt` and so on, each cut to a length that fits."""
    found = _EXTENSION.search(part)
    extension = found[0] if found else ""
    stem = part.removesuffix(extension).encode()
    for number in itertools.count(1):
        ending = extension if number == 1 else f" ({number}){extension}"
        yield stem[: _MAX_NAME_BYTES - len(ending)].decode(errors="ignore") + ending
