"""Policy `adaptive`: one copy leads towards a gateway, and others go while they gain enough.

docs/adaptive.md explains each term.
"""

import math
from collections.abc import Sequence

import numpy as np

from agent.model.hop import median_bytes
from agent.model.outlook import Odds, Outlook
from agent.model.reach import wait_s
from agent.model.summary import DIRECT
from agent.model.table import ProbabilityTable, stack
from agent.routing import forecast
from agent.routing.assignment import Estimator
from agent.routing.base import (
    UNLIMITED,
    Decision,
    Grant,
    ItemView,
    NodeView,
    Policy,
    Reason,
    Why,
    by_deadline,
)
from agent.routing.individual import Individual
from agent.routing.tuning import Tuning

_SURE = 0.97  # direct delivery that is this likely needs no help
_OVERDUE = 4  # usual gaps without meeting a gateway: the routine has changed
_MAIN = 0.25  # of a node's ways out: a peer with this share is a main one
_ROOMY = 5  # times the item
_SLIM = 0.01  # a chance that is as good as none
_TOKEN_SCALE = 10  # the prices hold the mean to the budget; one item may have this much more
_PRICED_AT = 3.0  # the redundancy for which the relays' price is given


class Adaptive(Policy):
    name = "adaptive"
    needs_paths = False
    codes = True
    by_size = True

    def __init__(self, estimate: Estimator | None = None, tuning: Tuning | None = None) -> None:
        self._estimate = estimate or ProbabilityTable().probabilities
        self._tuning = tuning or Tuning()

    def decide(
        self, me: NodeView, peer: NodeView, item_views: Sequence[ItemView]
    ) -> list[Decision]:
        meeting = _Meeting(self._tuning, me, peer)
        decisions = []
        for item in by_deadline(peer, item_views):
            own = item.source == me.name
            if not item.lacking_bytes or (me.at_gateway and not own):
                decisions.append(_nothing(item, Why()))
            elif own and (direct := self._direct_chance(me, item)) >= _SURE:
                decisions.append(_nothing(item, Why(Reason.SURE, direct)))
            elif peer.at_gateway and not me.at_gateway:
                decisions.append(_outright(item, item.lacking_bytes, Why(Reason.THROUGH, 1.0)))
            else:
                decisions.append(meeting.decide(item, own))
        return decisions

    def share_at_gateway(self, held_bytes: int, lacking_bytes: int) -> float:
        """What completes an item counts for sure, and a part only if the rest follows."""
        return min(max(held_bytes, 1) / max(lacking_bytes, 1), 1) ** 2

    def forecast(self, me: NodeView, item: ItemView, ahead_bytes: int) -> float | None:
        return forecast.chance(me, item, ahead_bytes)

    def _direct_chance(self, me: NodeView, item: ItemView) -> float:
        """The paper's estimate, where it could be high and the statistics can be believed."""
        if DIRECT not in me.paths:
            return 0.0
        (uplink,) = me.paths[DIRECT]
        if me.at_gateway and item.lacking_bytes < uplink.beta_bytes:
            return 1.0
        expected, (seen, silence_s) = uplink.rate_per_s * item.remaining_s, me.uplink_record
        if item.late or not seen or uplink.rate_per_s * silence_s > _OVERDUE:
            return 0.0
        # A rate learned from few contacts may be far too high.
        if (any_at_all := 1 - math.pow(1 + expected / seen, -seen)) < _SURE or seen < 2:
            return 0.0
        sizes, times = np.array([[item.lacking_bytes], [item.remaining_s]], float)
        return min(float(self._estimate(stack([(uplink,)]), sizes, times)[0]), any_at_all)


