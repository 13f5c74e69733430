"""The source for bytes that a program hands to the daemon, as `packmule send` does."""

from collections.abc import Iterable

from agent.sending.source import Chunk, Source
from agent.storage import names


class Streamed(Source):
    """Bytes that can be read only once, so that their item always needs room for a copy."""

    def __init__(
        self, name: str, size_bytes: int | None, modified_ns: int | None, chunks: Iterable[Chunk]
    ) -> None:
        name = "".join(names.escape(c) if "\ud800" <= c <= "\udfff" else c for c in name)
        super().__init__(name, size_bytes, modified_ns)
        self._chunks = chunks

    def chunks(self) -> Iterable[Chunk]:
        return self._chunks
