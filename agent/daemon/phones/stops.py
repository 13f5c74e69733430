"""What each phone has taken and handed in during its present stop at this node."""

import time
from collections import deque
from typing import NamedTuple

from agent.carrier.summary import VisitSummary
from agent.daemon.phones.pack_cache import KEPT_S, Pack
from agent.protocol.pieces import NO_PIECES, PieceSet
from agent.security.passes import Pass

_MOST_STOPS = 32
_MOST_PACKS = 100  # of each kind, in one stop


class HandedInPack(NamedTuple):
    """The outcome of one pack that a carrier handed in, and why its upload broke off, if it did."""

    file: str
    summary: VisitSummary
    cut: str | None


class Stop:
    """One phone's stop. Forgetting any of it only makes files go again.

    Two phones may share a pass, and neither may be told that it has what the other took.
    """

    def __init__(self, held: Pass) -> None:
        self.held = held
        self.packs: deque[Pack] = deque(maxlen=_MOST_PACKS)
        self.handed: deque[HandedInPack] = deque(maxlen=_MOST_PACKS)
        self.orders = 0  # `FilesLeft.orders`, as it was when the last pack was made
        self.is_packing = False
        self.has_just_handed_in = False
        self.active_at_s = time.monotonic()

    @property
    def is_over(self) -> bool:
        latest_s = max(self.active_at_s, *(pack.used_at_s for pack in self.packs), 0.0)
        return not self.is_packing and time.monotonic() - latest_s > KEPT_S

    def fetched_pieces(self) -> dict[bytes, PieceSet]:
        """Return what the phone has. Only a pack that was fetched whole counts."""
        fetched: dict[bytes, PieceSet] = {}
        for pack in self.packs:
            for item_id, pieces in pack.pieces.items() if pack.download.is_whole else ():
                fetched[item_id] = fetched.get(item_id, NO_PIECES) | pieces
        return fetched


class Stops:
    """The stops of the latest phones. Only the event loop may touch them."""

    def __init__(self) -> None:
        self._stops: dict[tuple[Pass, str], Stop] = {}  # the one that was used last comes last

    def of(self, held: Pass, phone: str) -> Stop:
        """`phone` is a browser's cookie. Scripts have none, and so share a stop for each pass."""
        stop = self._stops.pop((held, phone), None)
        self._stops[held, phone] = stop = Stop(held) if stop is None or stop.is_over else stop
        if len(self._stops) > _MOST_STOPS:
            del self._stops[next(iter(self._stops))]
        return stop
