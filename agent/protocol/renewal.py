"""When a source gives up waiting for a receipt, and hands its item out afresh."""

import contextlib
from collections import deque
from collections.abc import Iterable, Iterator

from agent.protocol.ledger import RoutedItem
from agent.protocol.pieces import NO_PIECES
from agent.routing.base import NodeView

_ROUND_TRIPS = 16  # how many round trips are remembered
_LEAST_PATIENCE_S = 10.0
_MOST_PATIENCE_S = 30 * 86400.0  # the back-off grows no further than this


class RoundTrips:
    """How long this node's items have taken, from their first relay to their receipt."""

    def __init__(self, samples_s: Iterable[float] = ()) -> None:
        self.samples_s = deque(samples_s, _ROUND_TRIPS)
        self._sorted_s = sorted(self.samples_s)

    def note_receipt(self, item: RoutedItem, now: float) -> None:
        if item.routing.first_out_at is not None:
            self.samples_s.append(now - item.routing.first_out_at)
            self._sorted_s = sorted(self.samples_s)

    def usual_s(self, me: NodeView, item: RoutedItem) -> float:
        """Return the upper quartile of the round trips.

        Until a receipt has come, it is estimated from the route, or from the user's deadline.
        """
        if self.samples_s:
            return self._sorted_s[len(self.samples_s) * 3 // 4]
        return min(2 * me.distance_s, item.terms.lifetime_s)


def is_overdue(item: RoutedItem, me: NodeView, trips: RoundTrips, now: float) -> bool:
    """Say whether the source has waited too long for the item's receipt.

    It waits two round trips. That doubles with each attempt, and once more if no gateway has been
    heard of. At a gateway nothing is overdue: a source sends whatever that one asks for.
    """
    if item.ended or me.at_gateway:
        return False
    waited_s = now - item.active_at
    heard = me.news_age_s is not None and me.news_age_s < waited_s
    usual_s = max(2 * trips.usual_s(me, item), _LEAST_PATIENCE_S)
    patience_s = min(usual_s * 2 ** min(item.routing.renewals + (not heard), 32), _MOST_PATIENCE_S)
    patience_s = max(patience_s, usual_s)
    if not item.lacking_bytes:
        # All of it is said to be at a gateway, which may be an edge that is lost. Later news from a
        # gateway should bring the receipt: so wait only as long as the item took to get this far,
        # which doubles each time round. With no such news, keep half of the time that was left.
        if heard:
            patience_s = max(item.active_at - item.sent_at, _LEAST_PATIENCE_S)
            patience_s = min(patience_s, _MOST_PATIENCE_S)
        if item.deadline > now:
            half_s = (item.deadline - item.active_at) / 2
            patience_s = min(patience_s, half_s) if heard else half_s
    return waited_s > patience_s


@contextlib.contextmanager
def keeping_progress(item: RoutedItem, policy_copies: bool) -> Iterator[None]:
    """Put this around the new attempt that an overdue receipt calls for.

    News that a part has arrived still holds, or a file that takes many trips would begin again and
    again. If that news is false, all is said to have arrived in the end, and then none is kept.
    The pieces that have not yet been out still go first: on carriers, and under a policy that
    copies. So a wait that is too short, as one learned on the bench is, repeats nothing early.
    """
    pieces, routing, is_partly_there = item.pieces, item.routing, item.lacking_bytes > 0
    before = pieces.arrived, routing.oldest_valid_attempt or item.attempt
    handed = pieces.handed if policy_copies and pieces.not_passed_on else NO_PIECES
    packed = pieces.packed, pieces.packed_rounds
    routing.renewals += 1
    yield
    pieces.handed = handed
    pieces.packed, pieces.packed_rounds = packed
    if is_partly_there:
        pieces.arrived, routing.oldest_valid_attempt = before
