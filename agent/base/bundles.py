"""Telling a bundle, which holds a version of this program, from other files."""

import re
from pathlib import PurePath


def is_bundle(path: PurePath) -> bool:
    """Whether the file is named like a bundle, even with the inbox's ` (2)` for a repeat."""
    return re.fullmatch(r"packmule-.*\.tar( \(\d+\))?\.gz", path.name, re.IGNORECASE) is not None