class _Meeting:
    """Two nodes, neither of which can pass data straight to a gateway for the other."""

    def __init__(self, tuning: Tuning, me: NodeView, peer: NodeView) -> None:
        self._tuning, self._me, self._peer = tuning, me, peer
        self._mine, self._theirs = outlook(me, tuning), outlook(peer, tuning)
        self._direct = _direct_outlook(me, tuning)
        self._age_s = min(math.inf if v.news_age_s is None else v.news_age_s for v in (me, peer))
        hop = me.hops.get(peer.name)
        rate_per_s = 1 / wait_s(hop) if hop else 0.0
        # A peer that is mostly there can be given a copy when the time comes.
        self._is_companion = hop is not None and rate_per_s > 2 * hop.rate_per_s

        def share_of(view: NodeView) -> float:
            return min(rate_per_s / max(view.reach.rate_per_s, 1e-30), 1) if view.reach else 0.0

        # By a margin: a node's own distance drifts between contacts, and its echo lags behind.
        usual = me.reach.rate_per_s if me.reach and not me.passing else 0.0
        margin_s = _MAIN / usual if usual else 0.0
        self._is_nearer = (
            peer.distance_s + margin_s < me.distance_s and peer.policy != Individual.name
        )
        self._is_better = self._theirs.opportunities_per_s > self._mine.opportunities_per_s
        if me.reach is None:  # it looks for a way, so the peer must get about too
            self._is_way = self._is_nearer or peer.acquaintances >= _MAIN * me.acquaintances
        else:
            best = peer.name == me.nearest
            main = (best or not self._is_companion) and share_of(me) >= _MAIN
            self._is_way = self._is_nearer and (main or peer.passing or (best and me.passing))
        fresher = (
            me.reach and peer.reach and 2 * peer.reach.age_s < me.reach.age_s - me.reach.delay_s
        )
        is_new = peer.reach is None and peer.acquaintances <= 1
        hope = peer.distance_s < me.distance_s or me.reach is None or fresher or is_new
        self._is_any_hope = bool(hope)
        # What a further peer can do through this node is an echo.
        echo = 0.0 if peer.distance_s <= me.distance_s else share_of(peer)
        self._independence = max(1 - echo, _newness(peer)) * bool(me.reach or self._is_way)

    def decide(self, item: ItemView, own: bool) -> Decision:
        held_bytes, budget = item.theirs.held_bytes, item.terms.redundancy
        room_bytes = max(item.lacking_bytes - held_bytes, 0)  # no peer needs more than completes it
        theirs, mine = (each.odds(item.remaining_s) for each in (self._theirs, self._mine))
        if item.late and room_bytes and self._is_any_hope:  # whatever it costs, and whoever leads
            why = Why(Reason.LATE, theirs.beyond(held_bytes + room_bytes / 2))
            return _outright(item, room_bytes, why)
        if own and item.budget_bytes <= 0:
            return _nothing(item, Why(Reason.BUDGET))
        # On the last of the budget, the lead cannot be particular.
        last = own and item.budget_bytes < 2 * item.size_bytes and not self._waits(item)
        is_way = self._is_way or (last and self._is_nearer)
        lead_bytes = min(max(item.lead_bytes, 0), item.lacking_bytes) if is_way else 0
        if is_way and budget is None and not self._is_companion:
            lead_bytes = max(lead_bytes, room_bytes)
        if not room_bytes and not (lead_bytes and self._is_nearer and not own):
            return _nothing(item, Why())

        weight, kept, price = self._terms(item, own, mine, theirs)
        size_bytes = min(
            theirs.bytes_above(kept + price / max(weight, 1e-30)) - held_bytes, room_bytes
        )
        tokens_bytes = math.inf
        if budget is not None:
            opening = budget + max(budget - 1, 0) * (_TOKEN_SCALE - 1) if own else 0
            tokens_bytes = max(item.tokens_bytes + opening * item.size_bytes, 0)
        if own:
            reserved = self._waits(item) and not (is_way and self._peer.reach)
            spendable_bytes = max(item.budget_bytes - reserved * item.size_bytes, 0)
            lead_bytes, size_bytes = (
                min(lead_bytes, spendable_bytes),
                min(size_bytes, spendable_bytes),
            )
        size_bytes = 0 if self._is_companion else max(min(size_bytes, tokens_bytes), 0)
        size_bytes = int(max(size_bytes, lead_bytes))
        chance = theirs.beyond(held_bytes + min(size_bytes, room_bytes) / 2)
        gain = weight * max(chance - kept, 0)
        if not size_bytes:
            return _nothing(
                item, Why(Reason.PRICE if tokens_bytes else Reason.BUDGET, chance, gain, price)
            )

        if budget is None:
            # Every copy leads, and one that goes to no nearer peer leads on here too.
            grant = _grant(item, 0.0, size_bytes if self._me.reach or lead_bytes else 0, chance)
            leads = bool(lead_bytes) and self._is_nearer
        else:
            part = theirs.chance / (theirs.chance + mine.chance)
            whole_bytes = max(min(item.mine.held_bytes, item.size_bytes), size_bytes)
            tokens = min(max(tokens_bytes - size_bytes, 0) * part / whole_bytes, 1e6)
            grant, leads = _grant(item, tokens, lead_bytes, chance), bool(lead_bytes)
        grant = grant._replace(spare=not (lead_bytes or self._is_better))
        why = Why(Reason.LEAD if leads else Reason.GAIN, chance, gain, price)
        share = min(max(gain / item.terms.priority, 1e-6), 1) if grant.spare else 1.0
        return Decision(item.item_id, size_bytes, item.mine.plan, (), UNLIMITED, why, share, grant)

    def _waits(self, item: ItemView) -> bool:
        """Whether a source keeps its last copy for a way out, or idle peers could take them all."""
        reach = self._me.reach
        expects = reach is None or (reach.main_share >= _MAIN and item.lead_bytes > 0)
        return expects and item.terms.most_copies >= 2

    def _terms(
        self, item: ItemView, own: bool, mine: Odds, theirs: Odds
    ) -> tuple[float, float, float]:
        """A byte goes if weight × (the peer's chance − kept) is above the price."""
        tuning, budget = self._tuning, item.terms.redundancy
        # With old news the item may have arrived already, or the gateway may be away.
        staleness = 1 - 1 / (1 + self._age_s / item.remaining_s) if self._age_s < math.inf else 0.25
        weight = item.terms.priority * math.exp(-tuning.staleness_weight * (staleness - 0.25))
        # The nearer the item is to whole, the likelier that these symbols decide its fate.
        progress = item.size_bytes / item.lacking_bytes
        if not own:  # and until the source has got all of it out, no copy can be enough
            progress *= min(max(item.mine.out_bytes, item.mine.held_bytes) / item.size_bytes, 1)
            weight *= tuning.split_discount ** max(item.splits - 1, 0)
        weight *= progress**tuning.progress_power
        if budget is None:  # the roomier the peer's contacts, the less a copy is in the way
            room = theirs.median_bytes / (theirs.median_bytes + _ROOMY * item.size_bytes)
            weight *= math.exp(tuning.room_weight * room)
            if own:
                return weight, 0.0, tuning.spare_price
        weight *= self._independence
        if budget is None:  # a spare copy is weighed against the chance that there is already
            weight *= math.exp(-tuning.cover_weight * item.mine.cover) / (mine.chance + _SLIM)
            weight *= self._independence  # once more, since the price is so low
            kept = tuning.kept_weight * mine.beyond(item.mine.held_bytes / 2)
            return weight, kept, tuning.spare_price
        # A budget goes to better peers, and to what this node is unlikely to hand in itself.
        their_count, my_count = (
            o.opportunities_per_s * item.remaining_s for o in (self._theirs, self._mine)
        )
        alone = self._direct.odds(item.remaining_s).beyond(item.lacking_bytes)
        weight *= (their_count + _SLIM) / (my_count + _SLIM) * (1 - alone) ** 2
        if own:
            return (
                weight * math.exp(-tuning.handed_weight * item.mine.cover),
                0.0,
                tuning.source_price,
            )
        return weight, 0.0, tuning.relay_price * (_PRICED_AT / budget) ** 2


