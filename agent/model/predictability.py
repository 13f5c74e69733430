"""PRoPHET's delivery predictability (RFC 6693), for a network with one destination."""

from dataclasses import dataclass, field
from typing import NamedTuple

# The RFC's recommended values.
_FIRST_ENCOUNTER = 0.5
_FORGOTTEN_BELOW = 0.1
_ENCOUNTER = 0.7
_TRANSITIVITY = 0.9
_CEILING = 0.99

# The RFC leaves the time scales to the deployment. These suit deadlines of hours to days.
_HALF_LIFE_S = 7 * 86400.0
_TYPICAL_GAP_S = 3600.0


class Belief(NamedTuple):
    value: float
    at: float


@dataclass
class Predictability:
    """One node's predictability for each node that it knows of. Each value fades with time."""

    beliefs: dict[str, Belief] = field(default_factory=dict)

    def of(self, name: str, now: float) -> float:
        value, at = self.beliefs.get(name, (0.0, now))
        return float(value * 0.5 ** (max(now - at, 0) / _HALF_LIFE_S))

    def met(self, name: str, now: float, apart_s: float) -> None:
        value = self.of(name, now)
        if value < _FORGOTTEN_BELOW:
            value = _FIRST_ENCOUNTER
        else:
            value += (_CEILING - value) * _ENCOUNTER * min(max(apart_s, 0) / _TYPICAL_GAP_S, 1)
        self.beliefs[name] = Belief(value, now)

    def heard(self, peer: str, destination: str, theirs: float, now: float) -> None:
        through_peer = self.of(peer, now) * theirs * _TRANSITIVITY
        if through_peer > self.of(destination, now):
            self.beliefs[destination] = Belief(through_peer, now)
