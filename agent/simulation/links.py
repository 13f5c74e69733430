"""The simulator's stand-in for sockets: it carries offers, answers and pieces as counts.

What is offered, accepted, evicted and booked is decided in `agent.protocol`, as in the daemon.
Links are ideal: only pieces take time, a cut wastes nothing, and no piece comes from two peers at
once.

An item has 2,048 pieces, in 32 stripes of the real code's shape. They cross in bursts, and can go
on once a burst has landed.
"""

import bisect
import math
from collections.abc import Callable, Iterable

from agent.protocol import stripes
from agent.protocol.acceptance import Bid
from agent.protocol.messages import Refusal
from agent.protocol.offers import Offered
from agent.protocol.pieces import NO_PIECES, PieceSet
from agent.protocol.turns import Turn
from agent.routing.base import NodeView, Policy
from agent.simulation.state import Burst, Lane, OpenTransfer, Outlet, Parcel, Station
from agent.simulation.study import Rules

_BURST_PIECES = 128
_THROUGH_BURST_PIECES = 32  # smaller, so that a relay at the gateway adds little delay
_ROUNDING_BYTES = 0.25


class Links:
    """Moves pieces over all the open contacts of one replay.

    Methods such as `consider` and `review` only mark what is due, and `settle` then does it. A lane
    has at most one burst under way. The replay sets `now_s` before each event.
    """

    def __init__(
        self,
        rules: Rules,
        policy: Policy,
        view: Callable[[Station], NodeView],
        schedule: Callable[[float, Burst], None],
    ) -> None:
        """`schedule` is to call `finish` for a burst at the given time."""
        self.rules, self.policy, self._view, self._schedule = rules, policy, view, schedule
        self.now_s = 0.0
        self._stirred: dict[Outlet, None] = {}  # outlets that may have something to offer
        self._idle: dict[Lane, None] = {}  # lanes that may have a burst to start

    def view(self, station: Station) -> NodeView:
        return self._view(station)

    def consider(self, outlet: Outlet, item_id: bytes) -> None:
        outlet.offers.consider(item_id)
        self._stirred[outlet] = None

    def renewed(self, station: Station, item_id: bytes) -> None:
        for outlet in station.outlets:
            outlet.offers.queue.renewed(item_id)
            self.consider(outlet, item_id)

    def review(self, outlet: Outlet, afresh: bool = False) -> None:
        outlet.offers.review(afresh)
        self.close_all(outlet.jobs.values() if afresh else ())
        self._stirred[outlet] = None

    def settle(self) -> None:
        """Make the offers that are due, and start the bursts that can start."""
        while self._stirred or self._idle:
            if self._stirred:
                del self._stirred[outlet := next(iter(self._stirred))]
                self._make_offers(outlet)
            else:
                del self._idle[lane := next(iter(self._idle))]
                self._start(lane)

    def finish(self, burst: Burst, moved_bytes: float) -> None:
        if burst.job.lane.burst is burst:
            self._land(burst, moved_bytes)
            self._check_delivery(burst.job)

    def close_all(self, jobs: Iterable[OpenTransfer]) -> None:
        for job in list(jobs):
            if job in job.mine.parcel.jobs:  # closing one can deliver its item, and so close others
                self._close(job)

    def stop(self, station: Station, parcel: Parcel) -> None:
        self.close_all(j for j in parcel.jobs if station in (j.outlet.sender, j.outlet.receiver))

    def forget(self, parcel: Parcel) -> None:
        for station, item in parcel.holdings():
            station.discard(item, "its fate is known")

    def offer_room(self, station: Station, item_id: bytes) -> None:
        """Have peers offer again what this station refused, now that it may have room.

        The daemon simply asks again every so often.
        """
        for inlet in (outlet.back for outlet in station.outlets if outlet.back.waiting):
            for each in sorted(inlet.waiting & {item_id} if self.rules.isolated else inlet.waiting):
                inlet.waiting.remove(each)
                self.consider(inlet, each)

    def spread_receipts(self, station: Station, receipts: int) -> None:
        """Give the receipts to this station, and at once to all that it is connected to."""
        reached = [station]
        while reached:
            station = reached.pop()
            if new := receipts & ~station.receipts:
                station.receipts |= new
                reached += (outlet.receiver for outlet in station.outlets)
                for item in [i for i in station.items.values() if new >> i.parcel.number & 1]:
                    if item.at_source and not self.rules.isolated:
                        station.round_trips.note_receipt(item, self.now_s)
                    station.discard(item, "delivered")

    def _make_offers(self, outlet: Outlet) -> None:
        offers = outlet.offers
        if outlet in outlet.sender.outlets:
            offers.unblock()
            while offers.is_due(backlogged=bool(outlet.jobs) and not self.rules.isolated):
                if offers.queue.undecided:
                    offers.queue.decide()
                elif offered := offers.open_next():
                    self._offer(outlet, offered)

    def _offer(self, outlet: Outlet, offered: Offered) -> None:
        receiver, mine = outlet.receiver, outlet.sender.items[offered.id]
        theirs = receiver.holding(mine.parcel)
        if theirs.attempts < mine.attempts:
            theirs.attempts = mine.attempts
            theirs.begin_afresh()
            self.renewed(receiver, offered.id)
        owed = offered.urgency.turn == Turn.OWED
        pieces, grant = mine.pieces, offered.decision.grant
        bid = Bid(offered.pieces, pieces.arrived, grant, owed, pieces.next_piece)
        bid = bid if theirs.attempts == mine.attempts else bid.outdated()
        theirs.routing.plan = offered.decision.peer_plan or theirs.routing.plan
        promised_bytes = 0
        if not self.rules.isolated:
            promised_bytes = sum(j.mine.layout.bytes_in(j.unsent) for j in outlet.jobs.values())
        answer = outlet.back.taking.answer(theirs, bid, promised_bytes)
        outlet.offers.on_answer(answer)
        unsent = answer.wanted
        if receiver.is_gateway and theirs.partial:
            unsent |= PieceSet.of(theirs.partial) & mine.supply
        key = offered.id if self.rules.isolated else b""
        lane = outlet.lanes.setdefault(key, Lane(outlet.contact.volume_bytes))
        job = outlet.jobs[offered.id] = OpenTransfer(outlet, lane, offered, mine, theirs, unsent)
        mine.parcel.jobs[job] = None
        bisect.insort(lane.jobs, job, key=lambda job: job.offered.urgency)
        if unsent:
            self._idle[lane] = None
        else:
            self._close(job)

    def _start(self, lane: Lane) -> None:
        """Start the lane's next burst. The two directions take turns, each with its first item."""
        if lane.burst or lane.budget_bytes == 0:
            return
        for job in sorted(lane.jobs, key=lambda job: job.outlet.sender is lane.last_sender):
            if job in job.mine.parcel.jobs and (pieces := self._next_pieces(job)):
                break
            if job.outlet in self._stirred:  # the job has closed, and the next offer goes first
                self._idle[lane] = None
                return
        else:
            return
        size_bytes = job.mine.layout.bytes_in(pieces)
        job.theirs.incoming |= pieces
        job.outlet.receiver.taken_bytes += size_bytes
        job.outlet.offers.sending(job.mine, pieces)
        job.unsent -= pieces
        left_bytes = size_bytes - job.theirs.partial.get(pieces.lowest(), 0)
        lane.burst = Burst(job, pieces, left_bytes, self.now_s, job.mine.pieces.splits)
        lane.last_sender = job.outlet.sender
        if lane.budget_bytes is None:
            self._schedule(self.now_s + left_bytes / self.rules.bytes_per_s, lane.burst)
        else:
            moved_bytes = min(left_bytes, lane.budget_bytes)
            lane.budget_bytes -= moved_bytes
            self.finish(lane.burst, moved_bytes)

    def _next_pieces(self, job: OpenTransfer) -> PieceSet:
        """The pieces for the job's next burst. A job that has nothing left is closed."""
        outlet, mine, theirs, layout = job.outlet, job.mine, job.theirs, job.mine.layout
        left = outlet.offers.left(mine, job.unsent)
        there = theirs.pieces.held | theirs.pieces.arrived
        if not (left := left and left - stripes.redundant(layout, left, there)):
            self._close(job)
            return NO_PIECES
        if outlet.receiver.is_gateway:  # a piece that was cut short goes first
            coming = theirs.pieces.held | theirs.incoming
            left -= stripes.redundant(layout, left, coming)
            begun = (left & PieceSet.of(theirs.partial)).first(1)
            first = outlet.offers.foremost(mine, left)
            return begun or stripes.useful(layout, first, coming).first(_BURST_PIECES)
        count = _THROUGH_BURST_PIECES if outlet.receiver.gateway_contacts else _BURST_PIECES
        pieces = outlet.offers.foremost(mine, left - theirs.incoming).first(count)
        if job.offered.left_bytes < math.inf:
            pieces = layout.covering(pieces, int(job.offered.left_bytes))
        if pieces and not outlet.back.taking.make_room(theirs, layout.bytes_in(pieces)):
            pieces = layout.fitting(pieces, outlet.back.taking.room_for(theirs))
            if not pieces:
                job.offered.refusal = Refusal.FULL
                self._close(job)
        return pieces

    def _land(self, burst: Burst, moved_bytes: float) -> None:
        job = burst.job
        outlet, offered, theirs, layout = job.outlet, job.offered, job.theirs, job.mine.layout
        receiver = outlet.receiver
        reached_bytes = moved_bytes + theirs.partial.pop(burst.pieces.lowest(), 0)
        whole = layout.fitting(burst.pieces, int(reached_bytes + _ROUNDING_BYTES))
        if cut := burst.pieces - whole:
            theirs.partial[cut.lowest()] = max(reached_bytes - layout.bytes_in(whole), 0)
            receiver.taken_bytes -= layout.bytes_in(cut)
            if offered.decision.max_splits:
                job.mine.unsplit(cut)
        theirs.incoming -= burst.pieces
        theirs.pieces.held |= whole
        job.lane.burst = None
        self._idle[job.lane] = None
        if not receiver.is_destination(theirs):
            theirs.parcel.relay_bytes += moved_bytes
        if whole:
            if outlet.back.offers.queue.has_late:
                self._stirred[outlet.back] = None
            self._stirred[outlet] = None
            outlet.back.taking.took(theirs, whole, burst.splits)
            outlet.offers.record(offered, whole, outlet.back.taking.arrived(theirs, job.unsent), "")
        # Another contact may have been waiting to see whether these pieces would come.
        key = offered.id if self.rules.isolated else b""
        for onward in receiver.outlets:
            if (lane := onward.lanes.get(key)) and lane.jobs and not lane.burst:
                self._idle[lane] = None
            passes_on = onward.offers.passes_on_at_once(onward.receiver.gateway_contacts > 0)
            if whole and passes_on and not receiver.is_gateway:
                self.consider(onward, offered.id)

    def _close(self, job: OpenTransfer) -> None:
        """End an offer. What has crossed of a burst under way counts."""
        outlet, offered, theirs, burst = job.outlet, job.offered, job.theirs, job.lane.burst
        if burst and burst.job is job:
            elapsed_s = self.now_s - burst.began_s
            self._land(burst, min(elapsed_s * self.rules.bytes_per_s, burst.size_bytes))
        job.lane.jobs.remove(job)
        del outlet.jobs[offered.id], theirs.parcel.jobs[job]
        outlet.back.taking.close(offered.id)
        was_lent = bool(offered.lent) and not offered.refusal
        if outlet.offers.close(offered) and offered.refusal:
            outlet.waiting.add(offered.id)
        outlets = outlet.sender.outlets
        self._stirred |= {o: None for o in outlets if o is outlet or o.offers.waits_for_others}
        if offered.moved_bytes or was_lent:  # it has spares to give up, or is no longer busy
            self.offer_room(outlet.sender, offered.id)
        self._stirred[outlet.back] = None  # its late items may have waited for this
        if offered.moved_bytes and not outlet.receiver.is_gateway:
            for onward in outlet.receiver.outlets:
                self.consider(onward, offered.id)
        self._check_delivery(job)

    def _check_delivery(self, job: OpenTransfer) -> None:
        receiver, parcel = job.outlet.receiver, job.theirs.parcel
        awaited = receiver.is_destination(job.theirs) and parcel.delivered_at_s is None
        if awaited and job.theirs.is_whole:
            parcel.delivered_at_s = self.now_s
            self.spread_receipts(receiver, 1 << parcel.number)
            if self.rules.isolated and self.now_s > parcel.due_s:
                self.forget(parcel)
