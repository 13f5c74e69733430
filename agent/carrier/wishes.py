"""What is asked of a single pack, beside its size."""

from dataclasses import dataclass, field
from typing import NamedTuple


class PackWishes(NamedTuple):
    """Either of the first two makes the pack *thin*, for a link where every byte is paid for."""

    least_priority: float | None = None  # it has only the items of this priority or above
    is_reply: bool = False  # it has only what concerns the writers of the packs that were just read
    skips_taken: bool = False  # it repeats nothing of the packs before it, even if it has room

    @property
    def is_thin(self) -> bool:
        return self.least_priority is not None or self.is_reply


USUAL = PackWishes()


@dataclass
class Answered:
    """What the packs that a carrier has just handed in call for. Their heads are only advice."""

    writers: set[str] = field(default_factory=set)
    items: dict[bytes, None] = field(default_factory=dict)  # the most needed last
    reads_squeezed: bool = True  # whether all the writers do
