"""The taking side's rules: what to ask for, and what a full node gives up for it."""

import itertools
from typing import Generic

from agent.protocol import stripes
from agent.protocol.holder import Holder, Ledger
from agent.protocol.ledger import Splits, credit
from agent.protocol.messages import Answer, Refusal
from agent.protocol.pieces import PieceSet

_MOST_WEIGHED = 256  # the oldest; a full store is asked again with every offer
_MARGIN = 1.5  # or items of like worth would push each other out in turn


class Acceptance(Generic[Ledger]):
    """One direction of one contact."""

    def __init__(self, holder: Holder[Ledger], giver: str) -> None:
        self._holder = holder
        self._giver = giver
        self._victims: dict[bytes, list[tuple[Ledger, PieceSet]]] = {}  # by open offer

    def answer(
        self, item: Ledger, offered: PieceSet, said: PieceSet, promised_bytes: int
    ) -> Answer:
        """The giver has `said` what is at a gateway. Its other offers have `promised_bytes`."""
        holder, layout = self._holder, item.layout
        if not holder.is_gateway:
            holder.hear_of_arrival(item, said)
        arrived = holder.at_gateway(item) | self.arrived(item, offered)
        # A piece that is about to leave must not be vouched for, or two nodes that offer it to
        # each other would both delete it.
        busy = offered & holder.lent_of(item.id)
        wanted = missing = stripes.useful(layout, offered - busy, item.held | arrived)
        room_bytes = holder.room_for(item) - promised_bytes
        if room_bytes < layout.bytes_in(missing):
            found = self._victims[item.id] = self.victims(item)
            room_bytes += sum(other.layout.bytes_in(pieces) for other, pieces in found)
        room_bytes = int(min(room_bytes, holder.share_left_bytes(item.source)))
        if room_bytes < layout.bytes_in(missing):
            # An edge with little room keeps it for what is not said to be at another gateway.
            first = missing - said if holder.is_edge else missing
            wanted = layout.fitting(first, room_bytes)
            wanted |= layout.fitting(missing - first, room_bytes - layout.bytes_in(wanted))
        kept = (offered & item.held) - busy
        if kept and self._giver not in item.givers:
            credit(item.givers, self._giver, 0)
            holder.note(item)
        refusal = Refusal.FULL if wanted != missing else Refusal.BUSY if busy else ""
        return Answer(item.id, wanted, kept, arrived, refusal)

    def arrived(self, item: Ledger, pieces: PieceSet) -> PieceSet:
        """Those of the pieces that the gateway has, or can compute from what it has."""
        return stripes.redundant(item.layout, pieces, self._holder.at_gateway(item))

    def make_room(self, item: Ledger, size_bytes: int) -> bool:
        """Drop as few victims as it takes. Says whether the bytes now fit."""
        holder, found = self._holder, self._victims.get(item.id, [])
        if holder.share_left_bytes(item.source) < size_bytes:
            return False
        while holder.room_for(item) < size_bytes:
            if not found:
                return False
            other, pieces = found.pop(0)
            if holder.items.get(other.id) is other and (pieces := pieces & other.held):
                holder.evict(other, pieces)
        return True

    def took(self, item: Ledger, pieces: PieceSet, splits: Splits) -> None:
        """`splits` are the giver's."""
        item.adopt_splits(pieces, splits)
        credit(item.givers, self._giver, item.layout.bytes_in(pieces))

    def close(self, item_id: bytes) -> None:
        self._victims.pop(item_id, None)

    def victims(self, newcomer: Ledger) -> list[tuple[Ledger, PieceSet]]:
        """In the order in which they go. Pieces that were moved here are never given up."""
        holder = self._holder
        if holder.is_edge:  # except what the collector will not take
            return [(item, item.held) for item in holder.rivals() if item.declined and item.held]
        if holder.is_gateway or not holder.policy.codes:
            return []
        # Spares of what was passed on must not keep the rest of the same item out.
        spares = newcomer.spares
        found = [(newcomer, spares)] if self._giver == newcomer.source and spares else []
        carried = (
            item
            for item in holder.rivals()
            if item.splits and item is not newcomer and not item.at_source and item.copies
        )
        if others := list(itertools.islice(carried, _MOST_WEIGHED)):
            item_views = [item.view(holder.now()) for item in (newcomer, *others)]
            new, *worths = holder.policy.worth(holder.view(), item_views)
            ranked = sorted(zip(worths, others, strict=True), key=lambda pair: pair[0])
            found += [(item, item.copies) for worth, item in ranked if _MARGIN * worth < new]
        return found
