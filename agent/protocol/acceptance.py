"""The taking side's rules: what to ask for, and what a full node gives up for it."""

import itertools
from collections.abc import Collection
from typing import Generic, NamedTuple

from agent.protocol import stripes
from agent.protocol.holder import LATE_SHARE, Holder, Ledger, collects
from agent.protocol.ledger import Splits, credit
from agent.protocol.messages import Answer, Refusal
from agent.protocol.pieces import NO_PIECES, Layout, PieceSet
from agent.protocol.turns import Turn
from agent.routing.base import Grant, Ordering

# Only this many copies, the oldest, are weighed, since a full store is asked again with every
# offer.
_MOST_WEIGHED = 256
_SHORTLISTED, _SHORTLIST_S = 128, 1.0
_STUCK_S = 14 * 86400.0
# A newcomer must be worth this much more, or items of like worth would push each other out in turn.
_MARGIN = 1.5


class Bid(NamedTuple):
    """What the rules need of an offer."""

    pieces: PieceSet
    arrived: PieceSet
    grant: Grant
    owed: bool
    next_piece: int

    def outdated(self) -> "Bid":
        """Return the bid without what it says of an earlier attempt, which no longer holds."""
        return self._replace(arrived=NO_PIECES, grant=Grant(0.0, self.grant.lead_bytes, 0))


def lead_at_once(lead_bytes: int, answer: Answer, layout: Layout) -> int:
    """Return how much of the lead passes to the taker with its answer.

    A taker needs no bytes for the part of the lead that it has, or has the like of.
    """
    return 0 if answer.refusal else max(lead_bytes - layout.bytes_in(answer.wanted), 0)


