"""Something that is wrong with a node as a whole, as `status`, `doctor` and the page show it."""

from typing import NamedTuple


class Problem(NamedTuple):
    kind: str
    cause: str
    cure: str

    def __str__(self) -> str:
        return f"{self.cause}; {self.cure}"
