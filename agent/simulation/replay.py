"""Replaying a trace under one policy, event by event, with no look at the future."""

import functools
import heapq
import itertools
from collections.abc import Callable

from agent.protocol import stripes
from agent.protocol.pieces import PieceSet
from agent.routing.base import Decision, Load, NodeView, Policy
from agent.routing.terms import Terms
from agent.simulation.knowledge import Knowledge
from agent.simulation.state import Burst, Lane, Outlet, Parcel, Station
from agent.simulation.study import Fate, Study
from agent.simulation.traffic import Traffic
from agent.traces.trace import Contact

# What happens first at one moment. An item can use a contact at its creation and at its deadline.
_BURST, _DOWN, _CREATE, _UP, _INSTANT_DOWN, _DEADLINE = range(6)
_REPORT_EVERY = 500


def replay(
    study: Study, policy: Policy, progress: Callable[[float], object] = lambda _: None
) -> list[Fate]:
    """The fate of each item, in the workload's order. `progress` gets the share done."""
    return _Replay(study, policy).run(progress)


class _Replay:
    def __init__(self, study: Study, policy: Policy) -> None:
        self._study = study
        self._policy = policy
        self._stations = {n: Station(n, n == study.gateway) for n in study.trace.degrees}
        self._traffic = Traffic(study.rules, policy, self._view, self._schedule_burst)
        self._knowledge = Knowledge(
            study.gateway, study.rules.bytes_per_s, study.trace.start_s, policy.needs_graph
        )
        self._events: list[tuple[float, int, int, Callable[[], None]]] = []
        self._serial = itertools.count()
        self._fates: dict[int, Fate] = {}

    def run(self, progress: Callable[[float], object]) -> list[Fate]:
        demands = self._study.demands
        for number, demand in enumerate(demands):
            terms = Terms(demand.deadline_s, redundancy=self._study.rules.redundancy)
            parcel = Parcel(number, demand, terms)
            self._at(demand.time_s, _CREATE, functools.partial(self._create, parcel))
        last_s = max(demand.time_s + demand.deadline_s for demand in demands)
        contacts = [contact for contact in self._study.trace.contacts if contact.start_s <= last_s]
        for place, contact in enumerate(contacts):
            self._run_until(contact.start_s, _UP)
            self._traffic.now_s = contact.start_s
            self._up(contact)
            if place % _REPORT_EVERY == 0:
                progress(place / len(contacts))
        self._run_until(last_s, _DEADLINE + 1)
        return [self._fates[number] for number in range(len(demands))]

    def _at(self, at_s: float, rank: int, action: Callable[[], None]) -> None:
        heapq.heappush(self._events, (at_s, rank, next(self._serial), action))

    def _schedule_burst(self, at_s: float, burst: Burst) -> None:
        self._at(at_s, _BURST, functools.partial(self._traffic.finish, burst, burst.size_bytes))

    def _run_until(self, at_s: float, rank: int) -> None:
        while self._events and self._events[0][:2] < (at_s, rank):
            self._traffic.now_s, _, _, action = heapq.heappop(self._events)
            action()
            self._settle()

    def _settle(self) -> None:
        """Make the decisions that are due, and start the bursts that can start."""
        undecided, idle = self._traffic.undecided, self._traffic.idle
        while undecided or idle:
            if undecided:
                outlet = next(iter(undecided))
                self._decide(outlet, list(undecided.pop(outlet)))
            else:
                del idle[lane := next(iter(idle))]
                self._traffic.start(lane)

    def _create(self, parcel: Parcel) -> None:
        source = self._stations[parcel.demand.source]
        holding = source.holding(parcel)
        holding.held, holding.at_source = parcel.everything, True
        if self._policy.codes:
            view = holding.view(self._traffic.now_s)
            (parcel.forecast,) = self._policy.forecast(self._view(source), [view])
        self._at(parcel.due_s, _DEADLINE, functools.partial(self._expire, parcel))
        for outlet in source.outlets:
            self._traffic.consider(outlet, parcel)

    def _expire(self, parcel: Parcel) -> None:
        self._traffic.close_all(parcel.jobs)
        demand, size_bytes, delay_s = parcel.demand, 0.0, None
        if parcel.delivered_at_s is not None:
            size_bytes, delay_s = demand.size_bytes, parcel.delivered_at_s - demand.time_s
        elif arrived := self._stations[self._study.gateway].holdings.get(parcel):
            begun = stripes.useful(parcel.layout, PieceSet.of(arrived.partial), arrived.held)
            parts = (arrived.partial[number] for number in begun)
            worth_bytes = stripes.worth_bytes(parcel.layout, arrived.held)
            size_bytes = min(worth_bytes + sum(parts), demand.size_bytes - 1)
        self._fates[parcel.number] = Fate(
            delay_s is not None,
            round(size_bytes),
            round(parcel.relay_bytes),
            delay_s,
            parcel.forecast,
        )
        for station in list(parcel.holders):
            self._traffic.drop(station, parcel)

    def _up(self, contact: Contact) -> None:
        a, b = self._stations[contact.a], self._stations[contact.b]
        if self._policy.needs_statistics:
            self._knowledge.begin(contact)
        self._traffic.spread_receipts(a, b.receipts)
        self._traffic.spread_receipts(b, a.receipts)
        self._traffic.room.swap_progress(a, b)
        lanes: dict[Parcel | None, Lane] = {}
        outlets = Outlet(contact, a, b, lanes), Outlet(contact, b, a, lanes)
        outlets[1].back, outlets[0].back = outlets
        for outlet in outlets:
            outlet.sender.outlets[outlet] = None
            self._review(outlet)
            if outlet.receiver.is_gateway:
                self._count_gateway_contact(outlet.sender, +1)
        self._settle()
        rank = _DOWN if contact.volume_bytes is None else _INSTANT_DOWN
        self._at(contact.end_s, rank, functools.partial(self._down, outlets))

    def _down(self, outlets: tuple[Outlet, Outlet]) -> None:
        if self._policy.needs_statistics:
            self._knowledge.end(outlets[0].contact)
        for outlet in outlets:  # while still in contact, so that a last piece earns its receipt
            self._traffic.close_all(outlet.jobs.values())
        for outlet in outlets:
            del outlet.sender.outlets[outlet]
            if outlet.receiver.is_gateway:
                self._count_gateway_contact(outlet.sender, -1)

    def _count_gateway_contact(self, station: Station, change: int) -> None:
        """When a node reaches or leaves the gateway, its peers decide afresh, and so does it."""
        station.gateway_contacts += change
        for outlet in (outlet for outlet in station.outlets if not outlet.receiver.is_gateway):
            self._review(outlet)
            self._traffic.close_all(outlet.back.jobs.values())
            outlet.back.served.clear()
            self._review(outlet.back)

    def _review(self, outlet: Outlet) -> None:
        for parcel in outlet.sender.holdings:
            if parcel not in outlet.served and parcel not in outlet.jobs:
                self._traffic.consider(outlet, parcel)

    def _decide(self, outlet: Outlet, parcels: list[Parcel]) -> None:
        sender, receiver = outlet.sender, outlet.receiver
        by_id = {
            parcel.id: parcel
            for parcel in parcels
            if parcel in sender.holdings and sender.holdings[parcel].held
            if parcel not in outlet.jobs
        }
        if not by_id or outlet not in sender.outlets:
            return
        if receiver.is_gateway:
            decisions = [Decision(p.id, p.demand.size_bytes) for p in by_id.values()]
        else:
            item_views = [
                sender.holdings[parcel].view(
                    self._traffic.now_s,
                    theirs.load if (theirs := receiver.holdings.get(parcel)) else Load(),
                )
                for parcel in by_id.values()
            ]
            decisions = self._policy.decide(self._view(sender), self._view(receiver), item_views)
        for decision in decisions:
            parcel = by_id[decision.item_id]
            if not receiver.is_gateway:
                sender.holdings[parcel].plan = decision.plan
            if decision.size_bytes:
                self._traffic.offer(outlet, parcel, decision)

    def _view(self, station: Station) -> NodeView:
        if self._policy.needs_statistics:
            return self._knowledge.view(station.name, self._policy, self._traffic.now_s)
        return NodeView(station.name, self._policy.name, {}, station.gateway_contacts > 0)
