"""Which of the pieces in a pack this node takes, and which are of no more use to anyone.

They are checked and stored by the code that takes a peer's. This runs on the engine's thread.
"""

import enum
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from agent.carrier.pack import DAMAGED, SIGNATURE_BYTES, Head, Run
from agent.carrier.word import FORGED, Words
from agent.engine.contact.receiver import Receiver
from agent.engine.gossip.notices import Gossip
from agent.engine.node import Node
from agent.protocol import stripes
from agent.protocol.documents import Signed
from agent.protocol.messages import Done, Offer, Piece, Refusal
from agent.protocol.pieces import NO_PIECES, Layout, PieceSet
from agent.protocol.session import Session
from agent.routing.base import Grant
from agent.security.certificates import Member, NotAuthenticError

_REVOKED = "from a revoked device"
_NEARER = 0.5  # of the writer's distance
_MOST_ITEMS = 100_000
_MOST_ELAPSED_S = 365 * 86400.0


class Verdict(enum.Enum):
    WANTED = enum.auto()
    PASSING = enum.auto()  # it is for another node
    SPENT = enum.auto()


class Facts(NamedTuple):
    """What is kept of an authentic manifest."""

    source: Member
    attempt: int
    layout: Layout
    to: tuple[str, ...]
    expired: bool


@dataclass(slots=True)
class Part:
    """A run, as it is remembered while its pack is at hand."""

    item: bytes
    facts: Facts
    pieces: PieceSet
    offset: int
    size_bytes: int
    damaged: bool = False


class Taking:
    def __init__(self, node: Node, carrier: Member, words: Words, skipped: Counter[str]) -> None:
        self._node, self._carrier, self._words, self._skipped = node, carrier, words, skipped
        self._last: tuple[bytes, Signed, Facts] | None = None  # an item's runs come in a row
        self.taken_bytes: Counter[bytes] = Counter()  # by item
        self.taken_files: dict[bytes, int] = {}  # likewise
        self.declined: dict[bytes, str] = {}
        self.seen: dict[bytes, None] = {}  # items that were bound for this node
        # A camera that took the others' data would read the whole stick on every round.
        own = node.config.outbox or any(item.at_source for item in node.store.items.values())
        self._only_relays = not own

    def elapsed_s(self, head: Head) -> float:
        """Since the pack was written. What is unknown counts as 0, so nothing ends early."""
        date_s = self._node.clock.anchor().date_s
        elapsed_s = date_s - head.date_s if date_s is not None and head.date_s is not None else 0.0
        return elapsed_s * self._node.clock.speed if 0 < elapsed_s < _MOST_ELAPSED_S else 0.0

    def part(self, run: Run, head: Head, offset: int, size_bytes: int) -> Part | None:
        """None if it is forged."""
        if self._last is None or self._last[:2] != (run.item, run.manifest):
            try:
                manifest, source = self._node.verifier.manifest(run.item, run.manifest)
            except NotAuthenticError:
                self._skipped[FORGED] += 1
                self._node.holdings.tallies.count_dropped("forged manifest")
                return None
            expired = manifest.drop_late and run.left_s <= self.elapsed_s(head)
            facts = Facts(source, manifest.attempt, manifest.layout, tuple(manifest.to), expired)
            self._last = run.item, run.manifest, facts
        facts = self._last[2]
        self._skipped[_REVOKED] += self._node.trust.discards(facts.source)
        return Part(run.item, facts, run.pieces & facts.layout.symbols, offset, size_bytes)

    def judge(self, part: Part, head: Head) -> Verdict:
        node, facts, item = self._node, part.facts, self._node.store.items.get(part.item)
        if facts.to or facts.source.name != node.name:
            self._words.want(part.item)
        confirmed = node.index.notices.confirmations(part.item) if facts.to else {}
        for headline in confirmed.values():
            self._words.want(headline.item)
        awaited = {name for name in facts.to if name not in confirmed} - node.trust.revoked.keys()
        mine = node.name in facts.to if facts.to else node.identity.is_gateway
        if mine and len(self.seen) < _MOST_ITEMS:
            self.seen[part.item] = None
        over = node.index.notices.rank(part.item) >= facts.attempt or (facts.to and not awaited)
        if (
            over
            or part.damaged
            or node.trust.discards(facts.source)
            or (facts.expired and not mine)
        ):
            return Verdict.SPENT
        if node.identity.is_collector and part.item in self.declined:
            return Verdict.SPENT  # or it would hold its source's share of the stick for ever
        held, safe = (item.pieces.held, item.pieces.arrived) if item else (NO_PIECES, NO_PIECES)
        if (node.identity.is_collector and not facts.to) or awaited == {node.name}:
            safe = held
        if not stripes.useful(facts.layout, part.pieces, safe | self._words.arrived(part.item)):
            return Verdict.SPENT
        lacks = stripes.useful(facts.layout, part.pieces, held | safe)
        takes = node.name in awaited or (mine and not facts.to) or self._carries_on(facts, head)
        return (
            Verdict.WANTED
            if lacks and takes and facts.source.name != node.name
            else Verdict.PASSING
        )

    def store(self, runs: Sequence[tuple[Run, bytes, Part]], head: Head) -> None:
        """Those that are wanted. A part whose pieces are cut short or altered is marked."""
        node, session = self._node, Session()
        gossip = Gossip(node.settlement, session, self._carrier.name)
        receiver = Receiver(node.holdings, node.trust, node.intake, session, gossip, self._carrier)
        try:
            for run, payload, part in runs:
                if self.judge(part, head) is Verdict.WANTED:
                    before_bytes = receiver.received_bytes
                    self._offer(receiver, session, run, part, head)
                    self._hand_pieces(receiver, session, payload, part)
                    if receiver.received_bytes > before_bytes:
                        self.taken_bytes[run.item] += receiver.received_bytes - before_bytes
                        self.taken_files[run.item] = self._node.store.items[run.item].files
                    session.take_output()
        finally:
            receiver.stop()

    def _carries_on(self, facts: Facts, head: Head) -> bool:
        """Whether this node is of use as a relay."""
        node = self._node
        if self._only_relays or node.identity.is_edge:
            return node.config.quotas(node.identity.is_gateway)[1] > 0
        if facts.to:
            return bool(node.statistics.neighbourhood.peers)
        theirs_s = float("inf") if head.distance_s is None else head.distance_s
        return node.statistics.view().distance_s < _NEARER * theirs_s

    def _offer(
        self, receiver: Receiver, session: Session, run: Run, part: Part, head: Head
    ) -> None:
        left_s, spare = run.left_s - self.elapsed_s(head), not self._only_relays
        grant = Grant(spare=spare and self._node.name not in part.facts.to)
        offer = Offer(run.item, run.manifest, left_s, part.pieces, grant=grant, left_s=left_s)
        session.incoming.apply(offer)
        if (refusal := receiver.on_offer(offer).refusal) not in ("", Refusal.SETTLED):
            self.declined[run.item] = refusal

    def _hand_pieces(
        self, receiver: Receiver, session: Session, payload: bytes, part: Part
    ) -> None:
        transfer, start = session.incoming.transfers[part.item], 0
        layout, wanted = transfer.layout, transfer.unsent
        for number in part.pieces if wanted else ():
            middle = start + SIGNATURE_BYTES
            if (end := middle + layout.length(number)) > len(payload):
                part.damaged = True
                break
            if number in wanted:
                signature, data = payload[start:middle], payload[middle:end]
                session.incoming.apply(
                    piece := Piece(part.item, *layout.address(number), signature, data)
                )
                if (outcome := receiver.on_piece(piece)) == Refusal.BAD_SIGNATURE:
                    part.damaged = True
                elif outcome:
                    self.declined[part.item] = outcome
            start = end
        self._skipped[DAMAGED] += part.damaged
        receiver.acknowledge()
        session.incoming.apply(done := Done(part.item))
        receiver.on_done(done)
