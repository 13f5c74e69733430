"""Reading the TOML files that users write, with errors that say where and what."""

import re
import tomllib
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, TypeVar

from agent.base.errors import PackmuleError
from agent.base.text import UNREADABLE, read_text
from agent.base.values import key_of, list_of, suggest

T = TypeVar("T")
D = TypeVar("D")

_STRING_OR_COMMENT = r"""("(?:[^"\\\n]|\\.)*+"?|'[^'\n]*+'|#.*)"""


def load(path: Path, what: str) -> dict[str, Any]:
    content = read_text(path, what)
    for number, line in enumerate(content.split("\n"), 1):
        if UNREADABLE in re.sub(_STRING_OR_COMMENT, lambda m: "" if m[0][0] == "#" else m[0], line):
            raise PackmuleError(f"{path}, line {number}: not UTF-8 text; save it as UTF-8")
    # Text pasted from a web page has no-break spaces between its words.
    content = re.sub(_STRING_OR_COMMENT + "|\u00a0", lambda m: m[1] or " ", content)
    try:
        return tomllib.loads(content)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise PackmuleError(
            f'{path} is not valid TOML: {error}; text and units need straight quotes, as in "6h"'
        ) from error


class TomlTable:
    """One TOML table. Unknown keys are errors."""

    def __init__(self, values: object, where: str, known: Iterable[str]) -> None:
        self.where = where
        if not isinstance(values, dict):
            raise self.error("expected a table of keys and values")
        keys = set(known)
        self._values: dict[str, object] = {}
        for written, value in values.items():
            key = key_of(written)
            if key not in keys:
                raise self.error(f"unknown key {written!r}; {suggest(key, keys)}")
            if key in self._values:
                raise self.error(f"{key!r} is given twice; keep one")
            self._values[key] = value

    def __contains__(self, key: str) -> bool:
        return key in self._values

    def error(self, message: str) -> PackmuleError:
        return PackmuleError(f"{self.where}: {message}")

    def get(self, key: str, read: Callable[[Any], T], default: D) -> T | D:
        return self.require(key, read) if key in self else default

    def require(self, key: str, read: Callable[[Any], T]) -> T:
        if key not in self:
            raise self.error(f"{key!r} is missing")
        try:
            return read(self._values[key])
        except PackmuleError as error:
            raise self.error(f"{key}: {error}") from error

    def tables(self, key: str, known: Iterable[str]) -> list["TomlTable"]:
        """The tables of an array such as `[[node]]`."""
        rows: list[object] = self.get(key, list_of(lambda row: row), [])
        return [TomlTable(row, f"{self.where}, {key} {n}", known) for n, row in enumerate(rows, 1)]
