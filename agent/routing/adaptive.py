"""Policy `adaptive`: hand over coded symbols for as long as each gains more than its price.

docs/adaptive.md explains each term, and gives what it is worth on real traces.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from agent.model.outlook import Odds
from agent.model.summary import DIRECT
from agent.model.table import ProbabilityTable, stack
from agent.routing import forecast
from agent.routing.assignment import Estimator
from agent.routing.base import (
    MAX_SPLITS,
    UNLIMITED,
    Decision,
    ItemView,
    NodeView,
    Policy,
    Rank,
    Reason,
    Why,
    by_deadline,
)
from agent.routing.individual import Individual
from agent.routing.terms import DEFAULT_REDUNDANCY, Terms

_PATH_LUCK = 0.003
_NEWCOMER_LUCK = 0.3
_NEWCOMER_CONTACTS = 5  # after these, half of a newcomer's luck is left
_USUAL = 0.3  # of staleness and of room: where neither changes the price
_OVERDUE = 4  # usual gaps without meeting a gateway: the routine has changed
_GOOD_SHARE = 0.5  # of the rate of the source's best path
_EXPECTED = 3  # chances on that path, before the deadline
_ROOMY = 5  # times the item


@dataclass(frozen=True)
class Tuning:
    """Prices are gains in the chance of delivery, for one more item's worth of bytes."""

    source_price: float = 0.007
    relay_price: float = 0.125
    sure: float = 0.97  # direct delivery that is this likely needs no help
    patience: float = 3.3  # the source's price falls by e to this power over the item's life
    handed_weight: float = 1.6
    kept_weight: float = 0.63  # a relay keeps its copy, so its own chance is not all given up
    split_discount: float = 0.22
    progress_power: float = 2.5
    staleness_weight: float = 1.3
    room_weight: float = 1.0
    own_power: float = 0.14
    time_power: float = 0.5


