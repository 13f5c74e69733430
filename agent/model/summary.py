"""The two-hop statistics that nodes swap at an encounter (paper, section VI)."""

from dataclasses import dataclass
from typing import Annotated, NamedTuple

from agent.base.schema import Limit, NodeName
from agent.model.hop import Hop, Path, median_bytes
from agent.model.reach import AT_GATEWAY, Reach, combine, wait_s

MAX_NEIGHBOURS = 64
# The delay assumed for a way of three hops or more, which two-hop statistics do not show.
_UNSEEN_S = 3600.0

Route = tuple[str, ...]  # the relays between a node and the gateway; empty for the direct path
DIRECT: Route = ()


class Uplink(NamedTuple):
    """A node's hop to the gateway, if it has one. Only that node raises the version."""

    version: Annotated[int, Limit(0, 2**62)]
    hop: Hop | None


class Neighbour(NamedTuple):
    name: NodeName
    hop: Hop
    uplink: Uplink


class Record(NamedTuple):
    """The evidence behind a node's hop to the gateway."""

    contacts: Annotated[float, Limit(0, 1e12)]  # faded with age
    silence_s: Annotated[float, Limit(0, 1e12)]  # the time since the last contact


NO_RECORD = Record(0.0, 0.0)


class Onward(NamedTuple):
    """What an edge says of its way on to the collector."""

    is_cut_off: bool = False
    holds_below: Annotated[float, Limit(0, 1e6)] = 0.0  # at its limit, lower priorities wait

    def passes(self, priority: float) -> bool:
        return not self.is_cut_off and priority >= self.holds_below


OPEN = Onward()


@dataclass(frozen=True)
class Summary:
    """One node's view: its own hop to the gateway, and those of its neighbours."""

    uplink: Uplink
    neighbours: Annotated[tuple[Neighbour, ...], Limit(0, MAX_NEIGHBOURS)] = ()
    # Its predictability of reaching the gateway, as in PRoPHET.
    predictability: Annotated[float, Limit(0, 1)] = 0.0
    contacts: Annotated[int, Limit(0, 2**62)] = (
        0  # its contacts with all peers, which say how far the rest can be trusted
    )
    # The age of its latest news from a gateway.
    news_age_s: Annotated[float, Limit(0, 1e12)] | None = None
    uplink_record: Record = NO_RECORD
    acquaintances: Annotated[int, Limit(0, 2**62)] = 0  # how many peers it has ever met
    reach: Reach | None = None
    passing: Reach | None = None  # a far better reach, through a peer that is in contact just now
    onward: Onward = OPEN
    contacts_per_day: Annotated[float, Limit(0, 1e19)] = 0.0  # with all peers, since it first ran

    def known_reach(self) -> Reach | None:
        """The node's reach, or an estimate for an older version that tells none.

        The estimate comes from its paths, or failing those from the age of its news.
        """
        if self.reach or self.news_age_s is None:
            return self.reach
        age_s, hops = self.news_age_s, {name: hop for name, hop, _ in self.neighbours}
        peers = [(_direct(up.hop), age_s, name) for name, _, up in self.neighbours if up.hop]
        if self.uplink.hop:
            hops[""] = self.uplink.hop
            peers.append((AT_GATEWAY, self.uplink_record.silence_s, ""))
        far = Reach(age_s + _UNSEEN_S, max(map(median_bytes, hops.values()), default=0), age_s, 0)
        return combine(peers, hops.__getitem__) or far

    def paths(self) -> dict[Route, Path]:
        """Every path of at most two hops from this node to the gateway."""
        paths: dict[Route, Path] = {DIRECT: (self.uplink.hop,)} if self.uplink.hop else {}
        for name, hop, uplink in self.neighbours:
            if uplink.hop:
                paths[name,] = (hop, uplink.hop)
        return paths


def _direct(hop: Hop) -> Reach:
    return Reach(wait_s(hop), median_bytes(hop), 0.0, hop.rate_per_s)
