"""The collector's view of every device: from its reports, its deliveries and its contacts."""

import asyncio
import statistics
import typing
from collections import Counter
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple, Self

from agent.base.device_report import Condition, DeviceReport, EarlierCard, GapBasis
from agent.base.problems import Problem
from agent.base.units import format_duration, format_size
from agent.config.keys import WARNINGS, overlay
from agent.config.settings import Config
from agent.daemon.control import field
from agent.daemon.service import Service
from agent.engine.gossip.bulletins import BulletinStore, StoredBulletin
from agent.engine.gossip.devices import DeviceLog, DeviceRecord
from agent.engine.local_items import LocalItems
from agent.engine.node import Node
from agent.engine.recipients import Recipients
from agent.engine.trust import Trust
from agent.protocol.bulletins import SETTINGS, Health, Subject
from agent.security.certificates import Member
from infra_gateway import configuring, recorders
from infra_gateway.cures import GO_THERE, for_operator

_OVERDUE = 2  # usual gaps
_LEAST_SILENCE_S = 600.0
# A shorter usual gap is believed only of a device that has been heard over this long a span, since
# it may come from a test on the bench.
_FIRST_GAP_S = 7 * 86400.0
_LOW_DISK_BYTES = 100 * 10**6
_CONDITIONS: tuple[Condition, ...] = typing.get_args(Condition)


class _LastNews(NamedTuple):
    at: float
    via: str | None


class Fleet:
    """Answers `packmule fleet` and `configure`. All but `run` is for the engine's thread."""

    def __init__(
        self,
        local: LocalItems,
        trust: Trust,
        board: BulletinStore,
        recipients: Recipients,
        log: DeviceLog,
    ) -> None:
        self._local, self._trust, self._board = local, trust, board
        self._recipients, self._log = recipients, log

    @classmethod
    def of(cls, collector: Node) -> Self:
        assert collector.devices
        parts = collector.local, collector.trust, collector.board, collector.recipients
        return cls(*parts, collector.devices)

    async def run(self, service: Service) -> None:
        async def show(request: dict[str, Any]) -> dict[str, Any]:
            names = field(request, "names", list[str] | None)
            return {"devices": await service.call(self.devices, names)}

        async def configure(request: dict[str, Any]) -> dict[str, Any]:
            names = field(request, "names", list[str] | None)
            values = field(request, "values", dict[str, str])
            names = await service.call(self.configure, names, values)
            return {"devices": await service.call(self.devices, names)}

        service.commands |= {"fleet": show, "configure": configure}
        await asyncio.Event().wait()

    def configure(self, names: Collection[str] | None, values: dict[str, str]) -> list[str]:
        """With no names, all devices. Returns the names of those that were configured."""
        asked = configuring.checked(values)
        devices = [device.name for device in self._recipients.find(names)]
        configuring.order(self._local, self._board, devices, asked)
        return devices

    def devices(self, names: Collection[str] | None = None) -> list[DeviceReport]:
        """The worst first."""
        local, known = self._local, self._recipients
        members = known.members().values() if names is None else known.named(names)
        gaps_s = [record.usual_gap_s for record in self._log.records.values() if record.usual_gap_s]
        usual_s = max(statistics.median(gaps_s or [0.0]), _FIRST_GAP_S)
        sent = (item for item in local.items.values() if item.at_source and not item.ended)
        awaited = Counter(name for item in sent for name in item.recipients if item.awaits(name))
        reports = [self._device(member, usual_s, awaited[member.name]) for member in members]
        return sorted(reports, key=_badness)

    def _device(self, member: Member, fleets_gap_s: float, awaited: int) -> DeviceReport:
        name, revoked = member.name, self._trust.shuts_out(member)
        record = self._log.records.get(name, DeviceRecord())
        entry = self._last_words(member, is_own=True) if revoked else self._log.latest(name)
        health = self._log.health(entry) if entry else None
        word, connected = self._last_word(name, entry, revoked), self._is_connected(name)
        config, heard_s = self._judged_by(name, health), self._ago(word and word.at)
        gap_s, basis = _gap(config, record, word, fleets_gap_s)
        is_silent = bool(heard_s and heard_s > max(_OVERDUE * gap_s, _LEAST_SILENCE_S))
        problems, of_recorder = list(_problems(name, health)), recorders.UNKNOWN
        if entry and health and health.awake_s is not None:
            recorder = recorders.Recorder(self._local.clock, record, health, entry.made_at, config)
            # A visit that is overdue may come at any time, so it counts as a moment away.
            visit_in_s = 0.0 if connected else max(gap_s - (heard_s or 0.0), 1.0)
            problems, of_recorder = [*problems, *recorder.problems(visit_in_s)], recorder.report()
        arrived = self._log.arrived_of_late(name, health) if health else 0
        late_items = health.late_items - arrived if health else None
        overdue = is_silent and not revoked
        states = _conditions(revoked, overdue, problems, word, late_items)
        if overdue:
            silence, gap = (format_duration(each or 0) for each in (heard_s, gap_s))
            cause = f"no word for {silence}, where {gap} is {basis}"
            problems.insert(0, Problem("overdue", cause, f"if its carriers have come, {GO_THERE}"))
        return {
            "name": name,
            "edge": member.is_edge,
            "state": states[0],
            "states": states,
            "replaced": bool(member.follows),
            "earlier_card": self._earlier_card(member) if word is None else None,
            "connected": connected,
            "heard_s": heard_s,
            "via": word and word.via,
            "route": list(entry.carriers) if entry else [],
            "usual_gap_s": round(gap_s, 1) if word else None,
            "gap_basis": basis if word else None,
            "overdue": overdue,
            "twin": any(problem.kind == "twin" for problem in problems),
            "delivered_s": self._ago(record.delivered_at),
            "report_s": self._ago(entry.made_at if entry else None),
            "queued_items": health.queued_items if health else None,
            "queued_bytes": health.queued_bytes if health else None,
            "late_items": late_items,
            "arrived_items": arrived,
            "oldest_name": health.oldest_name or None if health else None,
            "oldest_s": health.oldest_s if health else None,
            "carried_bytes": health.carried_bytes if health else None,
            "free_bytes": health.free_bytes if health else None,
            "version": health.version if health else None,
            "uptime_s": round(health.uptime_s, 1) if health else None,
            "problems": [for_operator(problem, name).report() for problem in problems],
            "settings": health.settings if health else {},
            "changes": configuring.changes(self._board, name, health),
            "awaited_items": awaited,
            **of_recorder,
        }

    def _last_words(self, member: Member, is_own: bool) -> StoredBulletin | None:
        """Return a revoked key's last report under this name: the member's own, or another's."""
        entry = self._board.last_words(member.name)
        signer = entry and self._trust.verifier.member(entry.document.certificate)
        return entry if (signer == member) == is_own else None

    def _earlier_card(self, member: Member) -> EarlierCard | None:
        entry = self._last_words(member, is_own=False)
        if not (entry and (health := self._log.health(entry))):
            return None
        problems = (for_operator(each, member.name) for each in _problems(member.name, health))
        heard_s = self._ago(entry.made_at) or 0.0
        return {"heard_s": heard_s, "problems": [problem.report() for problem in problems]}

    def _judged_by(self, name: str, health: Health | None) -> Config:
        """The device's settings. Its warnings hold from when they are ordered: it may be dead."""
        ordered = self._board.bulletin(Subject(SETTINGS, name))
        changes = ordered.changes() if ordered else {}
        values = {key: value for key, (value, _) in changes.items() if value and key in WARNINGS}
        default = Config(expect_visit_every_s=self._local.config.expect_visit_every_s)
        told = health.settings if health else {}
        told = {key: told[key] for key in (*WARNINGS, "outbox_expendable") if key in told}
        return overlay(default, told | values)[0]

    def _ago(self, at: float | None) -> float | None:
        return None if at is None else round(max(self._local.now() - at, 0.0), 1)

    def _is_connected(self, name: str) -> bool:
        known = self._local.statistics
        around, sighting = known.neighbourhood, known.sightings.get(name)
        at_edge = sighting is not None and sighting.connected and around.in_contact(sighting.edge)
        return at_edge or around.in_contact(name)

    def _last_word(
        self, name: str, entry: StoredBulletin | None, revoked: bool
    ) -> _LastNews | None:
        """A device of the first release makes no reports, and is known by the rest."""
        local, words = self._local, []
        around, record = local.statistics.neighbourhood, self._log.records.get(name)
        if peer := around.peers.get(name):
            at = local.now() if around.in_contact(name) else peer.history.heard_at
            words.append(_LastNews(at, local.name))
        if sighting := self._log.sighting(name):
            live = sighting.connected and around.in_contact(sighting.edge)
            words.append(_LastNews(local.now() if live else sighting.heard_at, sighting.edge))
        if revoked and record and record.met_at is not None:
            words.append(_LastNews(record.met_at, local.name))
        if entry:
            gateways = {
                n for n in entry.carriers if n in around.peers and around.peers[n].is_gateway
            }
            carriers = [name for name in entry.carriers if name not in gateways]
            words.append(_LastNews(entry.made_at, (carriers or entry.carriers or [local.name])[-1]))
        if record and record.sent_at is not None:
            words.append(_LastNews(record.sent_at, record.carrier))
        return max(words, key=lambda word: word.at, default=None)


