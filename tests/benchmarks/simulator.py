"""The simulator's speed, and how its time and memory grow with the trace."""

import dataclasses
import json
import resource
import statistics
import subprocess
import sys
import time

from agent.routing.distributed import Distributed
from agent.simulation.replay import replay
from agent.traces.trace import Trace
from tests import reference
from tests.daemons import succeed

TARGET_S, GROWTH_TARGET, TIMES = 60, 12, 10


def repeated(study, times):
    """The trace and its items, that many times over, end to end."""
    shifts = [turn * (study.trace.end_s + 600) for turn in range(times)]
    contacts = [
        contact._replace(start_s=contact.start_s + shift, end_s=contact.end_s + shift)
        for shift in shifts
        for contact in study.trace.contacts
    ]
    demands = [d._replace(time_s=d.time_s + shift) for shift in shifts for d in study.demands]
    return dataclasses.replace(study, trace=Trace(contacts), demands=demands)


def measure(times):
    """In a process of its own. Memory is the rise over what the libraries alone take."""
    policy = Distributed()
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    study = repeated(reference.study("mit-reality"), times)
    start = time.process_time()
    replay(study, policy)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(json.dumps([len(study.trace.contacts), time.process_time() - start, peak - before]))


def main():
    if not reference.SHARED.exists():
        print(f"Skipped: {reference.ABSENT}")
        return True
    trace, items = (
        reference.SHARED / f"{kind}/mit-reality.csv" for kind in ("traces", "workloads")
    )
    command = ["simulate", trace, "--workload", items, "--gateway", "15", "--rate", "240kbit"]
    slowest_s = 0
    for mode in ([], ["--isolated"]):
        start = time.perf_counter()
        succeed(*command, "--policy", "distributed", *mode)
        slowest_s = max(slowest_s, elapsed_s := time.perf_counter() - start)
        how = "isolated" if mode else "competing"
        print(
            f"500 mit-reality items, {how}: {elapsed_s:.0f} s, {elapsed_s / TARGET_S:.2f} of 60 s"
        )

    # The short run repeats for as long as the long one lasts, so both meet the machine's moods.
    child = [sys.executable, "-m", __spec__.name]
    with subprocess.Popen([*child, str(TIMES)], stdout=subprocess.PIPE) as long:
        short = []
        while long.poll() is None or not short:
            short.append(json.loads(subprocess.check_output([*child, "1"])))
        runs = list(map(statistics.mean, zip(*short, strict=True))), json.load(long.stdout)
    for run in runs:
        print("{:,} contacts: {:.0f} s, {:,.0f} KiB".format(*run))
    _, time_growth, memory_growth = (large / small for small, large in zip(*runs, strict=True))
    print(f"Ten times as much: {time_growth:.1f}× the time, {memory_growth:.1f}× the memory")
    return slowest_s <= TARGET_S and max(time_growth, memory_growth) <= GROWTH_TARGET


if __name__ == "__main__":
    if sys.argv[1:]:
        measure(int(sys.argv[1]))
    else:
        sys.exit(0 if main() else 1)
