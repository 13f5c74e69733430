"""The collector's view of every device: from its reports, its deliveries and its contacts."""

import asyncio
import dataclasses
import datetime
import statistics
import typing
from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

from agent.base import schema
from agent.base.device_report import Condition, DeviceReport
from agent.base.problems import Problem
from agent.base.report_types import ItemReport
from agent.base.units import format_duration, format_size
from agent.daemon.control import field
from agent.daemon.service import Service
from agent.engine import recipients
from agent.engine.gossip.bulletins import Entry
from agent.engine.node import Node
from agent.inbox.recipient import Recipient
from agent.protocol.bulletins import HEALTH, Bulletin, Health, Subject
from agent.security import boxes
from agent.security.certificates import Member, NotAuthenticError
from agent.storage.item import Item
from infra_gateway import configuring

_FACTS = "device/"
_OVERDUE = 2  # usual gaps
_LEAST_SILENCE_S = 600.0
_FIRST_GAP_S = 7 * 86400.0  # until any device has been heard twice
_MEMORY = 4  # usual gaps, over which the usual gap is averaged
_MOST_WEIGHT = 0.75
_WORTH_SAVING = 0.1  # of the usual gap
_LOW_DISK_BYTES = 100 * 10**6
_BACKFILLED = 20_000  # deliveries
_CONDITIONS = typing.get_args(Condition)


@dataclass(frozen=True)
class _Record:
    """Times are on the collector's clock."""

    delivered_at: float | None = None
    sent_at: float | None = None  # of the newest item delivered: it was alive then
    carrier: str | None = None  # of that item
    usual_gap_s: float | None = None  # how old the last word of it is when the next comes


class _Word(NamedTuple):
    at: float
    via: str | None


