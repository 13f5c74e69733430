"""Noticing that a node's own items stand still, though a way is open to them."""

from agent.storage.store import Store

_PATIENCE_S = 10.0


class Standstill:
    """Adds up the time in which a way was open and nothing moved, over any number of contacts.

    It asks for no cause, which may be a stalled link, a full relay or a gateway that cannot pass
    the items on. Only the engine's thread may touch it.
    """

    def __init__(self, store: Store, name: str) -> None:
        self._store, self._name = store, name
        self._waited_s, self._sent_bytes = 0.0, 0
        self._waiting_at_s: float | None = None

    @property
    def has_lasted(self) -> bool:
        return self._waited_s >= _PATIENCE_S

    def end(self) -> None:
        self._waited_s, self._waiting_at_s = 0.0, None

    def observe(self, now_s: float, is_way_open: bool, sent_bytes: int) -> None:
        """Call this in every step. `sent_bytes` is all that peers have ever acknowledged."""
        if sent_bytes != self._sent_bytes:
            self._sent_bytes = sent_bytes
            self.end()
        if self._waiting_at_s is not None:
            self._waited_s += now_s - self._waiting_at_s
        self._waiting_at_s = now_s if is_way_open and self._has_items() else None

    def _has_items(self) -> bool:
        count = self._store.counts[self._name]
        return bool(count) and count > sum(i.at_source for i in self._store.unusual() if i.ended)
