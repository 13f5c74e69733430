"""Policy `adaptive`: one copy leads towards a gateway, and others go while they gain enough.

docs/adaptive.md gives the outline. The names in backticks are the constants of `Tuning`.

Nodes are compared by distance (model/reach.py). A peer is *nearer* if it is so by a quarter of the
holder's usual wait. A node in contact with a peer at under half its distance says at once that a
way is *passing*, and its other peers decide afresh.

Two rules come first. A peer at a gateway gets all that the gateway lacks, outside any budget.
Otherwise, if direct delivery is 97% likely, nothing is offloaded: that is the paper's estimate,
trusted only as far as the number of gateway contacts allows, not after a silence of four usual
gaps, and away from a gateway not for an item above normal priority. At a gateway the source sends
symbols that it gave to nobody, so relays can only add to what it delivers alone; a relay hands in
first what it can complete.

The *lead* goes, at any price, to a nearer peer that makes up a quarter of the holder's ways out;
while the holder knows no way, to peers that have met a quarter as many others. A peer that is in
range most of the time is a *companion*. Only the nearest gets the lead, and while an item is on
time none gets other copies, since it will be there when a way passes. A late item needs no lead and
heeds no budget: it is copied to any peer that has a lower distance, much fresher word or no past,
and to all if the holder knows no way.

Any other byte goes while weight × P(x) is above the price, where P is the peer's delivery curve
(model/outlook.py). No peer gets more than completes the item. Every weight has these factors:

- The priority.
- size ÷ bytes lacking, to the `progress_power`. At a relay, so is the share that has left the
  source.
- e^(−`staleness_weight` × s), where s = age ÷ (age + T) for the latest news from a gateway, and T
  is the time left.
- At a relay, `split_discount` for each earlier copy of the pieces, and less for a further peer
  whose ways lead mostly through this one.

The peer's *advantage* is its opportunities ÷ the holder's, to the `advantage_power`. Its *room
factor* for x bytes is e^(`room_weight` × m ÷ (m + x)), with m the median of its curve. An item's
*cover* is the sum of chance × share of the item, over the copies heard of. It travels in the grant
with the bytes that the source has handed out; holders swap both, and the higher stands.

With no budget, every holder acts as if it had the lead, but among companions, and the source hands
out up to 16 copies in one attempt. The price is `spare_price`, and the weight is × the room factor
for the size. A relay multiplies it by the advantage, and divides it by its own chance and by
e^(`cover_weight` × cover). A copy for a peer that is no better placed is *spare*: it crosses only
while the link is idle both ways, best gain per byte first, and gives way in a full relay.

With a budget of N, the source hands out at most N × the size in one attempt, and these hold the
mean of all relay bytes near N:

- The price is `source_price` or `relay_price`, × e^(`spent_weight` × copies heard of ÷ (N − 1)).
  It rises steeply once the two nodes' mean of contacts a day passes `busy_per_day`.
- The weight is × the advantage, × the square of the chance that the holder does not hand the item
  in itself, and ÷ the room factor for five times the size, but for the first copy of several.
- Each byte copied spends a token, and the rest are shared with the taker. An item has N + 9 (N − 1)
  times its size in tokens, so none can run away.
- With N of 2 or more, the last copy waits for a way out.
- The lead needs no tokens. A relay with none keeps it if it meets a gateway itself, with half the
  peer's chance. It skips a peer whose distance is over three times the time left, unless that is
  the only way.
"""

import math
from collections.abc import Sequence

import numpy as np

from agent.model.hop import median_bytes
from agent.model.outlook import Odds, Outlook
from agent.model.reach import wait_s
from agent.model.summary import DIRECT
from agent.model.table import ProbabilityTable, stack
from agent.routing import base, forecast
from agent.routing.assignment import Estimator
from agent.routing.base import (
    Decision,
    Grant,
    ItemView,
    NodeView,
    Ordering,
    Policy,
    Reason,
    Why,
)
from agent.routing.individual import Individual
from agent.routing.terms import PRIORITIES
from agent.routing.tuning import Tuning

_SURE = 0.97  # direct delivery that is this likely needs no help
_OVERDUE = 4  # usual gaps without meeting a gateway: the routine has changed
_MAIN = 0.25  # a peer with this share of a node's ways out is a main way
_ONLY = 0.9  # a peer with this share is as good as the only way
_HOPELESS = 3  # a distance of this many times the time left is hardly ever covered in time
_ROOMY = 5  # contacts count as roomy when they carry this many times the item
_SLIM = 0.01  # a chance that is as good as none
_FEW = 0.1  # fewer opportunities than this say little about which of two nodes is better
_TOKEN_SCALE = 10  # the prices hold the mean to the budget; one item may have this much more
_BUSY_POWER = 12  # at twice `busy_per_day`, little but the lead moves
_DEAREST = 20  # the log of the most that a price rises by


