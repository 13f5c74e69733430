"""The room in the relays' stores: what takes it, what frees it, and who waits for it."""

from collections.abc import Callable

from agent.protocol.ledger import giving_way
from agent.protocol.pieces import NO_PIECES, PieceSet
from agent.routing.base import NodeView, Policy
from agent.simulation.state import Holding, Outlet, Parcel, Station
from agent.simulation.study import Rules


class RelayRoom:
    def __init__(
        self,
        rules: Rules,
        policy: Policy,
        view: Callable[[Station], NodeView],
        consider: Callable[[Outlet, Parcel], None],
    ) -> None:
        """`consider` is called for an item that was refused, once there may be room for it."""
        self._rules = rules
        self._policy = policy
        self._view = view
        self._consider = consider

    def swap_progress(self, a: Station, b: Station) -> None:
        """Each tells the other what the gateway is known to have, of the items that both know."""
        if a.is_gateway or b.is_gateway:
            return
        for parcel in [parcel for parcel in a.holdings if parcel in b.holdings]:
            one, other = a.holdings[parcel], b.holdings[parcel]
            if one.arrived != other.arrived:
                self.hear_of_arrival(a, one, other.arrived)
                self.hear_of_arrival(b, other, one.arrived)

    def hear_of_arrival(self, station: Station, holding: Holding, pieces: PieceSet) -> None:
        holding.arrived |= pieces
        if not holding.at_source:
            self.release(station, holding, pieces)

    def room_bytes(self, station: Station, parcel: Parcel) -> int:
        if not self._rules.isolated:
            return self._rules.storage_bytes - station.carried_bytes
        holding = station.holding(parcel)
        return self._rules.storage_bytes - parcel.layout.bytes_in(holding.held | holding.incoming)

    def make_room(
        self, station: Station, newcomer: Holding, size_bytes: int, from_source: bool, now_s: float
    ) -> None:
        parcel = newcomer.parcel
        if not self._policy.codes or self.room_bytes(station, parcel) >= size_bytes:
            return
        if from_source:  # spares that are still on their way to a peer stay
            busy = any(job.outlet.sender is station for job in parcel.jobs)
            self.release(station, newcomer, NO_PIECES if busy else newcomer.spares, wake=False)
        if self._rules.isolated:
            return
        others = [
            holding
            for holding in station.holdings.values()
            if holding.held and not holding.at_source and holding is not newcomer
            if holding.copies and not any(j.outlet.sender is station for j in holding.parcel.jobs)
        ]
        item_views = [holding.view(now_s) for holding in (newcomer, *others)]
        new, *worths = self._policy.worth(self._view(station), item_views)
        for place in giving_way(worths, new):
            if self.room_bytes(station, parcel) < size_bytes:
                self.release(station, others[place], others[place].copies, wake=False)

    def release(
        self, station: Station, holding: Holding, pieces: PieceSet, wake: bool = True
    ) -> None:
        if pieces := pieces & holding.held:
            holding.held -= pieces
            holding.handed -= pieces
            if not holding.at_source:
                station.carried_bytes -= holding.layout.bytes_in(pieces)
                if wake:
                    self.offer_room(station, holding.parcel)

    def offer_room(self, station: Station, freed: Parcel) -> None:
        for inlet in (outlet.back for outlet in station.outlets):
            waiting = inlet.starved & {freed} if self._rules.isolated else inlet.starved
            for parcel in sorted(waiting, key=lambda parcel: parcel.number):
                inlet.starved.remove(parcel)
                self._consider(inlet, parcel)
