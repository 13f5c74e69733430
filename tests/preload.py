"""Building a C file that stands in for some of libc's calls, by way of LD_PRELOAD."""

import subprocess
import sys

from tests.rig import need, require


def build(source, folder):
    require(sys.platform == "linux", "needs Linux")
    library = folder / f"{source.stem}.so"
    options = "-shared", "-fPIC", "-O1", "-Wall", "-Werror"
    subprocess.run([need("gcc"), *options, "-o", library, source, "-ldl"], check=True)
    return library