class Adaptive(Policy):
    """The default policy. The module's docstring gives its rules.

    It keeps nothing between calls. This class settles the cases in which a gateway is at hand or
    direct delivery is sure, and `_Meeting` weighs all others.
    """

    name = "adaptive"
    needs_paths = False
    codes = True
    order = Ordering.SIZE

    def __init__(self, estimate: Estimator | None = None, tuning: Tuning | None = None) -> None:
        self._estimate = estimate or ProbabilityTable().probabilities
        self._tuning = tuning or Tuning()

    def decide(
        self, me: NodeView, peer: NodeView, item_views: Sequence[ItemView]
    ) -> list[Decision]:
        meeting = _Meeting(self._tuning, me, peer)
        decisions = []
        for item in base.by_deadline(peer, item_views):
            own = item.source == me.name
            if not item.lacking_bytes or (me.at_gateway and not own):
                decisions.append(_nothing(item, Why()))
            elif peer.at_gateway and not me.at_gateway:
                decisions.append(_outright(item, item.lacking_bytes, Why(Reason.THROUGH, 1.0)))
            elif own and (direct := self._direct_chance(me, item)) >= _SURE:
                decisions.append(_nothing(item, Why(Reason.SURE, direct)))
            else:
                decisions.append(meeting.decide(item, own))
        return decisions

    def share_at_gateway(self, held_bytes: int, lacking_bytes: int) -> float:
        """Favour pieces that complete an item: a mere part counts only if the rest follows."""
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
        # The contacts may all have been on a bench, which is too much to risk for such an item.
        if item.terms.priority > PRIORITIES["normal"] and not me.at_gateway:
            return 0.0
        expected, (seen, silence_s) = uplink.rate_per_s * item.remaining_s, me.uplink_record
        if item.late or not seen or uplink.rate_per_s * silence_s > _OVERDUE:
            return 0.0
        # A rate learned from few contacts may be far too high.
        if (any_at_all := 1 - math.pow(1 + expected / seen, -seen)) < _SURE or seen < 2:
            return 0.0
        sizes, times = np.array([[item.lacking_bytes], [item.remaining_s]], float)
        return min(float(self._estimate(stack([(uplink,)]), sizes, times)[0]), any_at_all)