class Acceptance(Generic[Ledger]):
    """The taking side of one contact: it answers one giver's offers, and makes room for them.

    It drops other items' pieces only when an arriving piece needs the room, and remembers an offer
    until `close`. It does no I/O. In the daemon, only the engine's thread may touch it.
    """

    def __init__(self, holder: Holder[Ledger], giver: str) -> None:
        self._holder = holder
        self._giver = giver
        # The pieces that may be dropped to make room, by open offer.
        self._victims: dict[bytes, list[tuple[Ledger, PieceSet]]] = {}
        self._grants: dict[bytes, Grant] = {}  # the grant of each open offer
        # Of each item that is coming and is on time, how its `Urgency` begins.
        self.coming: dict[bytes, tuple[float, Turn]] = {}
        self._on_time_bytes = 0
        self._shortlists: dict[tuple[float, ...], tuple[float, list[bytes]]] = {}

    def count_on_time(self) -> int:
        """Return how many bytes of items that are on time have come since the last call."""
        size_bytes, self._on_time_bytes = self._on_time_bytes, 0
        return size_bytes

    def answer(self, item: Ledger, bid: Bid, promised_bytes: int) -> Answer:
        """Answer an offer. `promised_bytes` of room are held for the giver's other offers."""
        offered, said, grant, owed, next_piece = bid
        item.routing.favoured |= owed
        item.routing.spare = grant.spare and (item.routing.spare or not item.pieces.held)
        holder, layout = self._holder, item.layout
        if not collects(holder, item):
            holder.hear_of_arrival(item, said)
        arrived = holder.at_gateway(item) | self.arrived(item, offered)
        # A piece that is about to leave must not be vouched for, or two nodes that offer it to
        # each other would both delete it.
        busy = offered & holder.lent_of(item.id)
        wanted = missing = stripes.useful(layout, offered - busy, item.pieces.held | arrived)
        room_bytes = self.room_for(item) - promised_bytes
        share_bytes = holder.room.share_left_bytes(item)
        if min(room_bytes, share_bytes) < layout.bytes_in(missing):
            found = self._victims[item.id] = self.victims(item)
            room_bytes += _bytes_in(found)
            share_bytes += _bytes_in(_of_its_share(found, item))
        room_bytes = int(min(room_bytes, share_bytes))
        if room_bytes < layout.bytes_in(missing):
            # An edge with little room keeps it for what is not said to be at another gateway.
            first = missing - said if collects(holder, item) else missing.from_number(next_piece)
            wanted = layout.fitting(first, room_bytes)
            wanted |= layout.fitting(missing - first, room_bytes - layout.bytes_in(wanted))
        kept = (offered & item.pieces.held) - busy
        if kept and self._giver not in item.routing.givers:
            credit(item.routing.givers, self._giver, 0)
            holder.note(item)
        self._grants[item.id] = grant
        item.routing.granted |= not item.pieces.held
        item.routing.hear_of_copies(grant)
        if wanted and item.deadline > holder.now():
            turn = Turn.SPARE if grant.spare else Turn.ON_TIME
            self.coming[item.id] = -item.terms.priority, turn
        refusal = Refusal.FULL if wanted != missing else Refusal.BUSY if busy else ""
        answer = Answer(item.id, wanted, kept, arrived, refusal)
        self._take_lead(item, lead_at_once(grant.lead_bytes, answer, layout))
        return answer

    def arrived(self, item: Ledger, pieces: PieceSet) -> PieceSet:
        """Return those of the pieces that the gateway has, or can compute from what it has."""
        return stripes.redundant(item.layout, pieces, self._holder.at_gateway(item))

    def room_for(self, item: Ledger) -> int:
        """Return the bytes that are free for this item.

        Items for devices get half of a relay, so that they keep no device's files from going up.
        """
        holder = self._holder
        room_bytes = holder.room.left_for(item)
        if not item.recipients or holder.is_gateway or item.awaits(holder.name):
            return room_bytes
        down_bytes, carried_bytes = holder.room.bytes_of(item.source), holder.room.carried_bytes
        return min(room_bytes, (room_bytes + carried_bytes) // 2 - down_bytes)

    def has_no_room(self, item: Ledger) -> bool:
        """Say whether none of the item would fit, even if others gave way."""
        if self._holder.room.share_left_bytes(item) <= 0:
            return not _of_its_share(self.victims(item), item)
        return self.room_for(item) <= 0 and not self.victims(item)

    def make_room(self, item: Ledger, size_bytes: int) -> bool:
        """Drop as few victims as it takes. Says whether the bytes now fit."""
        holder, found = self._holder, self._victims.get(item.id, [])
        while True:
            is_over_its_share = holder.room.share_left_bytes(item) < size_bytes
            if not is_over_its_share and self.room_for(item) >= size_bytes:
                return True
            useful = _of_its_share(found, item) if is_over_its_share else found
            if not useful:
                return False
            other, pieces = found.pop(next(n for n, each in enumerate(found) if each is useful[0]))
            if holder.items.get(other.id) is other and (pieces := pieces & other.pieces.held):
                holder.evict(other, pieces)

    def took(self, item: Ledger, pieces: PieceSet, splits: Splits) -> None:
        """Record that these pieces have been stored. `splits` are the giver's counts of copies."""
        item.pieces.adopt_splits(pieces, splits)
        credit(item.routing.givers, self._giver, size_bytes := item.layout.bytes_in(pieces))
        grant = self._grants[item.id]
        item.routing.tokens_bytes = max(item.routing.tokens_bytes, 0) + size_bytes * grant.tokens
        item.active_at = self._holder.now()
        item.routing.count_copy(size_bytes, item.layout, grant, self._giver == item.source)
        self._take_lead(item, size_bytes)
        self._on_time_bytes += size_bytes if item.id in self.coming else 0

    def close(self, item_id: bytes) -> None:
        self._victims.pop(item_id, None)
        self._grants.pop(item_id, None)
        self.coming.pop(item_id, None)

    def victims(self, newcomer: Ledger) -> list[tuple[Ledger, PieceSet]]:
        """Return the pieces that may be dropped for the newcomer, in the order in which they go.

        Lower priorities go first. Of its own priority, late items go, then spare copies, and then
        copies that are worth much less. Last go the newcomer's equals, if their source has far more
        aboard than its own. For a late item that is owed its turn, every item counts as an equal.

        Among many items, the first that one look finds serve for the offers of the next second.
        """
        holder, now = self._holder, self._holder.now()
        if len(holder.rivals()) <= holder.many_items:
            return self._victims_among(holder.rivals(), newcomer)
        routing = newcomer.routing
        kind = newcomer.terms.priority, newcomer.deadline > now, routing.favoured, routing.spare
        until, ids = self._shortlists.get(kind, (now, []))
        left = [item for item in map(holder.items.get, ids) if item and item.pieces.held]
        if now < until and (left or not ids):
            return self._victims_among(left, newcomer)
        found = self._victims_among(holder.rivals(), newcomer)
        self._shortlists[kind] = now + _SHORTLIST_S, [item.id for item, _ in found[:_SHORTLISTED]]
        return found

    def _victims_among(
        self, rivals: Collection[Ledger], newcomer: Ledger
    ) -> list[tuple[Ledger, PieceSet]]:
        holder, now = self._holder, self._holder.now()
        # An edge drops what the collector will not take, or still has.
        if collects(holder, newcomer):
            aboard = rivals if holder.is_edge else ()
            return [
                (i, i.pieces.held) for i in aboard if (i.declined or i.recipients) and i.pieces.held
            ]
        # Spares of what was passed on must not keep the rest of the same item out.
        spares = newcomer.pieces.kept_after_handover
        found = [(newcomer, spares)] if self._replaces_spares(newcomer) else []
        carried = [
            item
            for item in rivals
            if item.pieces.held and not item.at_source and item is not newcomer
            if not (item.awaits(holder.name) or collects(holder, item))
        ]
        if newcomer.recipients and not newcomer.awaits(holder.name):
            if self.room_for(newcomer) < holder.room.left_for(newcomer):
                carried = [item for item in carried if item.recipients]
            # An item for devices may wait for a dead device, so such items take turns.
            found += [
                (item, item.pieces.held)
                for item in carried
                if item.recipients and self._is_above(item)
                if item.pieces.kept_after_handover or now - item.active_at > _STUCK_S
            ]
            done = {item.id for item, _ in found}
            carried = [item for item in carried if item.id not in done]
        return found + self._outranked(carried, newcomer)

    def _outranked(self, carried: list[Ledger], newcomer: Ledger) -> list[tuple[Ledger, PieceSet]]:
        now, priority = self._holder.now(), newcomer.terms.priority
        favoured = self._favoured([*carried, newcomer])
        carried = [item for item in carried if item.id not in favoured]
        losers = [item for item in carried if item.terms.priority < priority]
        losers.sort(key=lambda item: (item.terms.priority, item.deadline > now, item.worth))
        equals = [item for item in carried if item.terms.priority == priority]
        late = [item for item in equals if item.deadline <= now]
        # What this node has passed on goes first, and then what has waited least.
        late.sort(key=lambda item: (not item.pieces.kept_after_handover, -item.deadline))
        # Late items do not push each other out in turn, but none keeps its room for ever.
        is_timely = newcomer.deadline > now or newcomer.id in favoured
        losers += [item for item in late if is_timely or now - item.active_at > _STUCK_S]
        found = [(item, item.pieces.held) for item in losers]
        if is_timely and self._holder.policy.order == Ordering.SIZE:
            copied = (i for i in equals if i.deadline > now and i.pieces.splits and i.pieces.copies)
            others = itertools.islice(copied, _MOST_WEIGHED)
            bar = not newcomer.routing.spare, newcomer.worth / _MARGIN
            ranked = sorted(others, key=lambda item: (not item.routing.spare, item.worth))
            found += [(i, i.pieces.copies) for i in ranked if (not i.routing.spare, i.worth) < bar]
        if newcomer.id in favoured and newcomer.deadline <= now:
            rest = carried
        elif self._giver != newcomer.source or newcomer.routing.spare:
            return found  # two relays could swap their loads for ever
        elif newcomer.deadline > now:
            rest = [i for i in equals if i.pieces.copies and i.worth <= newcomer.worth]
        else:
            rest = late
        listed = {item.id for item, _ in found}
        return found + self._evening_out([i for i in rest if i.id not in listed], newcomer)

    def _favoured(self, items: list[Ledger]) -> set[bytes]:
        """Return the ids of the late items that keep their room, since they were owed a turn.

        Every source is owed turns, so only the oldest count, as far as the late items' share goes.
        """
        now, found = self._holder.now(), set[bytes]()
        left_bytes = LATE_SHARE * self._holder.room.carried_bytes
        for item in sorted((i for i in items if i.routing.favoured), key=lambda i: i.deadline):
            is_stuck = item.pieces.held and now - item.active_at > _STUCK_S
            if left_bytes >= 0 and not (is_stuck or item.pieces.kept_after_handover):
                found.add(item.id)
                left_bytes -= item.lacking_bytes
        return found

    def _evening_out(self, items: list[Ledger], newcomer: Ledger) -> list[tuple[Ledger, PieceSet]]:
        """Choose pieces among these items, of the source that has the most aboard.

        Otherwise the devices that come first on a ferry's round could keep it full for ever.
        """
        loads = {name: self._holder.room.bytes_of(name) for name in {i.source for i in items}}
        most = max(sorted(loads), key=loads.__getitem__, default=newcomer.source)
        gap_bytes = (loads.get(most, 0) - self._holder.room.bytes_of(newcomer.source)) // 2
        due_bytes, found = min(gap_bytes, newcomer.lacking_bytes), []
        # Half of one item for half of another delivers neither, so only an owed item gets a part.
        is_owed = newcomer.routing.favoured and newcomer.deadline <= self._holder.now()
        if due_bytes < newcomer.lacking_bytes and not is_owed:
            return []
        theirs = (item for item in items if item.source == most)
        for item in sorted(theirs, key=lambda item: (item.terms.priority, item.worth)):
            if due_bytes <= 0:
                break
            pieces = item.pieces.held
            if item.held_bytes > gap_bytes:
                pieces = item.layout.covering(pieces, due_bytes)
            found.append((item, pieces))
            due_bytes -= item.layout.bytes_in(pieces)
        return found

    def _replaces_spares(self, item: Ledger) -> bool:
        """Say whether this giver's pieces may replace the item's pieces that were passed on.

        Only the source may do that, or for an item that goes to devices also its first giver.
        Otherwise two relays could swap their parts for ever.
        """
        if not item.pieces.kept_after_handover or item.awaits(self._holder.name):
            return False
        if item.recipients:
            return self._is_above(item)
        return self._holder.policy.codes and self._giver == item.source

    def _is_above(self, item: Ledger) -> bool:
        return self._giver in (item.source, next(iter(item.routing.givers), ""))

    def _take_lead(self, item: Ledger, size_bytes: int) -> None:
        grant = self._grants[item.id]
        if size_bytes := min(size_bytes, grant.lead_bytes):
            self._grants[item.id] = grant._replace(lead_bytes=grant.lead_bytes - size_bytes)
            lead_bytes = max(item.routing.lead_bytes, 0) + size_bytes
            item.routing.lead_bytes = min(lead_bytes, item.layout.size_bytes)


def _bytes_in(victims: list[tuple[Ledger, PieceSet]]) -> int:
    return sum(item.layout.bytes_in(pieces) for item, pieces in victims)


def _of_its_share(
    victims: list[tuple[Ledger, PieceSet]], newcomer: Ledger
) -> list[tuple[Ledger, PieceSet]]:
    """Return the victims that make way within the share of the newcomer's source."""
    source, priority = newcomer.source, newcomer.terms.priority
    return [v for v in victims if v[0].source == source and v[0].terms.priority < priority]
