"""How far one contact has got, for a person who wants to know when to walk on."""

from agent.base.report_types import ContactReport, Moving
from agent.engine.contact.sender import Sender
from agent.engine.contact.taker import ItemTaker
from agent.engine.local_items import LocalItems
from agent.protocol.messages import Remaining
from agent.protocol.session import Session
from agent.security.certificates import Member

# A contact is done only after this long with nothing moved. Each side says once a second whether it
# has more, but the first release never says.
_QUIET_S = 2.0
_SMOOTHING = 0.3
_MOST_MOVING = 5
_NOTHING = Remaining(0, False)


class ContactProgress:
    """Measures how much one contact has left to move, and tells the peer this side's part.

    It reports the contact as done only when neither side has work and nothing has moved for a
    moment. It has no say in what moves. Only the engine's thread may touch it.
    """

    def __init__(
        self, local: LocalItems, session: Session, peer: Member, sender: Sender, taker: ItemTaker
    ) -> None:
        self._local, self._session, self._peer = local, session, peer
        self._sender, self._taker = sender, taker
        self.theirs = self._told = _NOTHING
        self._looked_s = self._moved_s = local.clock.running_s()
        self._moved_bytes = 0
        self._bytes_per_s = 0.0

    def tend(self, talking: bool) -> None:
        """Measure the rate, and tell the peer what is left. Call this about once a second.

        `talking` says whether the two sides are still swapping lists.
        """
        now_s, moved_bytes = self._local.clock.running_s(), self._moved()
        if moved_bytes > self._moved_bytes and now_s > self._looked_s:
            rate = (moved_bytes - self._moved_bytes) / (now_s - self._looked_s)
            weight = _SMOOTHING if self._bytes_per_s else 1
            self._bytes_per_s += weight * (rate - self._bytes_per_s)
            self._moved_s = now_s
        self._looked_s, self._moved_bytes = now_s, moved_bytes
        mine = Remaining(self._sender.left_bytes, self._has_work(talking))
        if mine != self._told:
            self._session.send(mine)
            self._told = mine

    def report(self, talking: bool) -> ContactReport:
        session, sender, taker = self._session, self._sender, self._taker
        giving_bytes = sender.left_bytes
        taking_bytes = max(self.theirs.size_bytes, session.incoming.pending_bytes)
        quiet = self._local.clock.running_s() - self._moved_s >= _QUIET_S
        done = quiet and self._moved() == self._moved_bytes
        done &= not self.is_busy(talking)
        left_s = (giving_bytes + taking_bytes) / self._bytes_per_s if self._bytes_per_s else None
        moving: list[Moving] = [
            {"name": item.file.name, "sender": item.source, "giving": flow is session.outgoing}
            for flow in (session.outgoing, session.incoming)
            for item in filter(None, map(self._local.items.get, flow.transfers))
        ]
        return {
            "peer": self._peer.name,
            "gateway": self._peer.is_gateway,
            "done": done,
            "left_s": 0.0 if done else left_s and round(left_s, 1),
            "giving_bytes": 0 if done else giving_bytes,
            "taking_bytes": 0 if done else taking_bytes,
            "given_bytes": sender.sent_bytes,
            "taken_bytes": taker.received_bytes,
            "moving": moving[:_MOST_MOVING],
            "full": taker.was_full,
            "peer_full": sender.met_full,
        }

    def is_busy(self, talking: bool) -> bool:
        """Say whether either side is known to have more to say or to move."""
        return self._has_work(talking) or self.theirs.busy or bool(self._session.incoming.active)

    def _moved(self) -> int:
        return self._sender.sent_bytes + self._taker.received_bytes

    def _has_work(self, talking: bool) -> bool:
        return talking or self._sender.busy or self._taker.owes_receipt
