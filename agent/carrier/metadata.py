"""What a carrier bears beside pieces: revocations, notices, bulletins, and what has arrived.

Each is signed, so it makes no difference who wrote the pack. This runs on the engine's thread.

A carrier takes away the notices about every item that it brought pieces of, or that a node on its
way asked for. Each node asks for all that it holds and has handed out, at every visit. So no notice
need stay aboard for long, and each leaves after a few rounds, whoever it was for.
"""

import contextlib
import itertools
import random
from collections import Counter, deque
from collections.abc import Collection, Iterable, Iterator
from typing import TypeVar

from agent.base import schema
from agent.carrier.pack import PackMetadata
from agent.engine.gossip.bulletins import BulletinIntake
from agent.engine.gossip.notices import Settlement, StepFullError
from agent.protocol.bulletins import CALENDAR, HEALTH, Bulletin, Posting
from agent.protocol.documents import (
    CONFIRMED_PREFIX,
    RECEIPT_RANK,
    Arrivals,
    Headline,
    Notice,
    Signed,
)
from agent.protocol.framing import ProtocolError
from agent.protocol.messages import MAX_POSTINGS
from agent.protocol.pieces import NO_PIECES, PieceSet
from agent.security import signatures
from agent.security.certificates import NotAuthenticError
from agent.storage.item import Item

FORGED = "forged"
MOST_ITEMS = 30_000  # the most items whose notices one carrier is given, or asks for
_NOTICES_AT_ONCE = 16
_ASKED_AT_ONCE, _ASKED_THINLY = 128, 32
_ROUNDS = 6  # a stick may go by several routes in turn, and pass the gateway after each
_MOST_ARRIVALS = 1024
_UNASKED_ARRIVALS = 32

T = TypeVar("T")