class Adaptive(Policy):
    name = "adaptive"
    codes = True

    def __init__(self, estimate: Estimator | None = None, tuning: Tuning | None = None) -> None:
        self._estimate = estimate or ProbabilityTable().probabilities
        self._tuning = tuning or Tuning()

    def decide(
        self, me: NodeView, peer: NodeView, item_views: Sequence[ItemView]
    ) -> list[Decision]:
        live = [item for item in by_deadline(peer, item_views) if item.lacking_bytes]
        if not live:
            return []
        times_s = [item.remaining_s for item in live]
        theirs = _odds(peer, times_s)
        decisions = []
        for item, my_odds, their_odds in zip(live, _odds(me, times_s), theirs, strict=True):
            if item.source == me.name:
                decisions.append(self._from_source(me, peer, item, their_odds))
            else:
                decisions.append(self._from_relay(me, peer, item, my_odds, their_odds))
        return decisions

    def rank(self, due_s: float, lacking_bytes: int, terms: Terms) -> Rank:
        """Gain per byte: an item counts once whatever its size, and less if it can wait.

        By lifetime, since going by the time left would favour the items that are about to fail.
        """
        can_wait = math.pow(terms.lifetime_s, self._tuning.time_power)
        return lacking_bytes * can_wait / terms.priority, due_s

    def worth(self, me: NodeView, item_views: Sequence[ItemView]) -> list[float]:
        curves = _odds(me, [max(item.remaining_s, 0.0) for item in item_views])
        return [
            item.terms.priority * odds.beyond(item.mine.held_bytes / 2) / max(item.lacking_bytes, 1)
            for item, odds in zip(item_views, curves, strict=True)
        ]

    def forecast(self, me: NodeView, item_views: Sequence[ItemView]) -> list[float | None]:
        return forecast.chances(me, item_views)

    def _from_source(self, me: NodeView, peer: NodeView, item: ItemView, theirs: Odds) -> Decision:
        tuning, held_bytes = self._tuning, item.theirs.held_bytes
        if not item.terms.redundancy:
            return _nothing(item, Why(Reason.BUDGET))
        if (direct := self._direct_chance(me, item)) >= tuning.sure:
            return _nothing(item, Why(Reason.SURE, direct))
        if peer.at_gateway and not me.at_gateway:
            return _straight_through(item)
        reserve = item.terms.redundancy >= 2 and _better_may_come(me, peer, item)
        budget_bytes = item.budget_bytes - reserve * item.size_bytes
        if budget_bytes <= 0:
            return _nothing(item, Why(Reason.BUDGET))
        if not _room_bytes(item):
            return _nothing(item, Why())

        # A symbol matters only if the source fails alone, and so do the symbols already out.
        alone = me.outlook.direct(item.remaining_s).odds().beyond(item.lacking_bytes)
        expected = sum(
            handover.size_bytes * handover.why.chance
            for handover in item.handovers
            if handover.why.reason == Reason.GAIN
        )
        needed = math.sqrt(1.0001 - alone) * math.exp(
            -tuning.handed_weight * expected / item.size_bytes
        )
        # A receipt may yet come, so early on it pays to wait.
        waiting = math.exp(
            tuning.patience * (min(item.remaining_s / item.terms.lifetime_s, 1) - 0.5)
        )
        price = tuning.source_price * waiting * self._climate(me, peer, item, theirs) ** 3.5
        price *= min(_thrift(item), 1)
        if me.outlook.best_route == (peer.name,) and sum(item.given.values()) < item.size_bytes:
            price = 0.0  # the first copy cannot do better
        weight = max(item.terms.priority * needed, 1e-12)
        size_bytes = theirs.bytes_above(price / weight) - held_bytes
        size_bytes = int(max(min(size_bytes, _room_bytes(item), budget_bytes), 0))
        chance = theirs.mean(held_bytes, held_bytes + size_bytes)
        why = Why(Reason.GAIN if size_bytes else Reason.PRICE, chance, weight * chance, price)
        return Decision(item.item_id, size_bytes, item.mine.plan, (), UNLIMITED, why, reserve)

    def _from_relay(
        self, me: NodeView, peer: NodeView, item: ItemView, mine: Odds, theirs: Odds
    ) -> Decision:
        if me.at_gateway:
            return _nothing(item, Why())
        if peer.at_gateway:
            return _straight_through(item)
        if not _room_bytes(item):
            return _nothing(item, Why())
        tuning, held_bytes = self._tuning, item.theirs.held_bytes
        own = tuning.kept_weight * mine.beyond(item.mine.held_bytes / 2)
        # The nearer the item is to whole, the likelier that these symbols decide its fate.
        progress = (item.size_bytes / item.lacking_bytes) ** tuning.progress_power
        weight = item.terms.priority * progress
        # A well-placed relay will meet better peers than a stranded one can hope for.
        choosiness = (mine.beyond(0) + 0.01) ** tuning.own_power
        price = (
            tuning.relay_price * _thrift(item) * choosiness * self._climate(me, peer, item, theirs)
        )

        size_bytes, max_splits, discounted = 0, 0, weight
        for splits in range(1, MAX_SPLITS + 1):
            wanted = theirs.bytes_above(own + price / discounted) - held_bytes - size_bytes
            if wanted < 1:
                break
            # Pieces that were moved here under another policy have had no split.
            available = item.split_bytes[splits] + (item.split_bytes[0] if splits == 1 else 0)
            size_bytes, max_splits = size_bytes + int(min(wanted, available)), splits + 1
            discounted *= tuning.split_discount
        size_bytes = min(size_bytes, _room_bytes(item))
        chance = theirs.mean(held_bytes, held_bytes + size_bytes)
        gain = weight * max(chance - own, 0)
        why = Why(Reason.GAIN if size_bytes else Reason.PRICE, chance, gain, price)
        return Decision(item.item_id, size_bytes, item.mine.plan, (), max_splits, why)

    def _climate(self, me: NodeView, peer: NodeView, item: ItemView, theirs: Odds) -> float:
        """Raises the price when news of the gateway is old, and lowers it where contacts are roomy.

        With old news the item may have arrived already, or the gateway may be away.
        """
        ages_s = [view.news_age_s for view in (me, peer) if view.news_age_s is not None]
        staleness = min(ages_s) / (min(ages_s) + item.remaining_s * 0.8) if ages_s else _USUAL
        room = theirs.median_bytes / (theirs.median_bytes + _ROOMY * item.size_bytes)
        tuning = self._tuning
        return math.exp(
            tuning.staleness_weight * (staleness - _USUAL) - tuning.room_weight * (room - _USUAL)
        )

    def _direct_chance(self, me: NodeView, item: ItemView) -> float:
        """The paper's estimate, where it could be high and the statistics can be believed."""
        if DIRECT not in me.paths:
            return 0.0
        (uplink,) = me.paths[DIRECT]
        if me.at_gateway and item.lacking_bytes < uplink.beta_bytes:
            return 1.0
        expected, (seen, silence_s) = uplink.rate_per_s * item.remaining_s, me.uplink_record
        if expected < 2 or not seen or uplink.rate_per_s * silence_s > _OVERDUE:
            return 0.0
        # A rate learned from few contacts may be far too high.
        none_at_all = math.pow(1 + expected / seen, -seen)
        sizes, times = np.array([[item.lacking_bytes], [item.remaining_s]], float)
        return min(float(self._estimate(stack([(uplink,)]), sizes, times)[0]), 1 - none_at_all)


def _odds(view: NodeView, times_s: Sequence[float]) -> list[Odds]:
    """On a fleet's first day nobody has a path, so a node with few contacts gets some credit."""
    luck = _NEWCOMER_LUCK / (1 + (view.contacts / _NEWCOMER_CONTACTS) ** 2)
    luck += _PATH_LUCK if view.paths else 0
    if view.policy == Individual.name:
        return [view.outlook.direct(time_s).odds(luck) for time_s in times_s]
    return [curve.odds(luck) for curve in view.outlook.curves(times_s)]


def _better_may_come(me: NodeView, peer: NodeView, item: ItemView) -> bool:
    """If so, the last of the source's copies waits, or idle neighbours could take them all."""
    best_per_s = me.outlook.best_rate_per_s
    slower = peer.outlook.best_rate_per_s < _GOOD_SHARE * best_per_s
    return not peer.paths or (slower and best_per_s * item.remaining_s > _EXPECTED)


def _thrift(item: ItemView) -> float:
    """Relays cannot count each other's copies, so the budget reaches them through the price."""
    return (DEFAULT_REDUNDANCY / max(item.terms.redundancy, 0.01)) ** 2


def _room_bytes(item: ItemView) -> int:
    """No peer needs more than completes the item."""
    return max(item.lacking_bytes - item.theirs.held_bytes, 0)


def _nothing(item: ItemView, why: Why) -> Decision:
    return Decision(item.item_id, 0, item.mine.plan, why=why)


def _straight_through(item: ItemView) -> Decision:
    why = Why(Reason.THROUGH, 1.0)
    return Decision(item.item_id, item.lacking_bytes, item.mine.plan, (), UNLIMITED, why)
