"""Doing many things at once, such as waiting for a disk once for many files.

Syncs that are asked for at the same time share the drive's flush, and the journal's commit. One
`syncfs` would do as much, but only on Linux, and it waits for every other program's writes too.
"""

import threading
from collections.abc import Callable, Sequence
from typing import TypeVar

_THREADS = 16

T = TypeVar("T")
R = TypeVar("R")


def overlapped(action: Callable[[T], R], things: Sequence[T], threads: int = _THREADS) -> list[R]:
    """Run the action for each thing, on several threads, and return the results in order.

    If any fails, the first failure is raised, but only once no action is running any more.
    """
    results: dict[int, R] = {}
    failures: list[BaseException] = []
    places = iter(range(len(things)))

    def work() -> None:
        try:
            for place in places:
                results[place] = action(things[place])
        except BaseException as failure:
            failures.append(failure)

    helpers = [threading.Thread(target=work) for _ in range(min(len(things) // 2, threads) - 1)]
    for helper in helpers:
        helper.start()
    work()
    for helper in helpers:
        helper.join()
    if failures:
        raise failures[0]
    return [results[place] for place in range(len(things))]
