"""Running independent jobs on all cores, with progress."""

import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Sequence
from concurrent import futures
from multiprocessing.shared_memory import ShareableList
from typing import TypeVar

from agent.base.errors import PackmuleError

T = TypeVar("T")
Progress = Callable[[float], object]

_MOST_WORKERS_ON_WINDOWS = 61  # ProcessPoolExecutor refuses more there


def cores() -> int:
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


def run_all(jobs: Sequence[Callable[[Progress], T]], workers: int, progress: Progress) -> list[T]:
    """Run the jobs on worker processes, and return their results in order.

    Each job must pickle, and is given a function to which to report its share done.
    """
    if workers == 1 or len(jobs) == 1:
        return [job(_part(progress, place, len(jobs))) for place, job in enumerate(jobs)]
    if sys.platform == "win32":
        workers = min(workers, _MOST_WORKERS_ON_WINDOWS)
    shares = ShareableList([0.0] * len(jobs))
    others = set(multiprocessing.active_children())
    context = multiprocessing.get_context("spawn")
    pool = futures.ProcessPoolExecutor(min(workers, len(jobs)), context, _start_worker)
    try:
        running = [pool.submit(_run, job, shares, place) for place, job in enumerate(jobs)]
        while True:
            done, waiting = futures.wait(running, 0.2, futures.FIRST_EXCEPTION)
            for future in done:
                future.result()
            progress(sum(shares[place] for place in range(len(jobs))) / len(jobs))
            if not waiting:
                return [future.result() for future in running]
    except BaseException as error:
        for worker in set(multiprocessing.active_children()) - others:
            worker.terminate()
        if isinstance(error, futures.BrokenExecutor):
            raise PackmuleError(
                "a worker died, perhaps for lack of memory: try --jobs 1"
            ) from error
        raise
    finally:
        pool.shutdown(cancel_futures=True)
        shares.shm.close()
        shares.shm.unlink()


def _part(progress: Progress, place: int, count: int) -> Progress:
    return lambda share: progress((place + share) / count)


def _start_worker() -> None:
    """Make a worker leave Ctrl-C to its parent, and end when the parent does."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def follow_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=follow_parent, daemon=True).start()


def _run(job: Callable[[Progress], T], shares: "ShareableList[float]", place: int) -> T:
    result = job(lambda share: shares.__setitem__(place, float(share)))
    shares[place] = 1.0
    return result
