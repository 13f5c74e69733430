"""Telling a peer what this node holds, and hearing the same from it."""

from agent.engine.gossip.notices import Gossip, digest_of
from agent.engine.limits import NameBudget, names_in
from agent.engine.local_items import LocalItems
from agent.protocol.framing import ProtocolError
from agent.protocol.messages import MAX_HOLDINGS, Holding, Inventory
from agent.protocol.offer_queue import OfferQueue
from agent.protocol.session import Session
from agent.routing.base import Load
from agent.security.certificates import Member
from agent.storage.item import Item
from agent.storage.room import MAX_ITEMS

_IN_GREETING = 2 * MAX_HOLDINGS
# The pause between messages while pieces move, so that a long list takes little from them.
_WHILE_BUSY_S = 0.5


class Inventories:
    """One contact's exchange of inventories, in which each side lists the items that it holds.

    The most urgent items go in the greeting. The rest follow, and nobody waits for them. Only the
    engine's thread may touch it.
    """

    def __init__(
        self,
        local: LocalItems,
        session: Session,
        gossip: Gossip,
        queue: OfferQueue[Item],
        peer: Member,
    ) -> None:
        self._local = local
        self._session = session
        self._gossip = gossip
        self._queue = queue
        self._peer = peer
        self._untold: list[bytes] = []  # the items still to list, with the next one last
        self._told_at_s = local.clock.running_s()
        self._heard = 0
        self._names = NameBudget(lambda item_id: item_id in queue.peer_loads, {})
        self.informed = False  # whether the inventory in the peer's greeting has come

    def greet(self) -> None:
        first = self._queue.upcoming(_IN_GREETING)
        listed = (i.id for i in self._local.items.values() if self._lists(i))
        self._untold = list(dict.fromkeys([*first, *listed]))[::-1]
        self._tell(more=len(self._untold) > MAX_HOLDINGS)
        if self._untold:
            self._tell()

    def advance(self) -> float | None:
        """List more items if that is due. Returns the real seconds until there is more to tell."""
        if not self._untold or not self.informed:
            return None
        busy = self._session.outgoing.transfers or self._session.incoming.transfers
        wait_s = self._told_at_s + _WHILE_BUSY_S - self._local.clock.running_s() if busy else 0.0
        if wait_s <= 0:
            self._tell()
        return max(wait_s, 0.0)

    def hear(self, inventory: Inventory) -> None:
        local = self._local
        self._heard += len(inventory.holdings)
        if self._heard > MAX_ITEMS:
            raise ProtocolError(f"an inventory of over {MAX_ITEMS} items")
        self._gossip.announce_ended((each.item, each.attempt) for each in inventory.holdings)
        for item_id, attempt, load, arrived, confirmed in inventory.holdings:
            if confirmed is not None:
                self._gossip.announce_confirmed(item_id, confirmed)
            # For items on their way up, a gateway takes no hearsay and hands nothing to relays.
            if local.is_gateway and not ((i := local.items.get(item_id)) and i.recipients):
                continue
            names = names_in(load.plan, load.givers)
            if not (item_id in local.items and self._names.claim(item_id, names)):
                load = load._replace(plan=(), givers=())  # these two fields can be large
            self._queue.hear(item_id, attempt, load, arrived)
        self.informed |= not inventory.more

    @property
    def busy(self) -> bool:
        return bool(self._untold) or not self.informed

    def _lists(self, item: Item) -> bool:
        return bool(item.recipients) or self._local.may_offer(item, self._peer)

    def _tell(self, more: bool = False) -> None:
        ids, items = self._untold[-MAX_HOLDINGS:], self._local.items
        del self._untold[-MAX_HOLDINGS:]
        lines = tuple(map(_holding, filter(None, map(items.get, reversed(ids)))))
        self._session.send(Inventory(lines, more))
        self._told_at_s = self._local.clock.running_s()


def _holding(item: Item) -> Holding:
    confirmed = digest_of(item.confirmed) if item.recipients else None
    load = Load() if item.ended else item.load
    return Holding(item.id, item.attempt, load, item.progress, confirmed)
