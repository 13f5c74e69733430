"""How a part of a node does many things at once, without knowing whether there are threads."""

from collections.abc import Callable, Sequence
from typing import Protocol, TypeVar

T = TypeVar("T")
R = TypeVar("R")


class Overlapped(Protocol):
    """Does an action for each thing, on at most so many threads, and gives the results in order."""

    def __call__(
        self, action: Callable[[T], R], things: Sequence[T], threads: int = ...
    ) -> list[R]: ...


def in_turn(action: Callable[[T], R], things: Sequence[T], threads: int = 1) -> list[R]:
    """Do the actions one after another, on the caller's thread. It is an `Overlapped`."""
    return [action(thing) for thing in things]