class _Meeting:
    """One encounter, as the deciding node sees it, for items that no earlier rule has settled.

    It compares the two nodes once, and then decides item by item. It lasts for one call of
    `Adaptive.decide`.
    """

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
        is_closer = peer.distance_s + margin_s < me.distance_s
        self._is_nearer = is_closer and peer.policy != Individual.name
        self._is_better = self._theirs.opportunities_per_s > self._mine.opportunities_per_s
        if me.reach is None:  # this node is looking for a way, so the peer must get about too
            self._is_way = self._is_nearer or peer.acquaintances >= _MAIN * me.acquaintances
        else:
            best = peer.name == me.nearest
            main = (best or not self._is_companion) and share_of(me) >= _MAIN
            self._is_way = self._is_nearer and (main or peer.passing or (best and me.passing))
        self._is_only_way = me.reach is None or peer.passing or share_of(me) >= _ONLY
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
        theirs = self._theirs.odds(item.remaining_s)
        if item.late and self._is_any_hope and (room_bytes := _room_bytes(item)):
            why = Why(Reason.LATE, _chance(item, theirs, room_bytes))
            return _outright(item, room_bytes, why)  # whatever it costs, and whoever leads
        if own and item.budget_bytes <= 0:
            return _nothing(item, Why(Reason.BUDGET))
        lead_bytes = min(max(item.lead_bytes, 0), item.lacking_bytes) * self._is_way_for(item, own)
        if not _room_bytes(item) and not (lead_bytes and self._is_nearer and not own):
            return _nothing(item, Why())
        if (budget := item.terms.redundancy) is None:
            return self._without_budget(item, own, theirs, lead_bytes)
        return self._within_budget(item, own, theirs, lead_bytes, budget)

    def _without_budget(self, item: ItemView, own: bool, theirs: Odds, lead_bytes: int) -> Decision:
        """Decide for an item that has no budget.

        Every copy acts as the lead. Further copies cost little, since they use idle link time.
        """
        tuning = self._tuning
        # The roomier the peer's contacts, the less a copy is in the way.
        weight = self._weight(item, own) * self._room_factor(theirs, item.size_bytes)
        if not own:  # the copy is weighed against the chance that there is already
            weight *= self._advantage(item) * self._independence**2
            weight *= math.exp(-tuning.cover_weight * item.mine.cover)
            weight /= self._mine.odds(item.remaining_s).chance + _SLIM
        if self._is_way_for(item, own) and not self._is_companion:
            lead_bytes = max(lead_bytes, _room_bytes(item))
        size_bytes = max(self._worth_bytes(item, theirs, weight, tuning.spare_price), lead_bytes)
        if own:
            size_bytes = min(size_bytes, self._spendable_bytes(item))
        lead_bytes, chance = min(lead_bytes, size_bytes), _chance(item, theirs, size_bytes)
        why = Why(Reason.PRICE, chance, weight * chance, tuning.spare_price)
        if not size_bytes:
            return _nothing(item, why)
        # A copy that goes to no nearer peer leads on here too.
        why = why._replace(reason=Reason.LEAD if lead_bytes and self._is_nearer else Reason.GAIN)
        grant = _grant(item, 0.0, size_bytes if self._me.reach or lead_bytes else 0, chance)
        return self._copy(item, size_bytes, why, grant, bool(lead_bytes))

    def _within_budget(
        self, item: ItemView, own: bool, theirs: Odds, lead_bytes: int, budget: float
    ) -> Decision:
        """Decide for an item that has a budget.

        One copy leads. Others need tokens, and cost more with each copy that is known of.

        In a quiet fleet many items meet nobody, which leaves their share of the budget to the rest.
        In a busy one all would overspend, so there the price is far higher.
        """
        tuning = self._tuning
        # A copy is worth more if the peer is better, and if this node is unlikely to deliver it.
        alone = self._direct.odds(item.remaining_s).beyond(item.lacking_bytes)
        weight = self._weight(item, own) * self._advantage(item) * (1 - alone) ** 2
        weight *= self._independence
        first_of_several = own and not item.mine.cover and budget >= 2
        if not first_of_several:  # where contacts are roomy, fewer copies are needed
            weight /= self._room_factor(theirs, _ROOMY * item.size_bytes)
        spent = item.mine.cover / max(budget - 1, _SLIM)  # one copy is the lead's
        price = tuning.source_price if own else tuning.relay_price
        price *= math.exp(min(tuning.spent_weight * spent, _DEAREST))
        per_day = (self._me.contacts_per_day + self._peer.contacts_per_day) / 2
        price *= 1 + math.pow(min(per_day / tuning.busy_per_day, 10), _BUSY_POWER)

        opening = budget + max(budget - 1, 0) * (_TOKEN_SCALE - 1) if own else 0
        tokens_bytes = max(int(item.tokens_bytes + opening * item.size_bytes), 0)
        size_bytes = min(self._worth_bytes(item, theirs, weight, price), tokens_bytes)
        if not (own or tokens_bytes) and self._is_last_hop(item, theirs):
            lead_bytes = 0
        size_bytes = max(size_bytes, lead_bytes)
        if own:
            size_bytes = min(size_bytes, self._spendable_bytes(item))
        lead_bytes, chance = min(lead_bytes, size_bytes), _chance(item, theirs, size_bytes)
        why = Why(Reason.PRICE if tokens_bytes else Reason.BUDGET, chance, weight * chance, price)
        if not size_bytes:
            return _nothing(item, why)

        part = theirs.chance / (theirs.chance + self._mine.odds(item.remaining_s).chance)
        whole_bytes = max(min(item.mine.held_bytes, item.size_bytes), size_bytes)
        tokens = min(max(tokens_bytes - size_bytes, 0) * part / whole_bytes, 1e6)
        why = why._replace(reason=Reason.LEAD if lead_bytes else Reason.GAIN)
        grant = _grant(item, tokens, lead_bytes, 1.0)  # so the cover counts what was spent
        return self._copy(item, size_bytes, why, grant, bool(lead_bytes))

    def _weight(self, item: ItemView, own: bool) -> float:
        """What a byte of the item is worth if it arrives."""
        tuning = self._tuning
        # With old news the item may have arrived already, or the gateway may be away.
        staleness = 1 - 1 / (1 + self._age_s / item.remaining_s) if self._age_s < math.inf else 0.25
        weight = item.terms.priority * math.exp(-tuning.staleness_weight * (staleness - 0.25))
        # The nearer the item is to whole, the likelier that these symbols decide its fate.
        progress = item.size_bytes / item.lacking_bytes
        if not own:  # and until the source has got all of it out, no copy can be enough
            progress *= min(max(item.mine.out_bytes, item.mine.held_bytes) / item.size_bytes, 1)
            weight *= tuning.split_discount ** max(item.splits - 1, 0)
        return weight * math.pow(progress, tuning.progress_power)

    def _advantage(self, item: ItemView) -> float:
        """A factor that grows with the peer's opportunities over this node's, in the time left."""
        theirs = self._theirs.opportunities_per_s * item.remaining_s + _FEW
        mine = self._mine.opportunities_per_s * item.remaining_s + _FEW
        return math.pow(theirs / mine, self._tuning.advantage_power)

    def _room_factor(self, theirs: Odds, size_bytes: int) -> float:
        """A factor that rises from 1 as what the peer can deliver passes this size."""
        roominess = theirs.median_bytes / (theirs.median_bytes + size_bytes)
        return math.exp(self._tuning.room_weight * roominess)

    def _worth_bytes(self, item: ItemView, theirs: Odds, weight: float, price: float) -> int:
        """How many bytes to give: those for which weight × the peer's chance is above the price."""
        size_bytes = theirs.bytes_above(price / max(weight, 1e-30)) - item.theirs.held_bytes
        return 0 if self._is_companion else int(min(max(size_bytes, 0), _room_bytes(item)))

    def _is_way_for(self, item: ItemView, own: bool) -> bool:
        """Whether the lead may go to this peer."""
        far = self._peer.distance_s > _HOPELESS * item.remaining_s
        if far and item.terms.redundancy is not None and not self._is_only_way:
            return False  # it would wander at the budget's cost; once late, it goes on anyway
        # On the last of the source's budget, the lead cannot be particular.
        last = own and item.budget_bytes < 2 * item.size_bytes and not self._waits(item)
        return self._is_way or (last and self._is_nearer)

    def _is_last_hop(self, item: ItemView, theirs: Odds) -> bool:
        """Whether this node still meets a gateway itself, with half the peer's chance or more."""
        rate_per_s = self._direct.opportunities_per_s
        meets = rate_per_s > 0 and rate_per_s * self._me.uplink_record.silence_s <= _OVERDUE
        return meets and 2 * self._direct.odds(item.remaining_s).chance > theirs.chance

    def _spendable_bytes(self, item: ItemView) -> int:
        """How much of the source's budget this peer may get, after any copy that is kept back."""
        reserved = self._waits(item) and not (self._is_way and self._peer.reach)
        return max(item.budget_bytes - reserved * item.size_bytes, 0)

    def _waits(self, item: ItemView) -> bool:
        """Whether a source keeps its last copy for a way out, or idle peers could take them all."""
        reach = self._me.reach
        expects = reach is None or (reach.main_share >= _MAIN and item.lead_bytes > 0)
        return expects and item.terms.most_copies >= 2

    def _copy(
        self, item: ItemView, size_bytes: int, why: Why, grant: Grant, leads: bool
    ) -> Decision:
        grant = grant._replace(spare=not (leads or self._is_better))
        share = min(max(why.gain / item.terms.priority, 1e-6), 1) if grant.spare else 1.0
        return Decision(
            item.item_id, size_bytes, item.mine.plan, (), base.UNLIMITED, why, share, grant
        )


