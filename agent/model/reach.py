"""How soon, and how much at a time, a node gets to a gateway: a distance vector, of any depth."""

import math
from collections.abc import Callable, Iterable
from typing import Annotated, NamedTuple

from agent.base.schema import Limit
from agent.model.hop import Hop, median_bytes

_MOST = 1e21
_FRESH_S = 7200.0  # word of a route takes this long to get about, even over links that stay up
_STALE_WEIGHT = 0.25

Amount = Annotated[float, Limit(0, _MOST)]


class Reach(NamedTuple):
    """A node's way to a gateway, of any length: how soon, how much, and how fresh that is."""

    # The expected delay, if each holder hands on to the first nearer peer that it meets.
    delay_s: Amount
    volume_bytes: Amount  # what the narrowest contact on the way carries
    age_s: Amount  # the time since the contacts with a gateway that this rests on
    rate_per_s: Amount  # how often the node meets a nearer peer
    main_share: Annotated[float, Limit(0, 1)] = 1.0  # the most frequent peer's share of that rate

    @property
    def distance_s(self) -> float:
        """What routes are compared by. Only a gateway can lower an age, and an echo cannot.

        So a route that has broken falls behind any that works, whatever loops it goes round.
        """
        return _distance_s(self.delay_s, self.age_s)

    def later(self, elapsed_s: float) -> "Reach":
        return Reach(self[0], self[1], min(self[2] + max(elapsed_s, 0.0), _MOST), *self[3:])


AT_GATEWAY = Reach(0.0, _MOST, 0.0, 0.0)


def wait_s(hop: Hop) -> float:
    """The expected wait for a pair's next contact, from a random moment.

    It allows for the two being together at that moment already.
    """
    apart_s = 1 / hop.rate_per_s
    return apart_s * apart_s / (apart_s + median_bytes(hop) / hop.throughput_bytes_per_s) + 1


def combine(
    peers: Iterable[tuple[Reach, float, str]], hop_to: Callable[[str], Hop]
) -> Reach | None:
    """A node's reach from its peers', each with the time since it was told, and the peer's name.

    They are taken in, nearest first, for as long as they are nearer than the result.
    """
    distance_s, rate, most = math.inf, 0.0, 0.0
    delays, volumes, ages = 1.0, 0.0, 0.0
    ranked = [(_distance_s(r[0], r[2] + since_s), name, r, since_s) for r, since_s, name in peers]
    for their_distance_s, name, theirs, since_s in sorted(ranked):
        if their_distance_s >= distance_s:
            break
        weight = 1 / wait_s(hop := hop_to(name))
        rate, most = rate + weight, max(most, weight)
        delays += weight * theirs.delay_s
        volumes += weight * min(median_bytes(hop), theirs.volume_bytes)
        ages += weight * max(theirs.age_s + since_s, 0.0)
        distance_s = _distance_s(delays / rate, ages / rate)
    if not rate:
        return None
    delay_s, volume_bytes, age_s = (min(each / rate, _MOST) for each in (delays, volumes, ages))
    return Reach(delay_s, volume_bytes, age_s, rate, most / rate)


def _distance_s(delay_s: float, age_s: float) -> float:
    return delay_s + _STALE_WEIGHT * (age_s - _FRESH_S) if age_s > _FRESH_S else delay_s
