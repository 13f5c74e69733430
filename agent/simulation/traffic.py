"""Pieces crossing contacts: offers, bursts and receipts.

This is the daemon's sender and receiver without sockets, disks or signatures. The books are kept
by the same PieceLedger, and a cut wastes nothing.
"""

import bisect
import math
from collections import defaultdict
from collections.abc import Callable, Iterable

from agent.protocol import selection, stripes
from agent.protocol.ledger import credit
from agent.protocol.pieces import NO_PIECES, PieceSet
from agent.routing.base import Decision, NodeView, Policy
from agent.simulation.relay_room import RelayRoom
from agent.simulation.state import Burst, Holding, Job, Lane, Outlet, Parcel, Station
from agent.simulation.study import Rules

_BURST_PIECES = 128
_THROUGH_BURST_PIECES = 32  # smaller, so that a relay at the gateway adds little delay
_ROUNDING_BYTES = 0.25


class Traffic:
    def __init__(
        self,
        rules: Rules,
        policy: Policy,
        view: Callable[[Station], NodeView],
        schedule: Callable[[float, Burst], None],
    ) -> None:
        """`schedule` is to call `finish` for a burst at the given time."""
        self._rules = rules
        self._policy = policy
        self.room = RelayRoom(rules, policy, view, self.consider)
        self._schedule = schedule
        self.now_s = 0.0
        self.undecided: dict[Outlet, dict[Parcel, None]] = defaultdict(dict)
        self.idle: dict[Lane, None] = {}  # lanes that may have something to start

    def consider(self, outlet: Outlet, parcel: Parcel) -> None:
        if job := outlet.jobs.get(parcel):
            job.again = True
        elif not outlet.sender.is_gateway:
            self.undecided[outlet][parcel] = None

    def offer(self, outlet: Outlet, parcel: Parcel, decision: Decision) -> None:
        mine, theirs = outlet.sender.holdings[parcel], outlet.receiver.holding(parcel)
        layout, codes = parcel.layout, self._policy.codes
        rank = self._policy.rank(parcel.due_s, mine.lacking_bytes, parcel.terms)
        if outlet.receiver.is_gateway:
            self.room.hear_of_arrival(outlet.sender, mine, theirs.held)
            pieces, lent, most_bytes = selection.for_gateway(mine, mine.lent, codes)
            # A source can finish a piece that was cut short, and a relay may yet gain any.
            pieces |= (
                PieceSet.of(theirs.partial) & mine.supply if mine.at_source else layout.symbols
            )
        else:
            pieces, lent, most_bytes = selection.for_relay(
                mine, decision, mine.lent, codes, outlet.sender.gateway_contacts > 0
            )
            if mine.lent and layout.bytes_in(pieces) < decision.size_bytes:
                outlet.blocked.add(parcel)
            if not pieces:
                return
            outlet.served.add(parcel)
            theirs.plan = decision.peer_plan or theirs.plan
            self.room.hear_of_arrival(outlet.receiver, theirs, mine.arrived)
            self.room.hear_of_arrival(outlet.sender, mine, theirs.arrived & pieces)
            if not decision.max_splits and (
                kept := (pieces & theirs.held & mine.not_passed_on) - theirs.lent
            ):
                self._hand_over(outlet, mine, theirs, kept, decision)
            pieces = stripes.useful(layout, pieces & mine.supply, theirs.held | theirs.arrived)
            if not pieces:
                return
            mine.lent |= lent

        key = parcel if self._rules.isolated else None
        lane = outlet.lanes.get(key) or outlet.lanes.setdefault(
            key, Lane(outlet.contact.volume_bytes)
        )
        job = outlet.jobs[parcel] = Job(
            outlet, lane, parcel, decision, rank, pieces, most_bytes, lent
        )
        parcel.jobs[job] = None
        bisect.insort(lane.jobs, job, key=lambda job: (job.rank, job.parcel.number))
        self.idle[lane] = None

    def start(self, lane: Lane) -> None:
        """The two directions take turns, each with its first item."""
        if lane.burst or lane.budget_bytes == 0:
            return
        for job in sorted(lane.jobs, key=lambda job: job.outlet.sender is lane.last_sender):
            if job in job.parcel.jobs and (pieces := self._next_pieces(job)):
                break
        else:
            return
        receiver, parcel = job.outlet.receiver, job.parcel
        theirs, size_bytes = receiver.holdings[parcel], parcel.layout.bytes_in(pieces)
        theirs.incoming |= pieces
        receiver.carried_bytes += size_bytes
        left_bytes = size_bytes - theirs.partial.get(pieces.lowest(), 0)
        mine = job.outlet.sender.holdings[parcel]
        if job.decision.max_splits:  # now, so that the sender's other contacts take other pieces
            mine.split(pieces)
        lane.burst = Burst(job, pieces, left_bytes, self.now_s, mine.splits)
        lane.last_sender = job.outlet.sender
        if lane.budget_bytes is None:
            self._schedule(self.now_s + left_bytes / self._rules.bytes_per_s, lane.burst)
        else:
            moved_bytes = min(left_bytes, lane.budget_bytes)
            lane.budget_bytes -= moved_bytes
            self.finish(lane.burst, moved_bytes)

    def finish(self, burst: Burst, moved_bytes: float) -> None:
        job = burst.job
        if job.lane.burst is burst:
            self._land(burst, moved_bytes)
            self._check_delivery(job)

    def close(self, job: Job) -> None:
        """End an offer. What has crossed of a burst under way counts."""
        outlet, parcel, burst = job.outlet, job.parcel, job.lane.burst
        if burst and burst.job is job:
            elapsed_s = self.now_s - burst.began_s
            self._land(burst, min(elapsed_s * self._rules.bytes_per_s, burst.size_bytes))
        job.lane.jobs.remove(job)
        del outlet.jobs[parcel], parcel.jobs[job]
        if job.lent:
            outlet.sender.holdings[parcel].lent -= job.lent
            for other in outlet.sender.outlets:
                if parcel in other.blocked:
                    other.blocked.remove(parcel)
                    self.consider(other, parcel)
        if job.again:
            self.consider(outlet, parcel)
        if job.gained and self._policy.codes:
            self.room.offer_room(outlet.sender, parcel)
        if job.gained and not outlet.receiver.is_gateway:
            for onward in outlet.receiver.outlets:
                self.consider(onward, parcel)
        self._check_delivery(job)

    def close_all(self, jobs: Iterable[Job]) -> None:
        for job in list(jobs):
            if job in job.parcel.jobs:  # closing one can deliver its item, and so close others
                self.close(job)

    def spread_receipts(self, station: Station, receipts: int) -> None:
        """To this node, and at once to all that it is in contact with."""
        reached = [station]
        while reached:
            station = reached.pop()
            if not (new := receipts & ~station.receipts):
                continue
            station.receipts |= new
            reached += (outlet.receiver for outlet in station.outlets)
            for parcel in [parcel for parcel in station.holdings if new >> parcel.number & 1]:
                self.drop(station, parcel)

    def drop(self, station: Station, parcel: Parcel) -> None:
        self.close_all(j for j in parcel.jobs if station in (j.outlet.sender, j.outlet.receiver))
        if holding := station.holdings.get(parcel):
            self.room.release(station, holding, holding.held)
            del station.holdings[parcel], parcel.holders[station]

    def _next_pieces(self, job: Job) -> PieceSet:
        """Closes a job that has nothing left."""
        receiver, parcel = job.outlet.receiver, job.parcel
        mine, theirs = job.outlet.sender.holdings[parcel], receiver.holdings[parcel]
        left = (job.pieces & mine.supply) - mine.spent(job.decision.max_splits)
        left -= stripes.redundant(parcel.layout, left, theirs.held | theirs.arrived)
        if not left or job.left_bytes <= 0:
            job.again &= not receiver.is_gateway
            self.close(job)
            return NO_PIECES
        count = _THROUGH_BURST_PIECES if receiver.gateway_contacts else _BURST_PIECES
        if receiver.is_gateway:
            return _for_gateway(mine, theirs, left).first(count)
        pieces = mine.rarest(left - theirs.incoming).first(count)
        if job.left_bytes < math.inf:
            pieces = parcel.layout.covering(pieces, int(job.left_bytes))
        if not pieces:
            return pieces
        self.room.make_room(
            receiver, theirs, parcel.layout.bytes_in(pieces), mine.at_source, self.now_s
        )
        if not (pieces := parcel.layout.fitting(pieces, self.room.room_bytes(receiver, parcel))):
            job.outlet.starved.add(parcel)
            job.outlet.blocked.discard(parcel)  # or full peers would wake each other for ever
            job.again = False
            self.close(job)  # or its pieces would stay barred to other peers
        return pieces

    def _land(self, burst: Burst, moved_bytes: float) -> None:
        job = burst.job
        outlet, parcel, layout = job.outlet, job.parcel, job.parcel.layout
        mine, theirs = outlet.sender.holdings[parcel], outlet.receiver.holdings[parcel]
        reached_bytes = moved_bytes + theirs.partial.pop(burst.pieces.lowest(), 0)
        whole = layout.fitting(burst.pieces, int(reached_bytes + _ROUNDING_BYTES))
        if cut := burst.pieces - whole:
            theirs.partial[cut.lowest()] = max(reached_bytes - layout.bytes_in(whole), 0)
            if job.decision.max_splits:
                mine.unsplit(cut)
        theirs.incoming -= burst.pieces
        theirs.held |= whole
        outlet.receiver.carried_bytes -= layout.bytes_in(cut)
        job.lane.burst = None
        self.idle[job.lane] = None
        if outlet.receiver.is_gateway:
            self.room.hear_of_arrival(outlet.sender, mine, theirs.held)
        else:
            parcel.relay_bytes += moved_bytes
        if whole and not outlet.receiver.is_gateway:
            job.gained, job.pieces = True, job.pieces - whole
            job.left_bytes -= layout.bytes_in(whole)
            for count, level in enumerate(burst.splits if job.decision.max_splits else (), 1):
                theirs.set_splits(whole & level, count)
            self._hand_over(outlet, mine, theirs, whole, job.decision)
            for onward in outlet.receiver.outlets:
                if onward.receiver.is_gateway or onward.receiver.gateway_contacts:
                    self.consider(onward, parcel)
        self._wake(outlet.receiver, parcel)

    def _hand_over(
        self, outlet: Outlet, mine: Holding, theirs: Holding, pieces: PieceSet, decision: Decision
    ) -> None:
        copied, remaining_s = decision.max_splits > 0, mine.parcel.due_s - self.now_s
        mine.note_handover(outlet.receiver.name, pieces, decision, remaining_s)
        credit(theirs.givers, outlet.sender.name, mine.layout.bytes_in(pieces))
        if copied or (mine.at_source and self._rules.source_copy):
            mine.handed |= pieces & mine.supply
        else:
            self.room.release(outlet.sender, mine, pieces)

    def _wake(self, station: Station, parcel: Parcel) -> None:
        """Another contact may have been waiting to see whether these pieces would come."""
        key = parcel if self._rules.isolated else None
        for outlet in station.outlets:
            if (lane := outlet.lanes.get(key)) and lane.jobs and not lane.burst:
                self.idle[lane] = None

    def _check_delivery(self, job: Job) -> None:
        gateway, parcel = job.outlet.receiver, job.parcel
        awaited = gateway.is_gateway and parcel.delivered_at_s is None
        if awaited and gateway.holdings[parcel].is_whole:
            parcel.delivered_at_s = self.now_s
            self.spread_receipts(gateway, 1 << parcel.number)


def _for_gateway(mine: Holding, theirs: Holding, left: PieceSet) -> PieceSet:
    """A piece that was cut short goes first, so that the cut wastes nothing."""
    coming = theirs.held | theirs.incoming
    left -= stripes.redundant(mine.layout, left, coming)
    if begun := (left & PieceSet.of(theirs.partial)).first(1):
        return begun
    return stripes.useful(mine.layout, mine.rarest(left), coming)