def outlook(view: NodeView, tuning: Tuning) -> Outlook:
    rate_per_s, bytes_per_s, _ = _direct_outlook(view, tuning)
    if view.reach and view.policy != Individual.name:
        relayed_per_s = tuning.relayed_weight / max(view.reach.delay_s, 1)
        rate_per_s += relayed_per_s
        bytes_per_s += relayed_per_s * view.reach.volume_bytes * tuning.volume_scale
    return Outlook(rate_per_s, bytes_per_s, 2 * _newness(view) ** 2)


def _direct_outlook(view: NodeView, tuning: Tuning) -> Outlook:
    if DIRECT not in view.paths:
        return Outlook(0.0, 0.0)
    (hop,) = view.paths[DIRECT]
    return Outlook(hop.rate_per_s, hop.rate_per_s * median_bytes(hop) * tuning.volume_scale)


def _newness(view: NodeView) -> float:
    """The chance that the node's next contact is unlike all before it (Laplace's rule)."""
    return 1 / (view.contacts + 2)


def _room_bytes(item: ItemView) -> int:
    """The most that the peer can use: the bytes that it needs to complete the item."""
    return max(item.lacking_bytes - item.theirs.held_bytes, 0)


def _chance(item: ItemView, theirs: Odds, size_bytes: int) -> float:
    """The chance that the middle byte of those given to the peer arrives in time."""
    return theirs.beyond(item.theirs.held_bytes + min(size_bytes, _room_bytes(item)) / 2)


def _nothing(item: ItemView, why: Why) -> Decision:
    return Decision(item.item_id, 0, item.mine.plan, why=why)


def _outright(item: ItemView, size_bytes: int, why: Why) -> Decision:
    """A copy that goes at any price, and leads."""
    grant = _grant(item, 0.0, size_bytes, why.chance)
    return Decision(item.item_id, size_bytes, item.mine.plan, (), base.UNLIMITED, why, 1.0, grant)


def _grant(item: ItemView, tokens: float, lead_bytes: int, chance: float) -> Grant:
    return Grant(tokens, lead_bytes, item.mine.out_bytes, item.mine.cover, min(chance, 1.0))
