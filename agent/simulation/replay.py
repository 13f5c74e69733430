"""Replaying a trace under one policy, event by event, with no look at the future."""

import functools
import heapq
import itertools
from collections.abc import Callable

from agent.protocol import stripes
from agent.protocol.pieces import PieceSet
from agent.routing.base import NodeView, Policy
from agent.routing.terms import Terms
from agent.simulation.knowledge import Knowledge
from agent.simulation.links import Links
from agent.simulation.state import Burst, Lane, Outlet, Parcel, Role, Station
from agent.simulation.study import Fate, Study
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
        self._links = Links(study.rules, policy, self._view, self._schedule_burst)
        roles = (Role(name, name == study.gateway) for name in study.trace.degrees)
        self._stations = {role.name: Station(role, self._links) for role in roles}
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
            self._links.now_s = contact.start_s
            self._up(contact)
            if place % _REPORT_EVERY == 0:
                progress(place / len(contacts))
        self._run_until(last_s, _DEADLINE + 1)
        return [self._fates[number] for number in range(len(demands))]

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
        source = self._stations[parcel.demand.source]
        item = source.holding(parcel)
        item.held, item.at_source = parcel.layout.everything, True
        if self._policy.codes:
            (parcel.forecast,) = self._policy.forecast(source.view(), [item.view(source.now())])
        self._at(parcel.due_s, _DEADLINE, functools.partial(self._expire, parcel))
        for outlet in source.outlets:
            self._links.consider(outlet, parcel.id)

    def _expire(self, parcel: Parcel) -> None:
        self._links.close_all(parcel.jobs)
        demand, size_bytes, delay_s = parcel.demand, 0.0, None
        if parcel.delivered_at_s is not None:
            size_bytes, delay_s = demand.size_bytes, parcel.delivered_at_s - demand.time_s
        elif arrived := self._stations[self._study.gateway].items.get(parcel.id):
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
            station.pass_deadline(item := station.items[parcel.id])
            station.discard(item, "its fate is known")

    def _up(self, contact: Contact) -> None:
        a, b = self._stations[contact.a], self._stations[contact.b]
        if self._policy.needs_statistics:
            self._knowledge.begin(contact)
        self._links.spread_receipts(a, b.receipts)
        self._links.spread_receipts(b, a.receipts)
        lanes: dict[bytes, Lane] = {}
        outlets = Outlet(contact, a, b, lanes), Outlet(contact, b, a, lanes)
        outlets[1].back, outlets[0].back = outlets
        for outlet in outlets:
            outlet.sender.outlets[outlet] = None
        if not (a.is_gateway or b.is_gateway):
            told = [
                [(i.id, i.attempt, i.load, i.arrived) for i in s.items.values()] for s in (b, a)
            ]
            for outlet, inventory in zip(outlets, told, strict=True):
                for line in inventory:
                    outlet.offers.queue.hear(*line)
        for outlet in outlets:
            self._links.review(outlet)
            if outlet.receiver.is_gateway:
                self._count_gateway_contact(outlet.sender, +1)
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
            if outlet.receiver.is_gateway:
                self._count_gateway_contact(outlet.sender, -1)

    def _count_gateway_contact(self, station: Station, change: int) -> None:
        """When a node reaches or leaves the gateway, its peers decide afresh, and so does it."""
        station.gateway_contacts += change
        for outlet in (outlet for outlet in station.outlets if not outlet.receiver.is_gateway):
            self._links.review(outlet)
            self._links.review(outlet.back, afresh=True)

    def _view(self, station: Station) -> NodeView:
        if self._policy.needs_statistics:
            return self._knowledge.view(station.name, self._policy, self._links.now_s)
        return NodeView(station.name, self._policy.name, {}, station.gateway_contacts > 0)
