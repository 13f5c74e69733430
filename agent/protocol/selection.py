"""Turning a decision into the pieces to offer. `lent` ones are on offer to another relay."""

import math
from typing import NamedTuple

from agent.protocol import stripes
from agent.protocol.pieces import NO_PIECES, PieceSet
from agent.protocol.stock import Stock
from agent.routing.base import Decision, Reason


class Selection(NamedTuple):
    pieces: PieceSet
    lent: PieceSet = NO_PIECES  # to be kept from other relays while the offer is open
    most_bytes: float = math.inf  # where the sending stops


def for_gateway(stock: Stock, lent: PieceSet, codes: bool) -> Selection:
    """A source that codes offers enough alone, and such that it adds to whatever relays bring."""
    if not (codes and stock.at_source):
        return Selection(stock.held)
    layout = stock.layout
    # The short last piece is always in, or this would be more bytes than the plain item.
    last = PieceSet(1 << layout.pieces - 1) & stock.held
    fresh = last | stripes.useful(layout, _fresh(stock) - lent, last)
    return Selection(fresh | stripes.useful(layout, stock.supply, fresh))


def for_relay(
    stock: Stock, decision: Decision, lent: PieceSet, codes: bool, at_gateway: bool
) -> Selection:
    free, layout = stock.held - stock.arrived - lent, stock.layout
    if codes and stock.at_source:
        pieces = _symbols(stock, decision, lent, at_gateway)
    elif decision.max_splits:
        # The peer may have some of these copies already, so it is offered all that qualify.
        return Selection(free - stock.spent(decision.max_splits), most_bytes=decision.size_bytes)
    else:
        beyond_custody_bytes = max(decision.size_bytes - layout.bytes_in(stock.custody), 0)
        pieces = layout.covering(free - stock.handed, decision.size_bytes)
        pieces |= layout.covering(free & stock.handed, beyond_custody_bytes)
    return Selection(pieces, lent=pieces)


def _symbols(stock: Stock, decision: Decision, lent: PieceSet, at_gateway: bool) -> PieceSet:
    """Whole rows of symbols that nobody else has, within the budget."""
    layout = stock.layout
    count = -(-decision.size_bytes // (layout.stripes * layout.symbol_bytes)) * layout.stripes
    if decision.why.reason != Reason.THROUGH:
        count = max(min(count, stock.budget - len(lent) - decision.reserve * layout.pieces), 0)
    barred = lent | for_gateway(stock, lent, codes=True).pieces if at_gateway else lent
    fresh = stripes.useful(layout, _fresh(stock) - barred, stock.arrived)
    if len(fresh) >= count:
        return fresh.first(count)
    used = stripes.useful(layout, stock.supply - barred, stock.arrived | fresh)
    return fresh | used.first(count - len(fresh))


def _fresh(stock: Stock) -> PieceSet:
    return stock.supply - stock.handed - stock.spent(1)