def _conditions(
    revoked: bool, overdue: bool, problems: list[Problem], word: _LastNews | None, late: int | None
) -> list[Condition]:
    """Return all that hold, the worst first. This is the only evidence for "ok".

    The device's present card has been heard lately, and nothing is known against it.
    """
    holds = {"overdue": overdue, "problem": problems, "never": word is None, "late": late}
    found = [each for each in _CONDITIONS if holds.get(each)]
    return ["revoked"] if revoked else found or ["ok"]


def _gap(
    config: Config, record: DeviceRecord, word: _LastNews | None, fleets_gap_s: float
) -> tuple[float, GapBasis]:
    """Return the device's own gap, but no less than the fleet's while it may be a bench test's."""
    if config.expect_visit_every_s:
        return config.expect_visit_every_s, "expected"
    own_s, since = record.usual_gap_s or 0.0, record.watched_from
    is_early = word and since is not None and word.at - since < _FIRST_GAP_S
    if (not own_s or is_early) and own_s < fleets_gap_s:
        return fleets_gap_s, "assumed"
    return own_s, "usual"


def _problems(name: str, health: Health | None) -> Iterator[Problem]:
    if health is None:
        return
    yield from health.problems
    if health.free_bytes < _LOW_DISK_BYTES and "outbox_expendable" not in health.settings:
        cure = (
            f"run `packmule configure {name} outbox_delete=true`; or {GO_THERE} with a larger card"
        )
        yield Problem("disk", f"only {format_size(health.free_bytes)} is free on its disk", cure)
    for key, why in health.refused.items():
        cure = f"upgrade it, or unset that one with `packmule configure {name} {key}=`"
        yield Problem("settings", f"it refused a setting: {why}", cure)


def _badness(report: DeviceReport) -> tuple[object, ...]:
    rank = _CONDITIONS.index(report["state"])
    silence_s = report["heard_s"] or 0.0 if report["overdue"] else 0.0
    return rank, -silence_s, -len(report["problems"]), -(report["late_items"] or 0), report["name"]
