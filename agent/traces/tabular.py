"""Rows and numbers from text tables, as spreadsheets and scripts really save them."""

import bz2
import contextlib
import csv
import gzip
import io
import itertools
import lzma
import math
import re
import unicodedata
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

from agent.base.errors import PackmuleError, reason
from agent.base.text import UNREADABLE, encoding_of

MAX_LINES = 20_000_000
MAX_LINE_CHARS = 4096

_SEPARATORS = ",;\t|"
_SPACES = " "
_SNIFFED_LINES = 50
_FAILED_FORMULAS = ("#DIV/0!", "#N/A", "#NAME?", "#NULL!", "#NUM!", "#REF!", "#VALUE!")
_PACKED: Mapping[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError)
_GROUPED = re.compile(
    r"[+-]?[1-9]\d{0,2}(?P<mark>[,.' \u2019])\d{3}(?:(?P=mark)\d{3})*(?:[.,]\d+)?"
)
_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


@dataclass(slots=True)
class Row:
    """One line of a text table that is not blank, split into cells.

    It knows its file and line, so that every error can name them. A cell past its end reads as
    empty.
    """

    path: Path
    line: int
    cells: list[str]
    separator: str
    decimal_mark: str = ""  # empty unless the file's first lines show which mark it uses
    width: int = 0  # the number of cells, counting the blank ones at the end that `cells` lacks

    def error(self, message: str) -> PackmuleError:
        return PackmuleError(f"{self.path}, line {self.line}: {message}")

    def cell(self, column: int | None) -> str:
        return self.cells[column] if column is not None and column < len(self.cells) else ""

    def name(self, column: int, what: str) -> str:
        text = self.cell(column)
        if not text:
            raise self.error(f"{what} is missing")
        if text.isascii():
            return text
        if UNREADABLE in text:
            raise self.error("not UTF-8 text; save it as UTF-8")
        return unicodedata.normalize("NFC", text)

    def number(self, column: int, what: str) -> float:
        text = self.cell(column)
        if text.isascii() and text.isdigit() and len(text) < 20:
            return float(text)
        if not text:
            raise self.error(f"{what} is missing")
        if _AMBIGUOUS.fullmatch(text) and self.decimal_mark:
            return float(re.sub("[.,]", lambda m: "." * (m[0] == self.decimal_mark), text))
        # Unless semicolons part the columns, a point is a decimal point.
        if _AMBIGUOUS.fullmatch(text) and ("," in text or self.separator == ";"):
            raise self.error(
                f"{what} {text!r} may be a fraction or thousands: write it without a separator, "
                "or with other than three decimals"
            )
        value = _number(text)
        if not abs(value) < 1e19:
            raise self.error(f"{what} {text[:40]!r} is not a number")
        return value

    def quantity(self, column: int, what: str, parse: Callable[[str], float]) -> float:
        """A number, which may have a unit."""
        if not self.cell(column)[-1:].isalpha():
            return self.number(column, what)
        try:
            return parse(self.cell(column))
        except PackmuleError as error:
            raise self.error(f"{what}: {error}") from error

    def is_comment(self) -> bool:
        """Whether this row of a trace is a comment. A node's name may also begin with # or %."""
        if not self.cells[0].startswith(("#", "%")) or self.cells[0] in _FAILED_FORMULAS:
            return False
        stands_alone = self.separator == _SPACES and len(self.cells[0]) == 1  # `% 1086404 96 96`
        return stands_alone or not (self.is_number(2) and self.is_number(3))

    def is_number(self, column: int) -> bool:
        return not math.isnan(_number(self.cell(column)))

    def columns(self, aliases: Mapping[str, Sequence[str]]) -> dict[str, int]:
        """Read this row as a header, and find each known column. Bracketed units are ignored."""
        found = {}
        for column, cell in enumerate(self.cells):
            word = word_of(cell)
            for key, names in aliases.items():
                if word in names:
                    if key in found:
                        raise self.error(f"two columns are named {key!r}: keep one")
                    found[key] = column
        return found


def word_of(heading: str) -> str:
    """The heading without letter case, punctuation, or a unit that goes without saying."""
    word = re.sub(r"[\W_]+", "", re.sub(r"\((s|sec|seconds|b|bytes)\)", "", heading.lower()))
    return unicodedata.normalize("NFKC", word)


