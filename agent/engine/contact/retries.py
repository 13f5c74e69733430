"""When to offer an item to a peer again: at pauses that double."""

import heapq
import math

_FIRST_S = 0.25
_LAST_S = 60.0
_FLOWING_S = 1.0


class Retries:
    """The times at which one contact is to offer items again.

    An item has at most one time due. Its pause doubles with each try, up to a minute, unless it is
    added `afresh`. It belongs to a `Sender`, so only the engine's thread may touch it.
    """

    def __init__(self) -> None:
        self._pauses_s: dict[bytes, float] = {}
        self._due: dict[bytes, tuple[float, bool]] = {}
        self._queue: list[tuple[float, bytes]] = []
        self._settled_at_s = -math.inf

    def __contains__(self, item_id: bytes) -> bool:
        return item_id in self._pauses_s

    def add(self, item_id: bytes, now_s: float, afresh: bool, awaits_receipt: bool) -> None:
        waited_s = 0.0 if afresh else self._pauses_s.get(item_id, 0.0)
        pause_s = self._pauses_s[item_id] = min(max(2 * waited_s, _FIRST_S), _LAST_S)
        self._due[item_id] = now_s + pause_s, awaits_receipt and pause_s < _LAST_S
        heapq.heappush(self._queue, (now_s + pause_s, item_id))

    def forget(self, item_id: bytes, now_s: float) -> None:
        self._due.pop(item_id, None)
        if self._pauses_s.pop(item_id, None):
            self._settled_at_s = now_s

    def take_due(self, now_s: float) -> list[bytes]:
        """Remove and return the items that are due to be offered again.

        An item that only awaits its receipt is put off while other receipts keep coming. The
        gateway is then only behind, and asking again would slow it.
        """
        found = []
        while (wait_s := self.wait_s(now_s)) is not None and wait_s <= 0:
            item_id = heapq.heappop(self._queue)[1]
            if self._due.pop(item_id)[1] and now_s - self._settled_at_s < _FLOWING_S:
                self.add(item_id, now_s, afresh=False, awaits_receipt=True)
            else:
                found.append(item_id)
        return found

    def wait_s(self, now_s: float) -> float | None:
        while self._queue:
            at_s, item_id = self._queue[0]
            if item_id in self._due and self._due[item_id][0] == at_s:
                return at_s - now_s
            heapq.heappop(self._queue)
        return None
