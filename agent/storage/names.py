"""File names as text, such that names that differ stay distinct and recognisable."""

import hashlib
import os
import re

from agent.base.text import MAX_NAME_BYTES

_UNDECODED = re.compile("[\udc80-\udcff]")


def escape(found: re.Match[str] | str) -> str:
    """Write each byte of the text as `%XX`, as in a URL."""
    text = found if isinstance(found, str) else found[0]
    errors = "surrogateescape" if _UNDECODED.fullmatch(text) else "surrogatepass"
    return "".join(f"%{byte:02X}" for byte in text.encode(errors=errors))


def as_text(name: bytes | str) -> str:
    """Return a file name as text, with any bytes that are not UTF-8 escaped."""
    return _UNDECODED.sub(escape, os.fsencode(name).decode(errors="surrogateescape"))


def title(name: bytes) -> str:
    """Return the name under which a file in the outbox is sent."""
    return shortened(as_text(name), MAX_NAME_BYTES)


def shortened(text: str, most_bytes: int) -> str:
    """Return the text, with a checksum in place of its middle if it is too long."""
    if len(whole := text.encode()) <= most_bytes:
        return text
    mark, end_bytes = f"~{hashlib.sha256(whole).hexdigest()[:8]}~", most_bytes // 4
    start, end = whole[: most_bytes - len(mark) - end_bytes], whole[-end_bytes:]
    return start.decode(errors="ignore") + mark + end.decode(errors="ignore")