def _number(text: str) -> float:
    text = unicodedata.normalize("NFKC", text).replace("\u2212", "-")
    if (grouped := _GROUPED.fullmatch(text)) and not re.fullmatch(r"[^.,]*\.\d{3}", text):
        text = text.replace(grouped["mark"], "")
    try:
        return float(text.replace(",", "."))
    except ValueError:
        return math.nan


def rows(path: Path, what: str) -> Iterator[Row]:
    """The rows that are not blank, from a plain, gzip, bzip2, xz or zip file."""
    lines = _lines(path, what)
    first = list(itertools.islice(lines, _SNIFFED_LINES))
    separator = _separator([text for _, text in first])
    mark = _decimal_mark([cell for _, text in first for cell in _cells(text, separator)])
    for number, text in itertools.chain(first, lines):
        width = len(cells := _cells(text, separator))
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield Row(path, number, cells, separator, mark, width)


def _cells(text: str, separator: str) -> list[str]:
    if separator == _SPACES:
        cells = text.split()
    elif '"' in text:
        cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True))
    else:
        cells = text.split(separator)
    return [cell.strip().strip("\u200b\ufeff") for cell in cells]


def _decimal_mark(cells: list[str]) -> str:
    """The decimal mark, going by numbers that read only one way, such as 0.5 or 1.250.000.

    It is empty if there are no such numbers, or if they disagree.
    """
    marks = set()
    for cell in cells:
        if re.fullmatch(r"[+-]?\d[\d.,]*\d", cell) and not _AMBIGUOUS.fullmatch(cell):
            found = re.findall("[.,]", cell)
            if found and found.count(found[-1]) == 1:
                marks.add(found[-1])
            elif found and _GROUPED.fullmatch(cell):
                marks.add("," if found[-1] == "." else ".")
    return marks.pop() if len(marks) == 1 else ""


def _separator(lines: list[str]) -> str:
    """The separator that parts the most lines into three or more cells."""
    unquoted = [re.sub(r'"[^"]*"', "x", line) for line in lines]
    counts = {mark: sum(line.count(mark) >= 2 for line in unquoted) for mark in _SEPARATORS}
    # Commas come last, since they can also be decimal marks.
    best = max(reversed(_SEPARATORS), key=counts.__getitem__)
    return best if counts[best] >= max(len(lines) // 2, 1) else _SPACES


def _lines(path: Path, what: str) -> Iterator[tuple[int, str]]:
    try:
        with contextlib.ExitStack() as stack:
            raw = io.BufferedReader(_unpacked(path, stack))  # type: ignore[type-var]
            text = io.TextIOWrapper(raw, encoding_of(raw.peek(4)[:4]), errors="replace")
            for number, line in enumerate(iter(lambda: text.readline(MAX_LINE_CHARS), ""), 1):
                if number > MAX_LINES:
                    raise PackmuleError(f"{path} has over {MAX_LINES:,} lines: use a part of it")
                if len(line) == MAX_LINE_CHARS or "\0" in line:
                    raise PackmuleError(f"{path}, line {number}: this is not a text table")
                line = line.lstrip("\ufeff").rstrip("\n\x1a")
                if line.strip() and not re.match(r'"?sep=.?"?\s*$|```', line):
                    yield number, line
    except _DAMAGE as error:
        raise PackmuleError(f"cannot read the {what} {path}: {reason(error)}") from error


def _unpacked(path: Path, stack: contextlib.ExitStack) -> IO[bytes]:
    file = stack.enter_context(path.open("rb"))
    start = file.peek(6)
    if start.startswith(b"PK\3\4"):
        archive = stack.enter_context(zipfile.ZipFile(file))
        if "[Content_Types].xml" in archive.namelist() or "mimetype" in archive.namelist():
            raise PackmuleError(f"{path} is a spreadsheet: save it as CSV")
        extra = re.compile(r"(^|/)(__MACOSX/|\.|readme|licen[sc]e)|/$", re.IGNORECASE)
        members = [name for name in archive.namelist() if not extra.search(name)]
        if len(members) != 1:
            raise PackmuleError(f"{path} holds {len(members)} files: unpack it, and name one")
        return stack.enter_context(archive.open(members[0]))
    for magic, opener in _PACKED.items():
        if start.startswith(magic):
            unpacked: IO[bytes] = stack.enter_context(opener(file))
            return unpacked
    return file