class Fleet:
    """Runs on the engine's thread."""

    def __init__(self, node: Node, key: X25519PrivateKey, recipient: Recipient) -> None:
        self._node, self._key = node, key
        self._saved = node.store.facts(_FACTS, _Record)
        self._records = self._saved.copy() or self._from_history()
        self._opened: dict[str, tuple[int, Health | None]] = {}
        node.board.readers[HEALTH] = self._on_report
        recipient.delivered = self._on_delivery

    async def run(self, service: Service) -> None:
        async def show(request: dict[str, Any]) -> dict[str, Any]:
            names = field(request, "names", list[str] | None)
            return {"devices": await service.call(self.devices, names)}

        async def configure(request: dict[str, Any]) -> dict[str, Any]:
            names = field(request, "names", list[str] | None)
            values = field(request, "values", dict[str, str])
            names = await service.call(configuring.configure, self._node, names, values)
            return {"devices": await service.call(self.devices, names)}

        service.commands |= {"fleet": show, "configure": configure}
        await asyncio.Event().wait()

    def devices(self, names: Collection[str] | None = None) -> list[DeviceReport]:
        """The worst first."""
        node = self._node
        members = node.members().values() if names is None else recipients.named(node, names)
        gaps_s = [record.usual_gap_s for record in self._records.values() if record.usual_gap_s]
        usual_s = statistics.median(gaps_s) if gaps_s else _FIRST_GAP_S
        sent = (item for item in node.store.items.values() if item.at_source and not item.ended)
        awaited = Counter(name for item in sent for name in item.recipients if item.awaits(name))
        reports = [self._device(member, usual_s, awaited[member.name]) for member in members]
        return sorted(reports, key=_badness)

    def _device(self, member: Member, fleets_gap_s: float, awaited: int) -> DeviceReport:
        node, name = self._node, member.name
        record, entry = self._records.get(name, _Record()), self._entry(name)
        health, word = self._health(entry) if entry else None, self._last_word(name)
        connected, revoked = self._is_connected(name), node.trust.shuts_out(member)
        heard_s, gap_s = self._ago(word and word.at), record.usual_gap_s or fleets_gap_s
        overdue = bool(heard_s and heard_s > max(_OVERDUE * gap_s, _LEAST_SILENCE_S))
        problems = list(_problems(health))
        if overdue := overdue and not revoked:
            silence, gap = (format_duration(each or 0) for each in (heard_s, gap_s))
            cause = f"no word for {silence}, where {gap} is usual"
            problems.insert(0, Problem("overdue", cause, "if its ferries have come, go and see it"))
        state: Condition = "late" if health and health.late_items else "ok"
        state = "never" if word is None else "problem" if problems else state
        return {
            "name": name,
            "edge": member.is_edge,
            "state": "revoked" if revoked else "overdue" if overdue else state,
            "connected": connected,
            "heard_s": heard_s,
            "via": word and word.via,
            "route": list(entry.carriers) if entry else [],
            "usual_gap_s": round(gap_s, 1) if word else None,
            "overdue": overdue,
            "twin": any(problem.kind == "twin" for problem in problems),
            "delivered_s": self._ago(record.delivered_at),
            "report_s": self._ago(entry.made_at if entry else None),
            "queued_items": health.queued_items if health else None,
            "queued_bytes": health.queued_bytes if health else None,
            "late_items": health.late_items if health else None,
            "oldest_name": health.oldest_name or None if health else None,
            "oldest_s": health.oldest_s if health else None,
            "carried_bytes": health.carried_bytes if health else None,
            "free_bytes": health.free_bytes if health else None,
            "version": health.version if health else None,
            "uptime_s": round(health.uptime_s, 1) if health else None,
            "problems": [problem.report() for problem in problems],
            "settings": health.settings if health else {},
            "changes": configuring.changes(node, name, health),
            "awaited_items": awaited,
        }

    def _ago(self, at: float | None) -> float | None:
        return None if at is None else round(max(self._node.clock.now() - at, 0.0), 1)

    def _entry(self, name: str) -> Entry | None:
        return self._node.board.entries.get(Subject(HEALTH, name))

    def _is_connected(self, name: str) -> bool:
        around, sighting = (
            self._node.statistics.neighbourhood,
            self._node.statistics.sightings.get(name),
        )
        at_edge = sighting is not None and sighting.connected and around.in_contact(sighting.edge)
        return at_edge or around.in_contact(name)

    def _last_word(self, name: str) -> _Word | None:
        """A device of the first release makes no reports, and is known by the rest."""
        node, words = self._node, []
        around, record = node.statistics.neighbourhood, self._records.get(name)
        if peer := around.peers.get(name):
            at = node.clock.now() if around.in_contact(name) else peer.history.heard_at
            words.append(_Word(at, node.name))
        if sighting := node.statistics.sightings.get(name):
            live = sighting.connected and around.in_contact(sighting.edge)
            words.append(_Word(node.clock.now() if live else sighting.heard_at, sighting.edge))
        if entry := self._entry(name):
            ferries = [
                n for n in entry.carriers if not (n in around.peers and around.peers[n].is_gateway)
            ]
            words.append(_Word(entry.made_at, (ferries or entry.carriers or [node.name])[-1]))
        if record and record.sent_at is not None:
            words.append(_Word(record.sent_at, record.carrier))
        return max(words, key=lambda word: word.at, default=None)

    def _health(self, entry: Entry) -> Health | None:
        name = entry.subject.device
        if self._opened.get(name, (None,))[0] != entry.serial:
            try:
                self._open(schema.unpack(Bulletin, entry.document.body))
            except NotAuthenticError:
                self._opened[name] = entry.serial, None
        return self._opened[name][1]

    def _open(self, bulletin: Bulletin) -> None:
        name = bulletin.subject.device
        health = boxes.unseal_record(Health, bulletin.content, self._key, HEALTH, name.encode())
        self._opened[name] = bulletin.serial, health

    def _on_report(self, entry: Entry, bulletin: Bulletin) -> None:
        self._open(bulletin)
        if before := self._entry(name := entry.subject.device):
            self._note_gap(name, before.made_at)

    def _on_delivery(self, item: Item, report: ItemReport) -> None:
        name, old = item.source, self._records.get(item.source, _Record())
        new = dataclasses.replace(old, delivered_at=self._node.clock.now())
        if is_newer := old.sent_at is None or item.sent_at > old.sent_at:
            new = dataclasses.replace(new, sent_at=item.sent_at, carrier=self._carrier(report))
        self._records[name] = new
        if is_newer and old.sent_at is not None and not self._entry(name):
            self._note_gap(name, old.sent_at)
        self._save(name)

    def _carrier(self, report: ItemReport) -> str | None:
        carrier = max(report["carriers"], key=report["carriers"].__getitem__, default=None)
        return self._node.name if carrier == report["sender"] else carrier

    def _note_gap(self, name: str, last_at: float) -> None:
        """Gaps weigh by their length, so a burst of reports does not make a week seem long."""
        record = self._records.get(name, _Record())
        gap_s = max(self._node.clock.now() - last_at, 1.0)
        usual_s = record.usual_gap_s or gap_s
        usual_s += min(gap_s / (_MEMORY * usual_s), _MOST_WEIGHT) * (gap_s - usual_s)
        self._records[name] = dataclasses.replace(record, usual_gap_s=usual_s)
        saved_s = self._saved.get(name, _Record()).usual_gap_s or 0.0
        if abs(usual_s - saved_s) > _WORTH_SAVING * saved_s:
            self._save(name)

    def _save(self, name: str) -> None:
        for each in self._records if not self._saved else [name]:
            self._node.store.set_fact(_FACTS + each, self._records[each])
            self._saved[each] = self._records[each]

    def _from_history(self) -> dict[str, _Record]:
        """What was delivered before there were records."""
        records: dict[str, _Record] = {}
        offset_s = self._node.clock.date_offset_s()
        for _, report in self._node.store.history.deliveries(_BACKFILLED):
            if report["sender"] not in records and "time" in report:
                at = datetime.datetime.fromisoformat(report["time"]).timestamp() - offset_s
                sent_at = at - report.get("delay_s", 0.0)
                records[report["sender"]] = _Record(at, sent_at, self._carrier(report))
        return records


def _problems(health: Health | None) -> Iterator[Problem]:
    if health is None:
        return
    yield from health.problems
    if health.free_bytes < _LOW_DISK_BYTES:
        cure = "set `outbox_delete`, lower `relay_quota`, or fit a larger card"
        yield Problem("disk", f"only {format_size(health.free_bytes)} is free on its disk", cure)
    for why in health.refused.values():
        yield Problem("settings", f"it refused a setting: {why}", "upgrade it, or unset that one")


def _badness(report: DeviceReport) -> tuple[object, ...]:
    rank = _CONDITIONS.index(report["state"])
    silence_s = report["heard_s"] or 0.0 if report["overdue"] else 0.0
    return rank, -silence_s, -len(report["problems"]), -(report["late_items"] or 0), report["name"]
