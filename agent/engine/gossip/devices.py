"""What the collector has heard from each device: its reports, and its deliveries."""

import dataclasses

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

from agent.base import schema
from agent.base.report_types import ItemReport
from agent.engine.gossip.bulletins import BulletinStore, StoredBulletin
from agent.engine.gossip.marks import Mark, with_mark
from agent.engine.local_items import LocalItems
from agent.engine.statistics import Sighting
from agent.protocol.bulletins import HEALTH, Bulletin, Health, Subject
from agent.protocol.documents import LONGEST_WAIT_S
from agent.security import boxes
from agent.security.certificates import NotAuthenticError
from agent.storage.index.deliveries import Search
from agent.storage.item import Item

WRONG_DATE_S = 86400.0
_FACTS = "device/"
_PROMPT_S = 3600.0
# Two carriers count as one visit if they came within this share of the time since the visit before.
_SAME_VISIT = 0.1
_MEMORY = 4  # the usual gap is averaged over a span of this many usual gaps
_MOST_WEIGHT = 0.75
_LEAST_ROUND_S = 12 * 3600.0  # a shorter gap may lie between two reports of one round
_WORTH_SAVING = 0.1  # a smaller change in the usual gap is not written
_BACKFILLED = 20_000  # how many past deliveries are read when there are no records yet


@dataclasses.dataclass(frozen=True)
class DeviceRecord:
    """What the collector remembers of one device. Times are on the collector's clock."""

    delivered_at: float | None = None
    # When the newest delivered item was sent, so the device was alive then.
    sent_at: float | None = None
    carrier: str | None = None  # who brought that item
    # How old the last news of the device usually is when the next comes.
    usual_gap_s: float | None = None
    # When the first of those gaps began. An older release did not record that.
    watched_from: float | None = None
    replaced_at: float | None = None  # when the collector found that it has a new card
    # The usual gap before a far longer one, until the next round shows which of the two holds.
    former_gap_s: float | None = None
    marks: tuple[Mark, ...] = ()
    date_error_s: float | None = None  # how far its date is ahead of the collector's, if known
    # How long the device had been awake when its latest visit began, and when the one before ended.
    visit_s: float = 0.0
    last_visit_s: float = -1.0
    late_arrivals: int = 0  # the files that were late at its last report, and have come since
    met_at: float | None = None  # once it is revoked: when the collector itself last met it


