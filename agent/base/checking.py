"""Whether a file on disk has the bytes that a report says were delivered."""

import hashlib
import os
import stat
from pathlib import Path

from agent.base.report_types import ItemReport

_READ_BYTES = 1 << 20


def has_bytes(path: Path, report: ItemReport, offset: int | None) -> bool:
    """Say whether they are at this offset or, with None, are all of the file. Raises OSError."""
    with open(os.open(path, os.O_RDONLY | os.O_NONBLOCK), "rb") as file:
        status, left_bytes = os.fstat(file.fileno()), report["size"]
        if not stat.S_ISREG(status.st_mode) or (offset is None and status.st_size != left_bytes):
            return False
        file.seek(offset or 0)
        content = hashlib.sha256()
        while chunk := file.read(min(left_bytes, _READ_BYTES)):
            content.update(chunk)
            left_bytes -= len(chunk)
    return content.hexdigest() == report["sha256"]
