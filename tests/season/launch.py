"""Starting a program again with kernel.c preloaded, and with a fixed order of sets."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from tests import preload

_PRELOADED = "PACKMULE_SEASON_KERNEL"


def require_kernel(module):
    """Returns only in the process that has it. Call it before importing disks.py."""
    if os.environ.pop(_PRELOADED, None):
        return
    with tempfile.TemporaryDirectory() as folder:
        library = str(preload.build(Path(__file__).with_name("kernel.c"), Path(folder)))
        added = {_PRELOADED: "1", "LD_PRELOAD": library, "PYTHONHASHSEED": "0"}
        added["OPENBLAS_NUM_THREADS"] = "1"  # a process that has threads cannot fork safely
        command = [sys.executable, "-u", "-m", module, *sys.argv[1:]]
        sys.exit(subprocess.call(command, env=os.environ | added))
