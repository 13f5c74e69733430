"""The source for the newest lines of a followed log."""

from collections.abc import Callable

from agent.engine.local_items import LocalItems
from agent.sending.source import Chunk, Source
from agent.storage.index.sent import Origin
from agent.storage.item import Item
from agent.storage.store import Cursor


class LogPart(Source):
    """Some lines of a log. Its origin says where they lie there, and belong at the gateway."""

    def __init__(
        self,
        name: str,
        lines: bytes,
        origin: Origin,
        cursor_key: str,
        cursor: Callable[[bytes], Cursor | None] = lambda _: None,
    ) -> None:
        super().__init__(name, len(lines), int(origin.stamp.modified), origin)
        self._lines, self.cursor_key, self._cursor = lines, cursor_key, cursor

    def chunks(self) -> list[Chunk]:
        return [self._lines]

    def cursor(self, item_id: bytes) -> Cursor | None:
        return self._cursor(item_id)

    def record(self, local: LocalItems, item: Item) -> None:
        if self._lines:
            local.recording.note_file(self.name.encode(), len(self._lines))
