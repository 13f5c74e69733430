"""One contact's exchange of bulletins: Digests → Serials → AskPostings → Postings."""

import itertools
import logging
from collections.abc import Iterable

from agent.engine.gossip.bulletins import BulletinIntake
from agent.engine.local_items import LocalItems
from agent.protocol import messages
from agent.protocol.bulletins import HEALTH, MAX_DEVICES, TOPICS, Subject
from agent.protocol.messages import (
    AskPostings,
    Digests,
    Message,
    Postings,
    Serials,
)
from agent.protocol.session import Session
from agent.security.certificates import Member, NotAuthenticError

# The pause between messages while pieces move, so that a long list takes little from them.
_WHILE_BUSY_S = 0.25
_LINK_SHARE = 0.2  # on a slow link the pause grows, to keep bulletins to this share of the time
# Bulletins that come this early in a contact are written at once, as a ferry may be switched off.
_FIRST_S = 30.0

log = logging.getLogger(__name__)


class BulletinExchange:
    """Swaps bulletins with one peer, until each side has the newer of every subject.

    One request is outstanding at a time, and while pieces move it pauses between messages. It lists
    nothing before the peer has sent its digests. Only the engine's thread may touch it.
    """

    def __init__(
        self, local: LocalItems, intake: BulletinIntake, session: Session, peer: Member
    ) -> None:
        self._local, self._session, self._peer = local, session, peer
        self._intake, self._board = intake, intake.board
        self._now_s = local.clock.running_s
        self._began_s = self._sent_s = self._now_s()
        self._pause_s = _WHILE_BUSY_S
        # Whether the peer's digests have come. The first release knows no bulletins, and never
        # sends any.
        self._greeted = False
        self._untold: dict[Subject, None] = {}
        # The subjects to ask for, each with the peer's serial.
        self._wanted: dict[Subject, int] = {}
        self._asked: dict[Subject, int] = {}

    @property
    def busy(self) -> bool:
        return bool(self._untold or self._wanted or self._asked)

    def greet(self) -> None:
        self._push_own()
        self._session.send(Digests(tuple(self._board.digests)))

    def hear(self, posted: Iterable[Subject]) -> None:
        # Health that has reached a gateway need not be carried any further just now.
        arrived = self._local.is_gateway and not self._peer.is_collector
        for subject in posted if self._greeted else ():
            if subject == self._board.own_health:
                self._push_own()
            elif subject.topic != HEALTH or not (arrived or subject.device == self._peer.name):
                self._untold[subject] = None

    def handle(self, message: Message) -> bool:
        """Act on the message if it is about bulletins, and say whether it was."""
        board = self._board
        match message:
            case Digests():
                self._on_digests(message)
            case Serials():
                self._on_serials(message)
            case AskPostings():
                if self._local.is_collector and self._wanted and not self._asked:
                    self._ask()  # or this answer could replace settings that it has forgotten
                found = (board.posting(each) for each in message.subjects if each in board.entries)
                self._session.send(Postings(tuple(found)))
            case Postings():
                self._on_postings(message)
            case _:
                return False
        return True

    def advance(self) -> float | None:
        """List or ask for bulletins if that is due. Returns the real seconds until more is."""
        if not (self._untold or (self._wanted and not self._asked)):
            return None
        moving = self._session.outgoing.transfers or self._session.incoming.transfers
        if moving and (wait_s := self._sent_s + self._pause_s - self._now_s()) > 0:
            return wait_s
        self._sent_s = self._now_s()
        if self._untold:
            self._tell(_some(self._untold, messages.MAX_LISTED))
        if self._wanted and not self._asked:
            self._ask()
        return 0.0

    def _push_own(self) -> None:
        if (own := self._board.own_health) in self._board.entries:
            self._session.send(Postings((self._board.posting(own),), asked=False))

    def _on_digests(self, message: Digests) -> None:
        if self._greeted:
            return
        self._greeted, mine = True, self._board.digests
        unlike = {n for n, digest in enumerate(message.buckets) if digest != mine[n]}
        subjects = [each for each in self._board.entries if each.bucket in unlike]
        subjects.sort(key=lambda each: each.device != self._peer.name)
        self._untold = dict.fromkeys(subjects)

    def _tell(self, subjects: list[Subject]) -> None:
        topics: dict[str, dict[str, int]] = {}
        for subject in subjects:
            del self._untold[subject]
            if entry := self._board.entries.get(subject):
                topics.setdefault(subject.topic, {})[subject.device] = entry.serial
        self._session.send(Serials(topics))

    def _on_serials(self, message: Serials) -> None:
        for topic, serials in message.topics.items():
            for device, serial in serials.items():
                subject = Subject(topic, device)
                room = len(self._wanted) < len(TOPICS) * MAX_DEVICES
                if room and self._board.wants(subject, serial):
                    self._wanted[subject] = serial

    def _ask(self) -> None:
        for subject in _some(self._wanted, messages.MAX_POSTINGS):
            if self._board.wants(subject, serial := self._wanted.pop(subject)):
                self._asked[subject] = serial
        if self._asked:
            self._session.send(AskPostings(tuple(self._asked)))

    def _on_postings(self, message: Postings) -> None:
        board, asked = self._board, self._asked if message.asked else {}
        if message.asked:
            self._asked = {}
            self._pause_s = max((self._now_s() - self._sent_s) / _LINK_SHARE, _WHILE_BUSY_S)
        for posting in message.postings:
            try:
                bulletin = self._intake.take(posting, self._peer.name)
            except NotAuthenticError as error:
                log.warning("rejected a bulletin from %s: %s", self._peer.name, error)
                self._local.tallies.count_dropped("forged bulletin")
                return  # one warning for the message is enough
            # Another peer may have brought a newer one since this was asked for. And a device
            # that has been wiped counts from 0 until it hears of its old serial.
            subject, expected = bulletin.subject, board.serial(bulletin.subject)
            is_the_peers = subject == (HEALTH, self._peer.name)
            if bulletin.serial < asked.get(subject, expected) and not is_the_peers:
                self._local.tallies.count_dropped("replayed bulletin")
        if self._now_s() - self._began_s < _FIRST_S:
            board.save()


def _some(subjects: Iterable[Subject], count: int) -> list[Subject]:
    return list(itertools.islice(subjects, count))
