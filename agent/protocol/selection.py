"""Turning a decision into the pieces to offer. `lent` ones are on offer to another relay."""

import math
from typing import NamedTuple

from agent.protocol import stripes
from agent.protocol.ledger import RoutedItem
from agent.protocol.pieces import NO_PIECES, PieceSet
from agent.routing.base import Decision, Reason


class Selection(NamedTuple):
    pieces: PieceSet
    lent: PieceSet = NO_PIECES  # these are kept from other relays while the offer is open
    most_bytes: float = math.inf  # the sending stops after this many bytes


def for_gateway(ledger: RoutedItem, lent: PieceSet, codes: bool) -> Selection:
    """Choose the pieces to offer a gateway.

    A source that codes offers enough to rebuild the item alone, chosen so that they add to whatever
    relays bring.
    """
    if not (codes and ledger.at_source):
        return Selection(ledger.pieces.held)
    layout = ledger.layout
    # The short last piece is always in, or this would be more bytes than the plain item.
    last = PieceSet(1 << layout.pieces - 1) & ledger.pieces.held
    fresh = last | stripes.useful(layout, _fresh(ledger) - lent, last)
    return Selection(fresh | stripes.useful(layout, ledger.supply, fresh))


def for_relay(
    ledger: RoutedItem, decision: Decision, lent: PieceSet, codes: bool, at_gateway: bool
) -> Selection:
    free, layout = ledger.pieces.held - ledger.pieces.arrived - lent, ledger.layout
    if codes and ledger.at_source:
        pieces = _symbols(ledger, decision, lent, at_gateway)
    elif decision.max_splits:
        # The peer may have some of these copies already, so it is offered all that qualify.
        unspent = free - ledger.pieces.spent(decision.max_splits)
        return Selection(unspent, most_bytes=decision.size_bytes)
    else:
        load_bytes = layout.bytes_in(ledger.pieces.not_passed_on)
        from_spares_bytes = max(decision.size_bytes - load_bytes, 0)
        pieces = layout.covering(free - ledger.pieces.handed, decision.size_bytes)
        pieces |= layout.covering(free & ledger.pieces.handed, from_spares_bytes)
    return Selection(pieces, lent=pieces)


def _symbols(ledger: RoutedItem, decision: Decision, lent: PieceSet, at_gateway: bool) -> PieceSet:
    """Choose whole rows of symbols that nobody else has, within the budget."""
    layout = ledger.layout
    count = -(-decision.size_bytes // (layout.stripes * layout.symbol_bytes)) * layout.stripes
    if decision.why.reason not in (Reason.THROUGH, Reason.LATE):
        count = max(min(count, ledger.budget - len(lent)), 0)
    barred = lent | for_gateway(ledger, lent, codes=True).pieces if at_gateway else lent
    fresh = stripes.useful(layout, _fresh(ledger) - barred, ledger.pieces.arrived)
    if len(fresh) >= count:
        return fresh.first(count)
    used = stripes.useful(layout, ledger.supply - barred, ledger.pieces.arrived | fresh)
    return fresh | used.first(count - len(fresh))


def _fresh(ledger: RoutedItem) -> PieceSet:
    return ledger.supply - ledger.pieces.handed - ledger.pieces.spent(1)
