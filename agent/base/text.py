"""Text that comes from users: reading it from files, and showing it safely."""

import codecs
import unicodedata
from pathlib import Path

from agent.base.errors import PackmuleError, failing_as

MAX_FILE_BYTES = 4 << 20
UNREADABLE = "\ufffd"

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DIRECTION_CONTROLS = "\u202a\u202b\u202c\u202d\u202e\u2066\u2067\u2068\u2069"
MAX_NAME_BYTES = 1024  # of a file, as it is sent


def is_control(char: str) -> bool:
    """Whether a terminal or a file manager would act on this character instead of showing it."""
    return unicodedata.category(char) in ("Cc", "Cs", "Zl", "Zp") or char in _DIRECTION_CONTROLS


def printable(text: str) -> str:
    """The text on one line, with control characters written out as escapes."""
    if text.isprintable():
        return text
    return "".join(ascii(char)[1:-1] if is_control(char) else char for char in text)


def read_text(path: Path, what: str) -> str:
    """A small text file, however it was saved: with or without a mark, with any line ending.

    Bytes of a legacy code page become UNREADABLE. They do no harm in a comment, so it is for the
    caller to refuse them where they matter.
    """
    with failing_as(f"cannot read the {what} {path}"), path.open("rb") as file:
        data = file.read(MAX_FILE_BYTES + 1)
    if len(data) > MAX_FILE_BYTES:
        raise PackmuleError(f"the {what} {path} is over 4 MiB: check that it is the right file")
    return decode_file(data)


def decode_file(data: bytes) -> str:
    """Decode the content of a text file, as `read_text` does."""
    text = data.decode(encoding_of(data), errors="replace")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def encoding_of(data: bytes) -> str:
    """Guess a text's encoding from its first few bytes."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    if b"\0" in data[:2]:  # UTF-16 without its mark: our formats all begin with ASCII
        return "utf-16-be" if data[0] == 0 else "utf-16-le"
    return "utf-8"
