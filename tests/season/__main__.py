"""`make season`. It starts itself again with kernel.c preloaded, and with a fixed order of sets."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from tests import preload

_PRELOADED = "PACKMULE_SEASON_KERNEL"

if os.environ.pop(_PRELOADED, None):
    from tests.season.command import main

    sys.exit(main())

with tempfile.TemporaryDirectory() as folder:
    library = str(preload.build(Path(__file__).with_name("kernel.c"), Path(folder)))
    added = {_PRELOADED: "1", "LD_PRELOAD": library, "PYTHONHASHSEED": "0"}
    command = [sys.executable, "-u", "-m", "tests.season", *sys.argv[1:]]
    sys.exit(subprocess.call(command, env=os.environ | added | {"OPENBLAS_NUM_THREADS": "1"}))