class MetadataExchange:
    """Takes in the metadata that one carrier brings, and chooses the metadata that it takes away.

    The node keeps nothing from a pack before its signature is checked. Only the engine's thread may
    call these methods.
    """

    def __init__(
        self,
        settlement: Settlement,
        bulletins: BulletinIntake,
        carrier: str,
        skipped: Counter[str],
        is_shared: bool,
    ) -> None:
        """On a carrier that `is_shared`, the new pack must keep what the old had for others."""
        self._settlement, self._trust = settlement, settlement.trust
        self._local, self._is_shared = settlement.local, is_shared
        self._bulletins, self._carrier, self._skipped = bulletins, carrier, skipped
        # Each item's count of rounds, as in `PackMetadata.awaited`, oldest first.
        self.awaited: dict[bytes, int] = {}
        self._askers: dict[bytes, str] = {}  # other nodes' requests that are to go on, by item
        self._arrivals: dict[bytes, tuple[Arrivals, Signed]] = {}
        # The notices that wait for `go_on`, each with its rounds and the writer of its pack.
        self._unheard: deque[tuple[Headline, Notice, int, str]] = deque()
        # A full disk sheds the notices that it is given, and these must stay aboard.
        self._held_over: dict[bytes, tuple[Headline, Notice]] = {}
        self.news = 0

    def hear(self, metadata: PackMetadata, writer: str, elapsed_s: float) -> None:
        """Take in one record. Its notices wait for `go_on`."""
        try:
            self._trust.revoke(metadata.revocations)
        except ProtocolError:  # `revoke` has already counted it in the node's tallies
            self._skipped[FORGED] += 1
        for headline, notice in zip(metadata.headlines, metadata.notices, strict=False):
            self._unheard.append((headline, notice, metadata.awaited, writer))
        for asker, items in metadata.asked.items():
            for item_id in items if asker != self._local.name else ():
                self._hear_request(asker, item_id)
        for posting in metadata.postings:
            with self._checking("bulletin"):
                self._hear_posting(posting._replace(age_s=min(posting.age_s + elapsed_s, 1e12)))
        for signed in metadata.arrivals:
            with self._checking("notice"):
                self._hear_arrivals(signed)
        self._bulletins.board.save()

    def go_on(self) -> bool:
        """Act on as many of the waiting notices as one step can, and say whether any are left."""
        must_hold_over = self._is_shared and self._local.room.is_tight()
        with contextlib.suppress(StepFullError):
            while self._unheard:
                headline, notice, rounds, writer = self._unheard[0]
                with self._checking("notice"):
                    is_checked = self._hear_notice(headline, notice)
                    if rounds and self._is_shared:
                        self.want(headline.item, self._rounds_left(headline.item, rounds, writer))
                    if must_hold_over and headline.item in self.awaited:
                        self._hold_over(headline, notice if is_checked else None)
                self._unheard.popleft()
        return bool(self._unheard)

    def want(self, item_id: bytes, rounds: int = _ROUNDS) -> None:
        """Have the carrier take away the notices about this item, if there are any by then."""
        if rounds := max(self.awaited.pop(item_id, 0), rounds):
            self.awaited[item_id] = rounds
        if len(self.awaited) > MOST_ITEMS:
            del self.awaited[oldest := next(iter(self.awaited))]
            self._held_over.pop(oldest, None)

    def arrived(self, item_id: bytes, attempt: int) -> PieceSet:
        """Return the pieces that are said to have arrived, unless that was of an earlier attempt.

        The source has then doubted it, and the gateway must hear of the new attempt to answer that.
        """
        said = self._arrivals.get(item_id)
        return said[0].pieces if said and said[0].attempt >= attempt else NO_PIECES

    def tell(self) -> Iterator[PackMetadata]:
        """Yield the metadata to write, the most important first, since not all of it may fit."""
        board = self._bulletins.board
        if self._trust.revoked:
            yield PackMetadata(revocations=self._trust.revoked)
        others = [subject for subject in board.entries if subject != board.own_health]
        if board.own_health in board.entries:
            yield PackMetadata(postings=(board.posting(board.own_health),))
        arrivals = (PackMetadata(arrivals=some) for some in batches(self._arrivals_to_tell(), 8))
        subjects = (
            [s for s in some if s in board.entries] for some in batches(others, MAX_POSTINGS)
        )
        postings = (PackMetadata(postings=tuple(map(board.posting, some))) for some in subjects)
        # The kinds take turns, so that on a very small stick none keeps another off.
        yield from _in_turn([arrivals, self._requests(), self._notices(), postings])

    def tell_thinly(self, readers: Collection[str] | None) -> Iterator[PackMetadata]:
        """Do as `tell` does, in small records, with only what is this node's or its readers'.

        With no `readers` named, any node may read it.
        """
        local, board = self._local, self._bulletins.board
        subjects = [board.own_health] + [
            subject
            for subject in board.entries
            if subject.topic != HEALTH and local.is_gateway
            if subject.topic == CALENDAR or readers is None or subject.device in readers
        ]
        for subject in filter(board.entries.__contains__, subjects):
            yield PackMetadata(postings=(board.posting(subject),))
        arrivals = (PackMetadata(arrivals=(each,)) for each in self._arrivals_to_tell(unasked=0))
        # Only a few receipts fit in the reply, so each pack asks for other ones.
        out = [] if local.is_gateway else [item.id for item in self._out() if item.at_source]
        asked = batches(random.sample(out, min(len(out), _ASKED_THINLY)), _ASKED_THINLY // 4)
        requests = (PackMetadata(asked={local.name: some}) for some in asked)
        yield from _in_turn([self._notices(1, with_recent=False), arrivals, requests])
        if self._trust.revoked and local.is_gateway:
            yield PackMetadata(revocations=self._trust.revoked)

    @contextlib.contextmanager
    def _checking(self, what: str) -> Iterator[None]:
        try:
            yield
        except (NotAuthenticError, schema.FormatError):
            self._skipped[FORGED] += 1
            self._local.tallies.count_dropped(f"forged {what}")

    def _hear_notice(self, claimed: Headline, notice: Notice) -> bool:
        """Check a notice and act on it, unless its headline claims nothing new. True if it did."""
        if self._settlement.is_over(*claimed):
            return False
        if (headline := self._settlement.hear(notice)) not in (None, claimed):
            raise NotAuthenticError("it is of another item")
        self.news += headline is not None
        return headline is not None

    def _rounds_left(self, item_id: bytes, rounds: int, writer: str) -> int:
        """Count off a notice's round, which ends at a gateway or at the node that it is for.

        After that node it stays for one more, so that relays later on the round get it too.
        """
        local = self._local
        if writer == local.name:  # the stick has been nowhere else
            return rounds
        # A confirmation's id begins as its item's does.
        past = local.index.history.find(item_id[:CONFIRMED_PREFIX].hex())
        if any(report["sender"] == local.name or not local.is_gateway for report in past):
            return min(rounds - 1, 1)
        return rounds - 1 if local.is_gateway else rounds

    def _hold_over(self, headline: Headline, checked: Notice | None) -> None:
        log, item_id = self._local.index.notices, headline.item
        if known := log.get(item_id):
            self._held_over[item_id] = Headline(item_id, log.rank(item_id)), known
        elif checked:
            self._held_over[item_id] = headline, checked

    def _hear_request(self, asker: str, item_id: bytes) -> None:
        self.want(item_id)
        if self._local.index.notices.rank(item_id) < RECEIPT_RANK:
            self._settlement.ask_gateway(item_id)
            goes_on = self._is_shared and not self._local.is_collector
            if goes_on and len(self._askers) < MOST_ITEMS:
                self._askers.setdefault(item_id, asker)

    def _out(self) -> list[Item]:
        """Return the items that this node holds, and whose receipts may have been signed."""
        return [
            item
            for item in self._local.items.values()
            if item.has_left or item.routing.renewals or not item.at_source
            if not (item.ended and item.own.discarded_s is None)
            if not self._local.is_destination(item)
        ]

    def _requests(self) -> Iterator[PackMetadata]:
        """Yield this node's requests in place of its last ones, and others' that are still open."""
        local, log, out = self._local, self._local.index.notices, self._out()
        out.sort(key=lambda item: item.lacking_bytes > 0)  # any others ask by their pieces too
        by_asker = {local.name: [item.id for item in out[:MOST_ITEMS]]}
        for item_id, asker in self._askers.items():
            if log.rank(item_id) < RECEIPT_RANK:
                by_asker.setdefault(asker, []).append(item_id)
        yield from _in_turn(
            [PackMetadata(asked={asker: some}) for some in batches(ids, _ASKED_AT_ONCE)]
            for asker, ids in by_asker.items()
        )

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

    def _arrivals_to_tell(self, unasked: int = _UNASKED_ARRIVALS) -> list[Signed]:
        """A gateway tells of the items that are awaited, and of a few that last gained pieces."""
        local, told = self._local, dict(self._arrivals)
        items = local.items.values() if local.is_gateway else ()
        begun = [item for item in items if not (item.recipients or item.is_hollow)]
        begun.sort(key=lambda item: (item.id not in self.awaited, -item.active_at))
        count = sum(item.id in self.awaited for item in begun) + unasked
        for item in begun[: min(count, _MOST_ARRIVALS)]:
            # An edge vouches only for what the collector has.
            if pieces := item.pieces.held if local.is_collector else item.pieces.arrived:
                arrivals = Arrivals(item.id, item.attempt, pieces)
                told[item.id] = arrivals, signatures.sign(local.identity, arrivals)
        is_over = self._settlement.is_over
        return [signed for said, signed in told.values() if not is_over(said.item, said.attempt)]

    def _notices(
        self, at_once: int = _NOTICES_AT_ONCE, with_recent: bool = True
    ) -> Iterator[PackMetadata]:
        log, about = self._local.index.notices, self._settlement.about
        rounds: Counter[Headline] = Counter()
        answers = [(item, count, about(item)) for item, count in reversed(self.awaited.items())]
        # An item that is only partly delivered is asked for again and again. So those go last, and
        # in a new order each time, or the same ones could always take the room.
        answers.sort(key=lambda answer: random.random() if answer[2][1:] else 0.0)
        for item_id, count, headlines in answers:
            held_over = self._held_over.get(item_id, ())[:1]
            for headline in headlines or held_over:
                rounds[headline] = max(rounds[headline], count)
        confirmed = (h for i in self._local.items.values() if i.confirmed for h in about(i.id))
        for headline in (*confirmed, *self._settlement.recent()) if with_recent else ():
            rounds.setdefault(headline, 0)

        def with_notices(headlines: Iterable[Headline]) -> Iterator[tuple[Headline, Notice]]:
            for headline in headlines:
                if notice := log.get(headline.item):
                    yield headline, notice
                elif headline.item in self._held_over:
                    yield self._held_over[headline.item]

        most_awaited_first = (headline for headline, _ in rounds.most_common())
        for count, group in itertools.groupby(most_awaited_first, rounds.__getitem__):
            for some in batches(with_notices(group), at_once):
                said, notices = zip(*some, strict=True)
                yield PackMetadata({}, said, notices, awaited=count)


def batches(things: Iterable[T], count: int) -> Iterator[tuple[T, ...]]:
    rest = iter(things)
    while some := tuple(itertools.islice(rest, count)):
        yield some


def _in_turn(rows: Iterable[Iterable[PackMetadata]]) -> Iterator[PackMetadata]:
    return filter(None, itertools.chain.from_iterable(itertools.zip_longest(*rows)))