class DeviceLog:
    """Opens the devices' health reports, and learns how often each is heard from.

    Only the collector has one, and only the engine's thread may touch it.
    """

    def __init__(self, local: LocalItems, board: BulletinStore, key: X25519PrivateKey) -> None:
        self._local, self._board, self._key = local, board, key
        self._saved = local.index.facts.under(_FACTS, DeviceRecord)
        self.records = self._saved.copy() or self._from_history()
        self._opened: dict[str, tuple[int, Health | None]] = {}

    def latest(self, name: str) -> StoredBulletin | None:
        return self._board.entries.get(Subject(HEALTH, name))

    def certificates(self) -> dict[str, bytes]:
        """Return the certificate that came with each device's latest report."""
        entries = self._board.entries.items()
        return {s.device: entry.document.certificate for s, entry in entries if s.topic == HEALTH}

    def health(self, entry: StoredBulletin) -> Health | None:
        name = entry.subject.device
        if self._opened.get(name, (None,))[0] != entry.serial:
            try:
                self._open(schema.unpack(Bulletin, entry.document.body))
            except NotAuthenticError:
                self._opened[name] = entry.serial, None
        return self._opened[name][1]

    def _open(self, bulletin: Bulletin) -> Health:
        name = bulletin.subject.device
        health = boxes.unseal_record(Health, bulletin.content, self._key, HEALTH, name.encode())
        self._opened[name] = bulletin.serial, health
        return health

    def read(self, entry: StoredBulletin, bulletin: Bulletin) -> None:
        before = self.latest(name := entry.subject.device)
        earlier = self.health(before) if before else None
        health = self._open(bulletin)
        if before:
            self._note_gap(name, before.made_at)
        if (record := self.records.get(name)) and record.late_arrivals:
            self.records[name] = dataclasses.replace(record, late_arrivals=0)
            self._save(name)
        if health.awake_s is not None:
            self._note_times(entry, health, earlier)

    def note_delivery(self, item: Item, report: ItemReport) -> None:
        name, old = item.source, self.records.get(item.source, DeviceRecord())
        new = dataclasses.replace(old, delivered_at=self._local.now())
        if is_newer := old.sent_at is None or item.sent_at > old.sent_at:
            new = dataclasses.replace(new, sent_at=item.sent_at, carrier=self._carrier(report))
        if (entry := self.latest(name)) and item.deadline <= entry.made_at:
            new = dataclasses.replace(new, late_arrivals=old.late_arrivals + report["late"])
        self.records[name] = new
        if is_newer and old.sent_at is not None and not self.latest(name):
            self._note_gap(name, old.sent_at)
        self._save(name)

    def arrived_of_late(self, name: str, health: Health) -> int:
        """Count the files that the device's report has as late, and that are in the inbox."""
        has_come = self._local.index.notices.has_receipt_beginning
        arrived = sum(each.files for each in health.some_late if has_come(each.id_prefix))
        since_report = self.records.get(name, DeviceRecord()).late_arrivals
        return min(max(arrived, since_report), health.late_items)

    def keep_last_contact(self, name: str) -> None:
        """Call this before the statistics of a revoked key are dropped."""
        if peer := self._local.statistics.neighbourhood.peers.get(name):
            old = self.records.get(name, DeviceRecord())
            self.records[name] = dataclasses.replace(old, met_at=peer.history.heard_at)
            self._save(name)

    def forget(self, name: str) -> None:
        """Forget when a replaced card was heard. The usual gap is its place's, and so it stays."""
        old, now = self.records.get(name, DeviceRecord()), self._local.now()
        self.records[name] = DeviceRecord(
            usual_gap_s=old.usual_gap_s,
            watched_from=old.watched_from,
            replaced_at=now,
            former_gap_s=old.former_gap_s,
        )
        self._save(name)

    def sighting(self, name: str) -> Sighting | None:
        """An edge knows a device only by its name, so what it saw of an earlier card is ignored."""
        seen = self._local.statistics.sightings.get(name)
        since = self.records.get(name, DeviceRecord()).replaced_at
        return seen if seen and (since is None or seen.heard_at >= since) else None

    def _carrier(self, report: ItemReport) -> str | None:
        carrier = max(report["carriers"], key=report["carriers"].__getitem__, default=None)
        return self._local.name if carrier == report["sender"] else carrier

    def _note_times(self, entry: StoredBulletin, health: Health, earlier: Health | None) -> None:
        """Keep what relates the device's clocks to the collector's."""
        old = self.records.get(name := entry.subject.device, DeviceRecord())
        marks = with_mark(old.marks, Mark.of(health, entry.made_at))
        new = dataclasses.replace(old, marks=marks, date_error_s=self._date_error_s(entry, health))
        ended_s = earlier.awake_s if earlier else None
        if ended_s is None or ended_s > (health.awake_s or 0.0):  # or it has lost its index
            new = dataclasses.replace(new, visit_s=health.visit_s, last_visit_s=-1.0)
        elif health.visit_s - old.visit_s > _SAME_VISIT * (old.visit_s - max(old.last_visit_s, 0)):
            new = dataclasses.replace(new, visit_s=health.visit_s, last_visit_s=ended_s)
        self.records[name] = new
        if (new.marks, new.visit_s) != (old.marks, old.visit_s):
            self._save(name)

    def _date_error_s(self, entry: StoredBulletin, health: Health) -> float | None:
        """A report that was carried may be older than it seems, and its date then looks behind."""
        if health.date_s is None:
            return None
        error_s = health.date_s - self._local.clock.date_at(entry.made_at)
        is_surely_behind = health.date_s < (health.earliest_date_s or 0.0) - WRONG_DATE_S
        may_be_its_age = entry.carriers and -LONGEST_WAIT_S < error_s < -_PROMPT_S
        return None if may_be_its_age and not is_surely_behind else round(error_s, 1)

    def _note_gap(self, name: str, last_at: float) -> None:
        """Update the device's usual gap with the time since `last_at`.

        Gaps weigh by their length, so a burst of reports does not make a week seem long. One
        long gap may be only the age of a restored backup, so it is undone if a usual one follows.
        """
        record = self.records.get(name, DeviceRecord())
        last_at = max(last_at, 0.0)  # a report's age is unsigned, and may be absurd
        if record.usual_gap_s is None:
            record = dataclasses.replace(record, watched_from=last_at)
        gap_s = max(self._local.now() - last_at, 1.0)
        usual_s, former_s = record.usual_gap_s or gap_s, record.former_gap_s
        if former_s and gap_s >= former_s / 2:
            usual_s, former_s = former_s if gap_s <= 2 * former_s else usual_s, None
        elif usual_s >= _LEAST_ROUND_S and gap_s > _MEMORY * usual_s:
            former_s = usual_s
        usual_s += min(gap_s / (_MEMORY * usual_s), _MOST_WEIGHT) * (gap_s - usual_s)
        self.records[name] = dataclasses.replace(record, usual_gap_s=usual_s, former_gap_s=former_s)
        saved_s = self._saved.get(name, DeviceRecord()).usual_gap_s or 0.0
        if abs(usual_s - saved_s) > _WORTH_SAVING * saved_s:
            self._save(name)

    def _save(self, name: str) -> None:
        for each in self.records if not self._saved else [name]:
            self._local.index.facts.set(_FACTS + each, self.records[each])
            self._saved[each] = self.records[each]

    def _from_history(self) -> dict[str, DeviceRecord]:
        """Make records from the history, for what was delivered before there were records.

        The history has only dates. So a delivery counts as of the latest moment at which it can
        have come, which is the last contact with its carrier.
        """
        local, records = self._local, dict[str, DeviceRecord]()
        peers = local.statistics.neighbourhood.peers
        for *_, report in local.index.deliveries.search(Search(limit=_BACKFILLED)):
            if report["sender"] not in records:
                met = (peers[name].history.heard_at for name in report["carriers"] if name in peers)
                at = max(met, default=local.now())
                sent_at = at - report.get("delay_s", 0.0)
                records[report["sender"]] = DeviceRecord(at, sent_at, self._carrier(report))
        return records
