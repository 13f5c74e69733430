"""What a carrier bears beside pieces: revocations, notices, bulletins, and what has arrived.

Each is signed, so it makes no difference who wrote the pack. This runs on the engine's thread.
"""

import contextlib
import itertools
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import TypeVar

from agent.base import schema
from agent.carrier.pack import PackMetadata
from agent.engine.gossip.bulletins import BulletinIntake
from agent.engine.gossip.notices import Settlement
from agent.protocol.bulletins import Bulletin, Posting
from agent.protocol.documents import Arrivals, Headline, Notice, Signed
from agent.protocol.framing import ProtocolError
from agent.protocol.messages import MAX_POSTINGS
from agent.protocol.pieces import NO_PIECES, PieceSet
from agent.security import signatures
from agent.security.certificates import NotAuthenticError

FORGED = "forged"
_MOST_NOTICES = 30_000
_NOTICES_AT_ONCE = 16
# A notice stays on the carrier for two rounds, so that a relay gets it too, even one that comes
# after the source on the round.
_ROUNDS = 2
_MOST_ARRIVALS = 1024

T = TypeVar("T")


class MetadataExchange:
    """Takes in the metadata that one carrier brings, and chooses the metadata that it takes away.

    The node keeps nothing from a pack before its signature is checked. Only the engine's thread may
    call these methods.
    """

    def __init__(
        self, settlement: Settlement, bulletins: BulletinIntake, carrier: str, skipped: Counter[str]
    ) -> None:
        self._settlement, self._trust = settlement, settlement.trust
        self._local = settlement.local
        self._bulletins, self._carrier, self._skipped = bulletins, carrier, skipped
        # Each item's count of rounds, as in `PackMetadata.awaited`, oldest first.
        self.awaited: dict[bytes, int] = {}
        self._arrivals: dict[bytes, tuple[Arrivals, Signed]] = {}
        self.news = 0

    def hear(self, metadata: PackMetadata, elapsed_s: float) -> None:
        try:
            self._trust.revoke(metadata.revocations)
        except ProtocolError:  # `revoke` has already counted it in the node's tallies
            self._skipped[FORGED] += 1
        for headline, notice in zip(metadata.headlines, metadata.notices, strict=False):
            with self._checking("notice"):
                item = self._local.items.get(headline.item)
                self._hear_notice(headline, notice)
                if metadata.awaited and not (item and not item.recipients):
                    self.want(headline.item, metadata.awaited - self._is_own(headline.item))
        for posting in metadata.postings:
            with self._checking("bulletin"):
                self._hear_posting(posting._replace(age_s=min(posting.age_s + elapsed_s, 1e12)))
        for signed in metadata.arrivals:
            with self._checking("notice"):
                self._hear_arrivals(signed)
        self._bulletins.board.save()

    def want(self, item_id: bytes, rounds: int = _ROUNDS) -> None:
        if rounds := max(self.awaited.pop(item_id, 0), rounds):
            self.awaited[item_id] = rounds
        if len(self.awaited) > _MOST_NOTICES:
            del self.awaited[next(iter(self.awaited))]

    def arrived(self, item_id: bytes) -> PieceSet:
        return self._arrivals[item_id][0].pieces if item_id in self._arrivals else NO_PIECES

    def tell(self) -> Iterator[PackMetadata]:
        """Yield the metadata to write, the most important first, since not all of it may fit."""
        board = self._bulletins.board
        if self._trust.revoked:
            yield PackMetadata(revocations=self._trust.revoked)
        others = [subject for subject in board.entries if subject != board.own_health]
        if board.own_health in board.entries:
            yield PackMetadata(postings=(board.posting(board.own_health),))
        for arrivals in _batches(self._arrivals_to_tell(), 8):
            yield PackMetadata(arrivals=arrivals)
        # Notices and postings alternate, so that on a very small stick neither keeps the other off.
        batches = (
            [s for s in some if s in board.entries] for some in _batches(others, MAX_POSTINGS)
        )
        postings = (PackMetadata(postings=tuple(map(board.posting, some))) for some in batches)
        yield from filter(None, itertools.chain(*itertools.zip_longest(self._notices(), postings)))

    @contextlib.contextmanager
    def _checking(self, what: str) -> Iterator[None]:
        try:
            yield
        except (NotAuthenticError, schema.FormatError):
            self._skipped[FORGED] += 1
            self._local.tallies.count_dropped(f"forged {what}")

    def _hear_notice(self, claimed: Headline, notice: Notice) -> None:
        """Check a notice and act on it, unless its headline claims nothing new."""
        if not self._settlement.is_over(*claimed):
            if (headline := self._settlement.hear(notice)) not in (None, claimed):
                raise NotAuthenticError("it is of another item")
            self.news += headline is not None

    def _is_own(self, item_id: bytes) -> bool:
        past = self._local.index.history.find(item_id.hex())
        return any(r["sender"] == self._local.name and "to" not in r for r in past)

    def _hear_posting(self, posting: Posting) -> None:
        bulletin = schema.unpack(Bulletin, posting.document.body)
        if self._bulletins.board.wants(bulletin.subject, bulletin.serial):
            self._bulletins.take(posting, self._carrier)

    def _hear_arrivals(self, signed: Signed) -> None:
        local, (arrivals, gateway) = self._local, self._trust.verifier.arrivals(signed)
        if self._trust.shuts_out(gateway) or local.is_collector:
            return
        if (item := local.items.get(arrivals.item)) and not local.is_gateway:
            if not item.believes(arrivals.attempt):
                return
            local.hear_from_gateway(item, gateway, arrivals.pieces)
        if len(self._arrivals) < _MOST_ARRIVALS or arrivals.item in self._arrivals:
            self._arrivals[arrivals.item] = arrivals, signed

    def _arrivals_to_tell(self) -> list[Signed]:
        local, told = self._local, dict(self._arrivals)
        begun = (i for i in local.items.values() if not (i.recipients or i.is_hollow))
        for item in itertools.islice(begun, _MOST_ARRIVALS) if local.is_gateway else ():
            # An edge vouches only for what the collector has.
            if pieces := item.pieces.held if local.is_collector else item.pieces.arrived:
                arrivals = Arrivals(item.id, item.attempt, pieces)
                told[item.id] = arrivals, signatures.sign(local.identity, arrivals)
        is_over = self._settlement.is_over
        return [signed for said, signed in told.values() if not is_over(said.item, said.attempt)]

    def _notices(self) -> Iterator[PackMetadata]:
        log, items = self._local.index.notices, self._local.items.values()
        confirmed = (h.item for i in items if i.confirmed for h in log.confirmations(i.id).values())
        newest = (headline.item for headline in self._settlement.recent())
        awaited = dict(reversed(self.awaited.items()))
        awaited |= {item: 0 for item in (*confirmed, *newest) if item not in awaited}
        most_awaited_first = sorted(awaited, key=lambda item: -awaited[item])
        for rounds, ids in itertools.groupby(most_awaited_first, awaited.__getitem__):
            found = ((item, notice) for item in ids if (notice := log.get(item)))
            for some in _batches(found, _NOTICES_AT_ONCE):
                headlines = tuple(Headline(item, log.rank(item)) for item, _ in some)
                notices = tuple(notice for _, notice in some)
                yield PackMetadata({}, headlines, notices, awaited=rounds)


def _batches(things: Iterable[T], count: int) -> Iterator[tuple[T, ...]]:
    rest = iter(things)
    while some := tuple(itertools.islice(rest, count)):
        yield some
