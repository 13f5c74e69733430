"""Running seasons, each in a process of its own, and making a failing one smaller."""

import contextlib
import functools
import gc
import hashlib
import multiprocessing
import signal
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

from agent.daemon import run as daemon
from agent.routing.registry import DEFAULT_POLICY
from tests.season import story
from tests.season.disks import kernel
from tests.season.plan import DAY, Plan
from tests.season.season import Season

MEMORY = "/dev/shm"
_PATIENCE_S = 60


class Result(NamedTuple):
    plan: Plan
    findings: list[story.Finding]
    events: list[story.Event]
    pairs: set[tuple[str, str]]
    digest: str  # of all events, of the number of changes to each disk, and of the inbox's names
    days: float
    processor_s: float


@functools.cache
def _warm_up():
    """A policy's tables take long to make, and keep no state, so all nodes share them."""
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


def _live_through(plan, prepare):
    prepare()
    with tempfile.TemporaryDirectory(prefix="packmule-season-", dir=MEMORY) as root:
        season, began_s = Season(plan, Path(root)), time.process_time()
        _watch(season.timeline)
        try:
            season.run()
        except BaseException as error:
            raise RuntimeError(f"seed {plan.seed} broke off") from error
        finally:
            processor_s = time.process_time() - began_s
            names = sorted(str(path.relative_to(root)) for path in season.inbox.rglob("*"))
            kernel.is_bypassed = True
    changes = [disk.state.changes for disk in season.disks]
    digest = hashlib.sha256(repr((season.events, changes, names)).encode()).hexdigest()[:16]
    findings, pairs = list(season.judge.findings.values()), story.pairs_met(season.marks)
    return Result(plan, findings, season.events, pairs, digest, season.timeline.now_s / DAY, processor_s)


def nothing():
    pass


def run_all(plans, prepare=nothing, jobs=1):
    """Gives the results in order. `prepare` is called in each season's process."""
    _warm_up()
    with contextlib.closing(multiprocessing.get_context("fork").Pool(jobs, maxtasksperchild=1)) as pool:
        yield from pool.imap(functools.partial(_live_through, prepare=prepare), plans)


def shrink(result, is_wanted, prepare=nothing):
    """Drop each feature, and then each incident, without which a wanted finding still comes."""

    def without(name):
        if (plan := result.plan.dropping(name)).has_a_way:
            (smaller,) = run_all([plan], prepare)
            if any(map(is_wanted, smaller.findings)):
                return smaller
        return result

    for feature in reversed(result.plan.features):
        result = without(feature) if result.plan.has(feature) else result
    for incident in result.plan.incidents:
        if sum(each.feature == incident.feature for each in result.plan.incidents) > 1:
            result = without(incident.name)
    return result
