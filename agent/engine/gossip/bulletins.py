"""The newest bulletin of each subject that a node has heard of.

They are written only when something else is, so a node whose links stay up wears no card for them.
"""

import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from agent.base import schema
from agent.engine.local_items import LocalItems
from agent.engine.trust import Trust
from agent.protocol import bulletins
from agent.protocol.bulletins import (
    HEALTH,
    SETTINGS,
    TOPICS,
    Bulletin,
    Posting,
    Subject,
)
from agent.protocol.documents import Signed
from agent.security import signatures

_FACTS = "bulletin/"
_LAST_WORDS = "last words/"
# This much of the index's room is left for the receipts that free a full card.
_SPARED_BYTES = 1 << 20

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class StoredBulletin:
    subject: Subject
    serial: int
    document: Signed
    # The time is on this node's clock. Time that a carrier spent switched off may be missing.
    made_at: float
    carriers: tuple[str, ...] = ()


class BulletinStore:
    """Holds the newest bulletin of each subject, and a digest of each bucket of subjects.

    The digests always match the entries. A node's own settings, and all settings at the collector,
    are written at once. Its own health is kept only in memory, and the rest wait for `save`. Only
    the engine's thread may touch it.
    """

    def __init__(self, local: LocalItems, trust: Trust) -> None:
        self._local, self._trust = local, trust
        self.entries: dict[Subject, StoredBulletin] = {}
        self.digests = [0] * bulletins.BUCKETS
        self.own_health = Subject(HEALTH, local.name)
        self.own_settings = Subject(SETTINGS, local.name)
        self._unsaved: set[Subject] = set()
        for entry in local.index.facts.under(_FACTS, StoredBulletin).values():
            self._set(entry.subject, entry)
        if trust.revoked:  # a full disk may have kept the last such clearing from being saved
            self.forget_revoked()

    def serial(self, subject: Subject) -> int:
        return entry.serial if (entry := self.entries.get(subject)) else -1

    def bulletin(self, subject: Subject) -> Bulletin | None:
        entry = self.entries.get(subject)
        return schema.unpack(Bulletin, entry.document.body) if entry else None

    def wants(self, subject: Subject, serial: int) -> bool:
        if subject.topic not in TOPICS or subject.device in self._trust.revoked:
            return False
        if subject.topic == SETTINGS and self._local.is_collector and serial < self.serial(subject):
            # A restored collector may have counted past a change that it has forgotten.
            return (held := self.bulletin(subject)) is not None and not held.includes(serial)
        fits = subject in self.entries or len(self.entries) < len(TOPICS) * bulletins.MAX_DEVICES
        return serial > self.serial(subject) and (fits or subject == self.own_settings)

    def posting(self, subject: Subject) -> Posting:
        entry = self.entries[subject]
        age_s = min(max(self._local.now() - entry.made_at, 0.0), 1e12)
        return Posting(entry.document, age_s, entry.carriers)

    def post(self, bulletin: Bulletin) -> None:
        """Sign and keep a bulletin of this node's own making."""
        document = signatures.sign(self._local.identity, bulletin)
        self.keep(StoredBulletin(bulletin.subject, bulletin.serial, document, self._local.now()))

    def forget_revoked(self) -> set[str]:
        """Drop what revoked keys have said, and return the names of the devices concerned."""
        trust, names = self._trust, set()
        for subject, entry in list(self.entries.items()):
            signer = trust.verifier.member(entry.document.certificate)
            if subject.device in trust.revoked or trust.shuts_out(signer):
                if subject.topic == HEALTH and self._local.is_collector:
                    self._local.index.facts.set(_LAST_WORDS + subject.device, entry)
                self._set(subject, None)
                self._unsaved.add(subject)
                names.add(subject.device)
        return names

    def last_words(self, device: str) -> StoredBulletin | None:
        """At the collector, return the last report of the device's latest key to be revoked."""
        return self._local.index.facts.get(_LAST_WORDS + device, StoredBulletin)

    def save(self) -> None:
        if self._unsaved and self._local.index.room_bytes() > _SPARED_BYTES:
            while self._unsaved:
                self._write(self._unsaved.pop())

    def doubt_saved(self) -> None:
        """Mark the bulletins as unsaved, because the store has gone back to its last commit."""
        self._unsaved.update(self.entries.keys() - {self.own_health})

    def keep(self, entry: StoredBulletin) -> None:
        self._set(subject := entry.subject, entry)
        # These are the only record of what is in force, or of what has been ordered.
        if subject == self.own_settings or (subject.topic == SETTINGS and self._local.is_collector):
            self._write(subject)
        elif subject != self.own_health:
            self._unsaved.add(subject)

    def _write(self, subject: Subject) -> None:
        self._local.index.facts.set(_FACTS + "/".join(subject), self.entries.get(subject))

    def _set(self, subject: Subject, entry: StoredBulletin | None) -> None:
        for each in filter(None, (self.entries.pop(subject, None), entry)):
            self.digests[subject.bucket] ^= subject.mark(each.serial)
        if entry:
            self.entries[subject] = entry


Reader = Callable[[StoredBulletin, Bulletin], None]


class BulletinIntake:
    """Checks the bulletins that peers and carriers bring, and keeps those that are news."""

    def __init__(
        self, local: LocalItems, trust: Trust, board: BulletinStore, readers: Mapping[str, Reader]
    ) -> None:
        """A topic's reader sees each bulletin before it is kept.

        It may refuse the bulletin by raising, or post one with a higher serial in its place.
        """
        self._local, self._trust, self.board, self._readers = local, trust, board, readers

    def take(self, posting: Posting, peer: str) -> Bulletin:
        """Check a bulletin, and keep it if it is news. Raises NotAuthenticError."""
        bulletin, signer = self._trust.verifier.bulletin(posting.document)
        board, subject, serial = self.board, bulletin.subject, bulletin.serial
        if self._trust.shuts_out(signer) or not board.wants(subject, serial):
            return bulletin
        if subject == board.own_health and signer != self._local.identity.member:
            return bulletin  # an earlier device of this name signed it
        before = (name for name in posting.carriers if name != peer)
        carriers = () if peer == signer.name else (*before, peer)[-bulletins.MAX_CARRIERS :]
        made_at = self._local.now() - posting.age_s
        entry = StoredBulletin(subject, serial, posting.document, made_at, carriers)
        if read := self._readers.get(subject.topic):
            read(entry, bulletin)
        if subject != board.own_health and serial > board.serial(subject):
            board.keep(entry)
            self._local.news.posted.add(subject)
        return bulletin
