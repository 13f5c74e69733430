"""Replaying a trace under one policy, event by event, with no look at the future."""

import functools
import heapq
import itertools
import math
from collections.abc import Callable

from agent.protocol import stripes
from agent.protocol.pieces import PieceSet
from agent.protocol.renewal import keeping_progress
from agent.routing.base import NodeView, Policy, Replicating
from agent.routing.terms import Terms
from agent.simulation.knowledge import Knowledge
from agent.simulation.links import Links
from agent.simulation.state import Burst, Lane, Outlet, Parcel, Role, Station
from agent.simulation.study import ItemOutcome, Study
from agent.traces.trace import TraceContact
from agent.traces.workload import Demand

# What happens first at one moment. An item can use a contact at its creation and at its deadline.
_BURST, _DOWN, _CREATE, _UP, _INSTANT_DOWN, _DEADLINE = range(6)
_REPORT_EVERY = 500
_TICK_S = 3600.0  # the daemon repeats its status, and looks for overdue receipts, more often


def replay(
    study: Study, policy: Policy, progress: Callable[[float], object] = lambda _: None
) -> list[ItemOutcome]:
    """The fate of each item, in the workload's order. `progress` gets the share done."""
    return _Replay(study, policy).run(progress)


class _Replay:
    """One run of the simulator: the stations, the queue of events, and the items' fates.

    Events run in order of time, then of rank, then of scheduling, so a study always gives the same
    result. Call `run` once.
    """

    def __init__(self, study: Study, policy: Policy) -> None:
        self._study = study
        self._policy = policy
        self._links = Links(study.rules, policy, self._view, self._schedule_burst)
        roles = (Role(name, name == study.gateway) for name in study.trace.degrees)
        self._stations = {role.name: Station(role, self._links) for role in roles}
        needs = policy.needs_graph, policy.needs_paths or bool(study.down)
        rate, start_s = study.rules.bytes_per_s, study.trace.start_s
        self._knowledge = Knowledge(study.gateway, rate, start_s, *needs)
        self._events: list[tuple[float, int, int, Callable[[], None]]] = []
        self._serial = itertools.count()
        self._fates: dict[int, ItemOutcome] = {}
        self._open: dict[Outlet, None] = {}  # one direction of each contact
        self._ticking = False

    def run(self, progress: Callable[[float], object]) -> list[ItemOutcome]:
        contacts = self._study.trace.contacts
        parcels = [self._parcel(*each) for each in enumerate(self._study.demands)]
        for parcel in parcels:
            self._at(parcel.demand.time_s, _CREATE, functools.partial(self._create, parcel))
        last_s = max(parcel.due_s for parcel in parcels)
        for place, contact in enumerate(contacts):
            self._run_until(contact.start_s, _UP)
            if contact.start_s > last_s and not any(self._is_awaited(p) for p in parcels):
                break
            self._links.now_s = contact.start_s
            self._up(contact)
            if place % _REPORT_EVERY == 0:
                progress(place / len(contacts))
        self._run_until(math.inf, 0)
        ever = ((self._fates[p.number], p.delivered_at_s is not None) for p in parcels)
        return [fate._replace(delivered_ever=is_delivered) for fate, is_delivered in ever]

    def _parcel(self, number: int, demand: Demand) -> Parcel:
        study = self._study
        terms = Terms(demand.deadline_s, redundancy=study.rules.redundancy)
        if number in study.down:
            return Parcel(number, demand, terms, study.gateway, (demand.source,))
        return Parcel(number, demand, terms, demand.source, ())

    def _is_awaited(self, parcel: Parcel) -> bool:
        return parcel.delivered_at_s is None and bool(parcel.holders)

    def _at(self, at_s: float, rank: int, action: Callable[[], None]) -> None:
        heapq.heappush(self._events, (at_s, rank, next(self._serial), action))

    def _schedule_burst(self, at_s: float, burst: Burst) -> None:
        self._at(at_s, _BURST, functools.partial(self._links.finish, burst, burst.size_bytes))

    def _run_until(self, at_s: float, rank: int) -> None:
        while self._events and self._events[0][:2] < (at_s, rank):
            self._links.now_s, _, _, action = heapq.heappop(self._events)
            action()
            self._links.settle()

    def _create(self, parcel: Parcel) -> None:
        source = self._stations[parcel.source]
        item = source.holding(parcel)
        item.pieces.held, item.at_source = parcel.layout.everything, True
        if self._policy.codes and not parcel.recipients:
            parcel.forecast = source.forecast(item)
        self._at(parcel.due_s, _DEADLINE, functools.partial(self._expire, parcel))
        for outlet in source.outlets:
            self._links.consider(outlet, parcel.id)

    def _expire(self, parcel: Parcel) -> None:
        for job in parcel.jobs:  # so that what has crossed is counted, and the rest waits its turn
            job.offered.again = True
        self._links.close_all(parcel.jobs)
        demand, size_bytes, delay_s = parcel.demand, 0.0, None
        if parcel.delivered_at_s is not None:
            size_bytes, delay_s = demand.size_bytes, parcel.delivered_at_s - demand.time_s
        elif arrived := next((i for s, i in parcel.holdings() if s.is_destination(i)), None):
            begun = stripes.useful(parcel.layout, PieceSet.of(arrived.partial), arrived.pieces.held)
            parts = (arrived.partial[number] for number in begun)
            worth_bytes = stripes.worth_bytes(parcel.layout, arrived.pieces.held)
            size_bytes = min(worth_bytes + sum(parts), demand.size_bytes - 1)
        sizes = round(size_bytes), round(parcel.relay_bytes)
        self._fates[parcel.number] = ItemOutcome(
            delay_s is not None, *sizes, delay_s, parcel.forecast
        )
        for station, item in parcel.holdings():
            station.meet_deadline(item)
        # What only its destination has, or alone is delivered, can change no figure any more.
        carried = any(i.pieces.held and not s.is_destination(i) for s, i in parcel.holdings())
        if not carried or (self._study.rules.isolated and delay_s is not None):
            self._links.forget(parcel)

    def _tick(self) -> None:
        """Renew overdue items and review offers on lasting contacts, as the daemon does."""
        now_s = self._links.now_s
        lasting = [o for o in self._open if o.contact.start_s <= now_s - _TICK_S / 2]
        if self._policy.needs_statistics:
            self._knowledge.refresh([outlet.contact for outlet in lasting], now_s)
        for outlet in (each for o in lasting for each in (o, o.back)):
            self._renew_overdue(outlet.sender)
            if not outlet.receiver.is_gateway:
                self._links.review(outlet)
        self._ticking = False
        self._keep_ticking()

    def _keep_ticking(self) -> None:
        if self._open and not self._ticking:
            self._ticking = True
            self._at((self._links.now_s // _TICK_S + 1) * _TICK_S, _DEADLINE, self._tick)

    def _renew_overdue(self, station: Station) -> None:
        for item in station.overdue():
            with keeping_progress(item, isinstance(self._policy, Replicating)):
                item.attempts += 1
                item.begin_afresh()
            self._links.renewed(station, item.id)

    def _up(self, contact: TraceContact) -> None:
        a, b = self._stations[contact.a], self._stations[contact.b]
        self._renew_overdue(a)
        self._renew_overdue(b)
        if self._policy.needs_statistics:
            self._knowledge.begin(contact)
        self._links.spread_receipts(a, b.receipts)
        self._links.spread_receipts(b, a.receipts)
        lanes: dict[bytes, Lane] = {}
        outlets = Outlet(contact, a, b, lanes), Outlet(contact, b, a, lanes)
        outlets[1].back, outlets[0].back = outlets
        for outlet in outlets:
            outlet.sender.outlets[outlet] = None
            outlet.sender.met.add(outlet.receiver.name)
        if not (a.is_gateway or b.is_gateway):
            aboard = b.items.values(), a.items.values()
            told = [[(i.id, i.attempt, i.load, i.pieces.arrived) for i in each] for each in aboard]
            for outlet, inventory in zip(outlets, told, strict=True):
                for line in inventory:
                    outlet.offers.queue.hear(*line)
        for outlet in outlets:
            self._links.review(outlet)
            self._look_around(outlet, +1)
        self._open[outlets[0]] = None
        self._keep_ticking()
        self._links.settle()
        rank = _DOWN if contact.volume_bytes is None else _INSTANT_DOWN
        self._at(contact.end_s, rank, functools.partial(self._down, outlets))

    def _down(self, outlets: tuple[Outlet, Outlet]) -> None:
        if self._policy.needs_statistics:
            self._knowledge.end(outlets[0].contact)
        for outlet in outlets:  # while still in contact, so that a last piece earns its receipt
            self._links.close_all(outlet.jobs.values())
        for outlet in outlets:
            del outlet.sender.outlets[outlet]
            outlet.offers.end()
            self._look_around(outlet, -1)
        del self._open[outlets[0]]

    def _look_around(self, came_or_went: Outlet, change: int) -> None:
        """When a node's situation changes, its peers decide afresh, and so does it."""
        station, passing = came_or_went.sender, came_or_went.sender.passing
        station.gateway_contacts += change * came_or_went.receiver.is_gateway
        others = [o for o in station.outlets if not o.receiver.is_gateway and o is not came_or_went]
        if self._policy.codes:
            now_s = self._links.now_s
            station.passing = bool(others) and self._knowledge.is_passing(station.name, now_s)
        has_moved = came_or_went.receiver.is_gateway or passing != station.passing
        for outlet in others if has_moved else ():
            self._links.review(outlet)
            self._links.review(outlet.back, afresh=True)

    def _view(self, station: Station) -> NodeView:
        if self._policy.needs_statistics:
            return self._knowledge.view(station.name, self._policy, self._links.now_s)
        return NodeView(station.name, self._policy.name, {}, station.gateway_contacts > 0)
