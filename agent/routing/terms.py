"""What a user asks for an item: a lifetime, a priority and a redundancy."""

import math
from typing import NamedTuple

from agent.base.errors import PackmuleError

MAX_REDUNDANCY = 16.0
MIN_PRIORITY = 0.001
MAX_PRIORITY = 1000.0
PRIORITIES = {"low": 0.1, "normal": 1.0, "high": 10.0, "urgent": 100.0}


class Terms(NamedTuple):
    """What the sender asked for one item: its lifetime, priority and redundancy."""

    lifetime_s: float
    priority: float = 1.0  # multiplies every gain
    redundancy: float | None = None  # the budget for relay bytes, in multiples of the size

    @property
    def most_copies(self) -> float:
        """The most copies of the item that the source hands out in one attempt."""
        return MAX_REDUNDANCY if self.redundancy is None else self.redundancy


def parse_redundancy(text: str) -> float:
    return check_redundancy(_number(text.strip().lower().removesuffix("x").removesuffix("×")))


def parse_priority(text: str) -> float:
    return check_priority(PRIORITIES.get(text.strip().lower()) or _number(text))


def check_redundancy(redundancy: float) -> float:
    if not 0 <= redundancy <= MAX_REDUNDANCY:
        raise PackmuleError(
            f"redundancy is a multiple of the size from 0 to {MAX_REDUNDANCY:g}, such as 1.5"
        )
    return redundancy


def check_priority(priority: float) -> float:
    if not MIN_PRIORITY <= priority <= MAX_PRIORITY:
        raise PackmuleError(
            f"a priority is {', '.join(PRIORITIES)}, or a weight from {MIN_PRIORITY:g} to "
            f"{MAX_PRIORITY:g} where 1 is normal"
        )
    return priority


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan
