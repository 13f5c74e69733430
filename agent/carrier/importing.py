"""Which of the pieces in a pack this node takes, and which are of no more use to anyone.

They are checked and stored by the code that takes a peer's. This runs on the engine's thread.
"""

import enum
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from agent.carrier.metadata import FORGED, MetadataExchange
from agent.carrier.pack import DAMAGED, SIGNATURE_BYTES, Head, Run
from agent.engine.contact.taker import ItemTaker
from agent.protocol import stripes
from agent.protocol.documents import LONGEST_WAIT_S, Signed
from agent.protocol.holder import uses_relays
from agent.protocol.messages import Offer, Piece, Refusal
from agent.protocol.pieces import NO_PIECES, Layout, PieceSet
from agent.routing.base import Grant
from agent.security.certificates import Member, NotAuthenticError
from agent.storage.item import Item

REVOKED = "from a revoked device"
_NEARER = 0.5  # a relay's distance from a gateway must be below this share of the writer's
_MOST_ITEMS = 100_000
_DATES_DIFFER_S = 2.0  # two synchronised clocks may be this far apart


class Verdict(enum.Enum):
    WANTED = enum.auto()
    PASSING = enum.auto()  # the run is for another node
    SPENT = enum.auto()


class VerifiedManifest(NamedTuple):
    """What is kept of an authentic manifest."""

    source: Member
    attempt: int
    layout: Layout
    to: tuple[str, ...]
    expired: bool
    uses_relays: bool
    priority: float


@dataclass(slots=True)
class KnownRun:
    """A run, as it is remembered while its pack is at hand."""

    item: bytes
    manifest: VerifiedManifest
    pieces: PieceSet
    offset: int
    size_bytes: int
    damaged: bool = False


