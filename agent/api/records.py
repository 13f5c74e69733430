"""What the clients return."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

from agent.base.errors import PackmuleError
from agent.base.report_types import State


@dataclass(frozen=True, kw_only=True)
class Item:
    """An item at one moment. The fields mean what they do in `packmule status --json`."""

    id: str
    name: str
    size: int
    sha256: str
    state: State
    late: bool
    remaining_s: float | None
    chance: float | None
    arrived_bytes: int
    carriers: Mapping[str, int] = dataclasses.field(hash=False)
    problem: str | None
    modified: str | None = None
    to: tuple[str, ...] = ()
    delivered_to: tuple[str, ...] = ()


@dataclass(frozen=True, kw_only=True)
class Status:
    """A node at one moment. The fields mean what they do in `packmule status --json`."""

    node: str
    items: tuple[Item, ...]
    stored_bytes: int
    carried_bytes: int


class NotDeliveredError(PackmuleError):
    """The item that was waited for is expired or cancelled."""

    def __init__(self, item: Item) -> None:
        super().__init__(item)
        self.item = item

    def __str__(self) -> str:
        return f"{self.item.name} is {self.item.state}"


Record = TypeVar("Record", Item, Status)


def read(kind: type[Record], report: Mapping[str, Any]) -> Record:
    given = {f.name: report[f.name] for f in dataclasses.fields(kind) if f.name in report}
    lists: dict[str, Any] = {key: tuple(v) for key, v in given.items() if isinstance(v, list)}
    return kind(**given | lists)