def outlook(view: NodeView, tuning: Tuning) -> Outlook:
    rate_per_s, bytes_per_s, _ = _direct_outlook(view, tuning)
    if view.reach and view.policy != Individual.name:
        relayed_per_s = tuning.relayed_weight / max(view.reach.delay_s, 1)
        rate_per_s += relayed_per_s
        bytes_per_s += relayed_per_s * view.reach.volume_bytes * tuning.volume_scale
    return Outlook(rate_per_s, bytes_per_s, tuning.newness / (view.contacts + 2 * tuning.newness))


def _direct_outlook(view: NodeView, tuning: Tuning) -> Outlook:
    if DIRECT not in view.paths:
        return Outlook(0.0, 0.0)
    (hop,) = view.paths[DIRECT]
    return Outlook(hop.rate_per_s, hop.rate_per_s * median_bytes(hop) * tuning.volume_scale)


def _newness(view: NodeView) -> float:
    """That its next contact is unlike all before it, by Laplace's rule of succession."""
    return 1 / (view.contacts + 2)


def _nothing(item: ItemView, why: Why) -> Decision:
    return Decision(item.item_id, 0, item.mine.plan, why=why)


def _outright(item: ItemView, size_bytes: int, why: Why) -> Decision:
    """A copy that goes at any price, and leads."""
    grant = _grant(item, 0.0, size_bytes, why.chance)
    return Decision(item.item_id, size_bytes, item.mine.plan, (), UNLIMITED, why, 1.0, grant)


def _grant(item: ItemView, tokens: float, lead_bytes: int, chance: float) -> Grant:
    return Grant(tokens, lead_bytes, item.mine.out_bytes, item.mine.cover, min(chance, 1.0))
