"""Running seasons, each in a process of its own, and making a failing one smaller."""

import contextlib
import functools
import gc
import hashlib
import itertools
import multiprocessing
import signal
import tempfile
import time
import traceback
from pathlib import Path
from typing import NamedTuple

from agent.daemon import run as daemon
from agent.routing.registry import DEFAULT_POLICY
from agent.security import signatures
from tests.faults import known
from tests.season import story
from tests.season.disks import kernel
from tests.season.plan import DAY, Plan
from tests.season.season import Season

MEMORY = "/dev/shm"
_PATIENCE_S = 60
_DROPPED_AT_ONCE = 4


class Result(NamedTuple):
    plan: Plan
    findings: list[story.Finding]
    events: list[story.Event]
    pairs: set[tuple[str, str]]
    digest: str  # of all events, of the number of changes to each disk, and of the inbox's names
    nodes: int
    files: int
    days: float
    processor_s: float


@functools.cache
def _warm_up():
    """All nodes share the results of two slow, pure functions: making a policy, and verifying."""
    check, verdicts = signatures._holds, {}

    def check_once(key, *signed):
        question = key.public_bytes_raw(), *(hashlib.blake2b(each).digest() for each in signed)
        if question not in verdicts:
            verdicts[question] = check(key, *signed)
        return verdicts[question]

    signatures._holds = check_once
    daemon.make_policy = functools.cache(daemon.make_policy)
    daemon.make_policy(DEFAULT_POLICY, None)
    gc.freeze()


class HungError(BaseException):
    """The season has stood still in virtual time. The traceback shows where."""


def _watch(timeline):
    last_s = -1.0

    def check(*_):
        nonlocal last_s
        if last_s == timeline.now_s:
            raise HungError
        last_s = timeline.now_s

    signal.signal(signal.SIGALRM, check)
    signal.setitimer(signal.ITIMER_REAL, _PATIENCE_S, _PATIENCE_S)


def fault_of(finding):
    """Findings with the same rule, the same kind and the same known cause count as one fault."""
    return finding.rule, finding.kind, known.explain(finding)


def _live_through(plan, prepare, until):
    prepare()
    with tempfile.TemporaryDirectory(prefix="packmule-season-", dir=MEMORY) as root:
        season, began_s = (
            Season(plan, Path(root), lambda finding: fault_of(finding) == until),
            time.process_time(),
        )
        _watch(season.timeline)
        try:
            season.run()
        except (Exception, HungError):
            season.judge.broke_off(traceback.format_exc())
        finally:
            processor_s = time.process_time() - began_s
            names = sorted(str(path.relative_to(root)) for path in season.inbox.rglob("*"))
            kernel.is_bypassed = True
    changes = [disk.state.changes for disk in season.disks]
    digest = hashlib.sha256(repr((season.events, changes, names)).encode()).hexdigest()[:16]
    size = len(season.computers), sum(len(season.judge.account(d).files) for d in season.devices)
    findings, pairs = list(season.judge.findings.values()), story.pairs_met(season.marks)
    return Result(
        plan,
        findings,
        season.events,
        pairs,
        digest,
        *size,
        season.timeline.now_s / DAY,
        processor_s,
    )


def nothing():
    pass


def run_all(plans, prepare=nothing, jobs=1, until=None):
    """Gives the results in order. `prepare` is called in each season's process.

    A season ends early once it has shown the fault `until`.
    """
    _warm_up()
    with contextlib.closing(
        multiprocessing.get_context("fork").Pool(jobs, maxtasksperchild=1)
    ) as pool:
        yield from pool.imap(functools.partial(_live_through, prepare=prepare, until=until), plans)


def shrink(result, fault, prepare=nothing):
    """Drop the features, and then the incidents, without which this fault still shows."""

    def drop_from(names):
        """All at once if that works, and otherwise each half."""
        nonlocal result
        plan = result.plan.dropping(*names)
        if plan.kept == result.plan.kept:
            return
        if plan.has_a_way:
            (smaller,) = run_all([plan], prepare, until=fault)
            if fault in map(fault_of, smaller.findings):
                result = smaller
                return
        if len(names) > 1:
            drop_from(names[len(names) // 2 :])
            drop_from(names[: len(names) // 2])

    features = result.plan.features
    for start in reversed(range(0, len(features), _DROPPED_AT_ONCE)):
        drop_from(features[start : start + _DROPPED_AT_ONCE])
    for _, incidents in itertools.groupby(result.plan.incidents, lambda each: each.feature):
        names = [incident.name for incident in incidents]
        for half in (names[len(names) // 2 :], names[: len(names) // 2]) if len(names) > 1 else ():
            drop_from(half)
    return result