class PackImporter:
    """Judges the runs in one carrier's packs, and hands those that are wanted to an `ItemTaker`.

    Only the engine's thread may touch it.
    """

    def __init__(self, taker: ItemTaker, exchange: MetadataExchange, skipped: Counter[str]) -> None:
        self._taker, self._exchange, self._skipped = taker, exchange, skipped
        self._settlement = settlement = taker.settlement
        self._local = local = settlement.local
        # An item's runs come in a row, so its manifest is checked only for the first.
        self._last: tuple[bytes, Signed, VerifiedManifest] | None = None
        self.taken_bytes: Counter[bytes] = Counter()  # the bytes taken, by item
        self.taken_files: dict[bytes, int] = {}  # how many files each item that was taken holds
        self.declined: dict[bytes, str] = {}
        self.seen: dict[bytes, None] = {}  # items that were bound for this node
        # A camera that took the others' data would read the whole stick on every round.
        self._only_relays = not (local.config.outbox or local.store.counts[local.name])

    def elapsed_s(self, head: Head) -> float:
        """Return the time since the pack was written, or 0 if unknown, so nothing ends early."""
        return self._known_elapsed_s(head) or 0.0

    def _known_elapsed_s(self, head: Head) -> float | None:
        date_s = self._local.clock.anchor().date_s
        if date_s is None or head.date_s is None:
            return None
        is_believable = -_DATES_DIFFER_S < date_s - head.date_s < LONGEST_WAIT_S
        return max(date_s - head.date_s, 0.0) * self._local.clock.speed if is_believable else None

    def part(self, run: Run, head: Head, offset: int, size_bytes: int) -> KnownRun | None:
        """Check the run's manifest, and return what to remember of the run, or None if forged."""
        if self._last is None or self._last[:2] != (run.item, run.manifest):
            try:
                signed, source = self._settlement.trust.verifier.manifest(run.item, run.manifest)
            except NotAuthenticError:
                self._skipped[FORGED] += 1
                self._local.tallies.count_dropped("forged manifest")
                return None
            expired = signed.drop_late and run.left_s <= self.elapsed_s(head)
            to, for_relays = tuple(signed.to), uses_relays(signed.terms, signed.to)
            routing = to, expired, for_relays, signed.priority
            kept = VerifiedManifest(source, signed.attempt, signed.layout, *routing)
            self._last = run.item, run.manifest, kept
        kept = self._last[2]
        self._skipped[REVOKED] += self._settlement.trust.discards(kept.source)
        return KnownRun(run.item, kept, run.pieces & kept.layout.symbols, offset, size_bytes)

    def judge(self, part: KnownRun, head: Head) -> Verdict:
        """Decide whether this node wants the run, lets it pass, or finds it spent.

        This also notes which notices the carrier should bring back.
        """
        local, item = self._local, self._local.items.get(part.item)
        source, attempt, layout, to, expired, *_ = part.manifest
        is_own, is_mine = source.name == local.name, local.name in to if to else local.is_gateway
        if to or not is_own:
            self._exchange.want(part.item)
        if is_mine and len(self.seen) < _MOST_ITEMS:
            self.seen[part.item] = None
        is_over = self._settlement.is_over(part.item, attempt, to) or (expired and not is_mine)
        is_void = part.damaged or self._settlement.trust.discards(source)
        # What the collector declines would otherwise hold its source's share of the stick for ever.
        if is_over or is_void or (local.is_collector and part.item in self.declined):
            return Verdict.SPENT
        awaited = self._settlement.awaiting(part.item, to)
        held, safe = (item.pieces.held, item.pieces.arrived) if item else (NO_PIECES, NO_PIECES)
        if (local.is_collector and not to) or awaited == {local.name}:
            safe = held
        is_for_here = local.name in awaited if to else is_mine
        takes = not is_own and (is_for_here or self._carries_on(part.manifest, head))
        # A new attempt is news by itself, as it is on a link, even if none of its pieces are.
        if item and takes and attempt > item.attempt and part.item not in self.declined:
            return Verdict.WANTED
        # An old attempt may be addressed to a card that has since been replaced.
        if item and to and attempt < item.attempt:
            safe = held
        safe_or_said = safe | self._exchange.arrived(part.item, attempt)
        if not stripes.useful(layout, part.pieces, safe_or_said):
            return Verdict.SPENT
        lacks = stripes.useful(layout, part.pieces, held | safe)
        return Verdict.WANTED if lacks and takes else Verdict.PASSING

    def store(self, runs: Sequence[tuple[Run, bytes, KnownRun]], head: Head) -> None:
        """Store the runs that are wanted. One whose pieces are cut short or altered is marked."""
        for run, payload, part in runs:
            if self.judge(part, head) is Verdict.WANTED:
                try:
                    self._offer(run, payload, part, head)
                finally:
                    self._taker.stop()  # even a step that fails must leave no offer open

    def forget_declined(self, items: Iterable[bytes]) -> None:
        for item_id in items:
            self.declined.pop(item_id, None)

    def _offer(self, run: Run, payload: bytes, part: KnownRun, head: Head) -> None:
        left_s = run.left_s - self.elapsed_s(head)
        timed = run.timed and self._known_elapsed_s(head) is not None
        grant = Grant(spare=not (self._only_relays or self._local.name in part.manifest.to))
        offer = Offer(
            run.item, run.manifest, left_s, part.pieces, grant=grant, left_s=left_s, timed=timed
        )
        answer, before_bytes = self._taker.answer(offer), self._taker.received_bytes
        if answer.refusal not in ("", Refusal.SETTLED):
            self.declined[run.item] = answer.refusal
        if answer.wanted:
            self._keep(item := self._local.items[run.item], answer.wanted, payload, part)
            if taken_bytes := self._taker.received_bytes - before_bytes:
                self.taken_bytes[run.item] += taken_bytes
                self.taken_files[run.item] = item.files

    def _carries_on(self, manifest: VerifiedManifest, head: Head) -> bool:
        """Whether this node is of use as a relay."""
        local = self._local
        if not manifest.uses_relays:
            return False
        if self._only_relays or local.is_edge:
            return local.config.quotas(local.is_gateway)[1] > 0
        if manifest.to:
            return bool(local.statistics.neighbourhood.peers)
        theirs_s = float("inf") if head.distance_s is None else head.distance_s
        return local.view().distance_s < _NEARER * theirs_s

    def _keep(self, item: Item, wanted: PieceSet, payload: bytes, part: KnownRun) -> None:
        layout, start = item.layout, 0
        for number in part.pieces:
            middle = start + SIGNATURE_BYTES
            if (end := middle + layout.length(number)) > len(payload):
                part.damaged = True
                break
            if number in wanted:
                signature, data = payload[start:middle], payload[middle:end]
                piece = Piece(item.id, *layout.address(number), signature, data)
                if (outcome := self._taker.keep(item, number, piece)) == Refusal.BAD_SIGNATURE:
                    part.damaged = True
                elif outcome:
                    self.declined[item.id] = outcome
            start = end
        self._skipped[DAMAGED] += part.damaged
