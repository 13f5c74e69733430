"""Running the parts of a benchmark that needs namespaces, and holding figures to their targets."""

import os
import shutil
import statistics
import sys
import tempfile
import time
from pathlib import Path

from tests.rig import Rig


class Bench:
    def __init__(self):
        self.missed, self._made = [], 0

    @classmethod
    def run(cls, *parts):
        bench, by_name = cls(), {part.__name__: part for part in parts}
        for name in sys.argv[1:] or by_name:
            # /tmp may be in memory, where a sync costs nothing.
            with tempfile.TemporaryDirectory(dir="/var/tmp") as root, Rig() as bench.rig:
                bench.root = Path(root)
                by_name[name](bench)
        sys.exit(f"Missed: {'; '.join(bench.missed)}" if bench.missed else 0)

    def path(self):
        self._made += 1
        return self.root / str(self._made)

    def file(self, size_bytes):
        (path := self.path()).write_bytes(os.urandom(size_bytes))
        return path

    def system(self, kind, bits_per_s=None, silent=False):
        if not all(map(shutil.which, kind.tools)):
            sys.exit(f"This benchmark needs Debian's package {kind.name.lower()}")
        system = self.rig.enter_context(kind(self.path(), silent))
        system.open(bits_per_s)
        return system

    def timed(self, action, *arguments):
        """The median of seven, in seconds."""
        times = []
        for _ in range(7):
            start_s = time.perf_counter()
            action(*arguments)
            times.append(time.perf_counter() - start_s)
        return statistics.median(times)

    def show(self, what, figures, unit):
        print(
            f"{what}: " + ", ".join(f"{name} {value:.3g} {unit}" for name, value in figures.items())
        )

    def at_most(self, what, value, target):
        self._judge(what, value, f"at most {target:.3g}", value <= target)

    def at_least(self, what, value, target):
        self._judge(what, value, f"at least {target:.3g}", value >= target)

    def _judge(self, what, value, target, met):
        print(f"{what}: {value:.4g} ({target}{'' if met else ': MISSED'})", flush=True)
        self.missed += [] if met else [what.strip()]
