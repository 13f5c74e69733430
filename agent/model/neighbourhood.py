"""What one node has learned about its peers, by meeting them and from their summaries."""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

from agent.model.history import PairHistory
from agent.model.hop import Hop, median_bytes
from agent.model.predictability import Predictability
from agent.model.reach import AT_GATEWAY, Reach, combine
from agent.model.summary import (
    MAX_NEIGHBOURS,
    NO_RECORD,
    OPEN,
    Neighbour,
    Onward,
    Record,
    Summary,
    Uplink,
)

GATEWAYS = "*"  # all gateways together, which the routing sees as one node; no node has this name
MAX_PEERS = 1024
_NO_UPLINK = Uplink(0, None)
_OLDEST_NEWS_S = 1e12
_PASSING = 0.5  # a peer at under this share of a node's own distance is a passing way


@dataclass
class PeerRecord:
    """What a node knows of one peer: their contacts, and what it last heard of the peer's ways."""

    history: PairHistory
    is_gateway: bool = False
    uplink: Uplink | None = None
    news_at: float | None = None  # when the latest news that this peer brought had left a gateway
    reach: Reach | None = None
    told_at: float = 0.0  # when the peer told its reach
    onward: Onward = OPEN


class Neighbourhood:
    """One node's statistics of its peers, from which it works out its ways to a gateway.

    A contact with a gateway counts twice: under that gateway's name, and under GATEWAYS. At
    MAX_PEERS, the absent peer heard longest ago is forgotten. Times are on the node's own clock,
    which starts at 0 when the node first runs. In the daemon, only the engine's thread may touch
    it.
    """

    def __init__(
        self,
        assumed_bytes_per_s: float,
        peers: Mapping[str, PeerRecord] | None = None,
        predictability: Predictability | None = None,
    ) -> None:
        self.peers = dict(peers or {})
        self.predictability = predictability or Predictability()
        # Peers whose changes are not yet stored; whoever stores them clears it.
        self.changed: set[str] = set()
        self._assumed_bytes_per_s = assumed_bytes_per_s
        self._open: Counter[str] = Counter()
        self.usual_bytes_per_s = self._median_throughput()
        self._version = 0
        self._distance_s = math.inf
        heard = (peer.news_at for peer in self.peers.values() if peer.news_at is not None)
        self._news_at = max(heard, default=-math.inf)
        self._merits: dict[str, tuple[bool, float]] = {}
        for name in self.peers:
            self._note_change(name)
        self.changed.clear()

    @property
    def at_gateway(self) -> bool:
        return self.in_contact(GATEWAYS)

    @property
    def news_at(self) -> float:
        """When the latest news to reach this node had left a gateway."""
        met_at = self.peers[GATEWAYS].history.heard_at if GATEWAYS in self.peers else -math.inf
        return max(self._news_at, met_at)

    def in_contact(self, name: str) -> bool:
        return self._open.get(name, 0) > 0

    def begin(self, name: str, is_gateway: bool, now: float) -> None:
        for key in (name, GATEWAYS) if is_gateway else (name,):
            if key not in self.peers:
                self._make_room()
                self.peers[key] = PeerRecord(PairHistory(heard_at=0.0), is_gateway)
            if not self.in_contact(key):
                history = self.peers[key].history
                self.predictability.met(key, now, now - history.heard_at)
                history.begin(now)
            self._open[key] += 1
            self._note_change(key)

    def extend(self, name: str, heard_at: float) -> None:
        for key in self._keys(name):
            self.peers[key].history.extend(heard_at)
            self.changed.add(key)

    def end(self, name: str, heard_at: float) -> None:
        self.extend(name, heard_at)
        self._open -= Counter(self._keys(name))

    def lengthen(self, name: str, extra_s: float) -> None:
        for key in self._keys(name):
            self.peers[key].history.lengthen(extra_s)

    def measure(self, name: str, moved_bytes: float, moving_s: float) -> None:
        for key in self._keys(name):
            self.peers[key].history.measure(moved_bytes, moving_s)
            self.changed.add(key)
        self.usual_bytes_per_s = self._median_throughput()

    def learn(self, name: str, summary: Summary, now: float) -> None:
        hearsay = [(other, uplink) for other, _, uplink in summary.neighbours]
        self._learn(name, summary.uplink, hearsay, summary.predictability, now)
        self._hear(name, summary.news_age_s, summary.known_reach(), now)
        self.peers[name].onward = summary.onward

    def learn_from(self, name: str, peer: "Neighbourhood", now: float, paths: bool = True) -> None:
        """Learn what `learn` would from the peer's summary, without the cost of building one."""
        others = peer._best() if paths else ()
        hearsay = [(other, peer.peers[other].uplink or _NO_UPLINK) for other in others]
        self._learn(name, peer._uplink(now), hearsay, peer.predictability.of(GATEWAYS, now), now)
        self._hear(name, peer._news_age_s(now), peer.reach(now), now)

    def forget(self, name: str) -> None:
        """Drop all that is known of a peer. The peer must not be in contact."""
        if self.peers.pop(name, None):
            self._merits.pop(name, None)
            self.predictability.beliefs.pop(name, None)
            self.changed.add(name)

    def hop(self, name: str, now: float) -> Hop | None:
        return self._hop(name, now) if name in self.peers else None

    def reach(self, now: float) -> Reach | None:
        peers = [(p.reach, now - p.told_at, name) for name, p in self.peers.items() if p.reach]
        if GATEWAYS in self.peers:
            peers.append((AT_GATEWAY, self._uplink_record(now).silence_s, GATEWAYS))
        reach = combine(peers, lambda name: self._hop(name, now))
        self._distance_s = reach.distance_s if reach else math.inf
        return reach

    def is_held_up(self, priority: float, is_handed_in: bool) -> bool:
        """Whether the gateways in contact all say that they do not pass this priority on.

        With none in contact, the one that was met last counts for an item that was handed in.
        """
        gateways = [
            peer
            for name in self._open
            if (peer := self.peers[name]).is_gateway and name != GATEWAYS
        ]
        if is_handed_in and not gateways:
            met = [
                peer for name, peer in self.peers.items() if peer.is_gateway and name != GATEWAYS
            ]
            gateways = sorted(met, key=lambda peer: peer.history.heard_at)[-1:]
        return bool(gateways) and not any(peer.onward.passes(priority) for peer in gateways)

    def nearest(self, now: float) -> tuple[str, Reach] | None:
        """The name and reach of the peer nearest to a gateway, among those in contact now."""
        peers = ((name, self.peers[name]) for name in self._open)
        present = ((name, p.reach.later(now - p.told_at)) for name, p in peers if p.reach)
        return min(present, key=lambda each: each[1].distance_s, default=None)

    def is_passing(self, now: float) -> bool:
        """Whether `passing` finds a way now.

        This is asked often, so it first tries to settle it by the distance last worked out.
        """
        nearest = self.nearest(now)
        if nearest is None or nearest[1].distance_s > (1 + _PASSING) / 2 * self._distance_s:
            return False
        return self.passing(self.reach(now), now) is not None

    def passing(self, own: Reach | None, now: float) -> Reach | None:
        """The reach through a peer in contact that is far nearer to a gateway, if there is one.

        It rests on that peer's own reach, never on a way that passes that peer. So two nodes cannot
        echo a way back and forth.
        """
        if not (own and (nearest := self.nearest(now))):
            return None
        name, theirs = nearest
        if theirs.distance_s >= _PASSING * own.distance_s:
            return None
        volume_bytes = min(median_bytes(self._hop(name, now)), theirs.volume_bytes)
        return theirs._replace(delay_s=theirs.delay_s + 1, volume_bytes=volume_bytes)

    def summary(self, now: float, paths: bool = True) -> Summary:
        """What this node tells a peer of its statistics.

        Without `paths`, it names only the peers that are in contact, which is quicker.
        """
        names = self._best() if paths else [name for name in self._open if name in self._merits]
        uplinks = ((name, self.peers[name].uplink or _NO_UPLINK) for name in names)
        neighbours = tuple(Neighbour(name, self._hop(name, now), up) for name, up in uplinks)
        reach = self.reach(now)
        contacts = sum(p.history.contacts for name, p in self.peers.items() if name != GATEWAYS)
        return Summary(
            self._uplink(now),
            neighbours,
            self.predictability.of(GATEWAYS, now),
            contacts,
            self._news_age_s(now),
            self._uplink_record(now),
            len(self._merits),
            reach,
            self.passing(reach, now),
            contacts_per_day=contacts / max(now / 86400, 1),
        )

    def _uplink_record(self, now: float) -> Record:
        if GATEWAYS not in self.peers:
            return NO_RECORD
        history = self.peers[GATEWAYS].history
        silence_s = 0.0 if self.at_gateway else max(now - history.heard_at, 0.0)
        return Record(history.recent_contacts, silence_s)

    def _hear(self, name: str, age_s: float | None, reach: Reach | None, now: float) -> None:
        if not (peer := self.peers[name]).is_gateway:
            peer.reach, peer.told_at = reach, now
        if age_s is not None:
            self.peers[name].news_at = now - age_s
            self._news_at = max(self._news_at, now - age_s)

    def _news_age_s(self, now: float) -> float | None:
        """The age of the latest news from a gateway, or None if there has been none.

        Receipts travel as fast as this news, so it says how long one may be overdue.
        """
        age_s = 0.0 if self.at_gateway else max(now - self.news_at, 0.0)
        return age_s if age_s <= _OLDEST_NEWS_S else None

    def _learn(
        self,
        name: str,
        own: Uplink,
        hearsay: list[tuple[str, Uplink]],
        predictability: float,
        now: float,
    ) -> None:
        """Take in a peer's own uplink and its hearsay. Of two versions, the higher wins.

        A node's own word always wins, so a false version from a third party does not last.
        """
        self.predictability.heard(name, GATEWAYS, predictability, now)
        self.peers[name].uplink = own
        self._note_change(name)
        for other, uplink in hearsay:
            known = self.peers.get(other)
            if known is None or known.is_gateway or other == name:
                continue
            if known.uplink is None or uplink.version > known.uplink.version:
                known.uplink = uplink
                self._note_change(other)

    def _best(self) -> list[str]:
        """The neighbours to report. In a crowd: those whose paths are most often available."""
        if len(self._merits) <= MAX_NEIGHBOURS:
            return list(self._merits)
        return sorted(self._merits, key=self._merits.__getitem__, reverse=True)[:MAX_NEIGHBOURS]

    def _note_change(self, name: str) -> None:
        """Mark the peer as changed, and work out its merit for `_best` again.

        Merit follows the product of a path's two rates, which orders rare paths as Q does.
        """
        self.changed.add(name)
        peer = self.peers[name]
        if not peer.is_gateway:
            onward = peer.uplink and peer.uplink.hop
            merit = peer.history.standing + (math.log(onward.rate_per_s) if onward else 0)
            self._merits[name] = onward is not None, merit

    def _uplink(self, now: float) -> Uplink:
        # Versions follow the clock, so they go on rising after a restart.
        self._version = max(self._version + 1, int(now * 1000))
        return Uplink(self._version, self.hop(GATEWAYS, now))

    def _hop(self, name: str, now: float) -> Hop:
        return self.peers[name].history.hop(now, self.in_contact(name), self.usual_bytes_per_s)

    def _median_throughput(self) -> float:
        """The prior for a pair that has moved nothing yet: the median of those that have."""
        rates = (peer.history.throughput_bytes_per_s for peer in self.peers.values())
        measured = sorted(rate for rate in rates if rate)
        return measured[len(measured) // 2] if measured else self._assumed_bytes_per_s

    def _keys(self, name: str) -> tuple[str, ...]:
        return (name, GATEWAYS) if self.peers[name].is_gateway else (name,)

    def _make_room(self) -> None:
        if len(self.peers) >= MAX_PEERS:
            absent = [key for key in self.peers if key != GATEWAYS and not self.in_contact(key)]
            stalest = min(absent, key=lambda key: self.peers[key].history.heard_at)
            self.forget(stalest)
