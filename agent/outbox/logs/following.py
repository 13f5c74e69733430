"""Following all of an outbox's logs: when each is read, sent, repaired and forgotten."""

import math
from collections.abc import Callable, Mapping

from agent.base.errors import PackmuleError
from agent.base.problems import Problem
from agent.engine.duty import Steps
from agent.host.state_folder import StateFolder
from agent.outbox.logs import repairs, rotation
from agent.outbox.logs.claims import Claims
from agent.outbox.logs.generations import Reading
from agent.outbox.logs.parts import PartMaker
from agent.outbox.logs.reader import LogReader, Look, OpenFile
from agent.outbox.logs.records import LogRecords, Mishap
from agent.outbox.survey import Survey
from agent.outbox.waiting import REMEMBER_S, Haste, WaitingFiles, problem_of
from agent.sending.files import checksum_of
from agent.sending.way_in import WayIn
from agent.storage.index.sent import Fate, Sent, Stamp
from agent.storage.log_content import unpacked_name

_PILE, _SLOWEST_S = 1000, 3600.0
_IN_CONTACT_S = 10.0  # the time between two parts while a peer is passing
_REVIEW_S = 10.0
_LASTING_S = 30.0  # how long a part must seem to be in trouble before that is believed
_TOLD_S = 7 * 86400.0
_MOST_UNSENT_BYTES = 16 << 20
_MOST_HELD_FILES = 32
# So many rotated files of a log are followed. Those with a counter are renamed at each rotation.
_MOST_DATED, _MOST_COUNTED = 64, 1000
_MISHAPS = {
    "rewritten": Problem(
        "outbox",
        "it was rewritten, or rotated out of the outbox, so lines may be missing or repeated",
        "only append to it, and rotate it within the outbox; or take it out of `outbox_follow`",
    ),
    "gone": Problem(
        "outbox",
        "some of its lines were deleted before they could leave",
        "keep more rotated logs, or leave the device more room",
    ),
}


class LogFollower:
    """Sends each line of the followed logs once, however they are rotated.

    New lines are read at every look, and become a part when the log has its turn. It is part of the
    outbox's duty, so it runs beside the engine.
    """

    def __init__(
        self, way_in: WayIn, state: StateFolder, reading: OpenFile, waiting: WaitingFiles
    ) -> None:
        self._way_in, self._reading, self._waiting = way_in, reading, waiting
        self._local, self._clock = way_in.local, way_in.local.clock
        self._records = LogRecords(self._local, state)
        self.logs: dict[bytes, LogReader] = {}
        for name, record in self._records.items():
            self._reader(name).readings = list(record.readings)
        self.claims = Claims(self.logs, reading, self._clock.running_s)
        self._sent_at_s: dict[bytes, float] = {}
        self._piles = 0  # how many times as many parts are queued as is too many
        self._review_at_s = 0.0
        self._troubled_since_s: dict[bytes, float] = {}
        self._failures: dict[bytes, Problem] = {}  # those of the latest review
        self._haste = Haste.NONE

    @property
    def wants_whole_look(self) -> bool:
        return any(reader.wants_whole_look for reader in self.logs.values())

    def due_in_s(self) -> float:
        times_s = [reader.due_s for reader in self.logs.values()]
        times_s += [self._turn_s(reader.name) for reader in self.logs.values() if reader.unsent]
        now_s = self._clock.running_s()
        doubts_s = (since_s + _LASTING_S for since_s in self._troubled_since_s.values())
        times_s += [max(at_s, self._review_at_s) for at_s in doubts_s if at_s > now_s]
        times_s += [self._review_at_s] if self._failures else []
        return min(times_s, default=math.inf) - now_s

    def problems(self) -> dict[bytes, Problem]:
        told = {e.name: _MISHAPS[e.mishap.kind] for e in self._records.values() if e.mishap}
        return told | self._failures

    def work_through(
        self, steps: Steps, survey: Survey, haste: Haste, retire: Callable[[bytes, Sent], object]
    ) -> None:
        """`retire` takes over a rotated file that has been read, and is no longer followed."""
        self._haste, families = haste, dict[bytes, dict[bytes, Stamp]]()
        for name, log in survey.followed.items():
            # A compressed file is unfinished for as long as its original is there.
            if (unpacked := unpacked_name(name)) == name or unpacked not in survey.files:
                families.setdefault(self._reader(log).name, {})[name] = survey.files[name]
        makers = [
            PartMaker(self._way_in, steps, self._records, reader, self._reading)
            for reader in self.logs.values()
        ]
        for maker in makers:
            files = families.get(name := maker.reader.name, {})
            if files or maker.reader.held or maker.reader.unsent:
                with self._waiting.trying("send", *files.items()):
                    self._follow(maker, files, survey)
                    self._retire_oldest(maker, retire)
            if not survey.is_hidden(name):
                self._note_presence(maker, bool(files))
        held = sorted((r for r in self.logs.values() if r.held), key=lambda r: r.due_s)
        for reader in held[:-_MOST_HELD_FILES]:
            reader.held = None
        is_due = haste is Haste.CARRIER or self._clock.running_s() >= self._review_at_s
        if self._records and is_due:
            self._review(steps, [m for m in makers if m.reader.name in self._records], survey)

    def _reader(self, name: bytes) -> LogReader:
        if name not in self.logs:
            self.logs[name] = LogReader(name, self._local, self._reading, self._waiting)
        return self.logs[name]

    def _turn_s(self, name: bytes) -> float:
        """Return when the log's next part is due.

        The interval grows while parts pile up, or a few logs would use up the store's items.
        """
        usual_s = interval_s = self._local.config.outbox_follow_interval_s
        if self._haste is Haste.CONTACT:
            interval_s = min(usual_s, _IN_CONTACT_S)
        interval_s = min(interval_s * 2.0**self._piles, max(usual_s, _SLOWEST_S))
        return self._sent_at_s.get(name, -math.inf) + interval_s

    def _follow(self, maker: PartMaker, files: Mapping[bytes, Stamp], survey: Survey) -> None:
        reader, is_visit = maker.reader, self._haste is Haste.CARRIER
        is_turn = is_visit or self._clock.running_s() >= self._turn_s(reader.name)
        if reader.unsent and sum(e.unsent_bytes for e in self.logs.values()) > _MOST_UNSENT_BYTES:
            self._send(maker)
        places = _places(reader.readings)
        look = Look(files, survey.is_complete, is_turn, is_visit, survey.is_hidden)
        for _ in reader.read(look):
            self._send(maker)
        if has_moved := _places(reader.readings) != places:
            self._review_at_s = 0.0  # parts that have no copy must learn where their lines are
        if reader.unsent and (is_turn or reader.is_urgent):
            self._send(maker)
        elif has_moved and not reader.unsent and reader.name in self._records:
            maker.save(readings=tuple(reader.readings))
        if reader.was_rewritten:
            self._note_mishap(maker, "rewritten")
            reader.was_rewritten = False
        for name in files:
            self._waiting.defer(name, self._turn_s(reader.name) if name == reader.name else 0.0)

    def _send(self, maker: PartMaker) -> None:
        maker.send_unsent()
        self._sent_at_s[maker.reader.name] = self._clock.running_s()

    def _retire_oldest(self, maker: PartMaker, retire: Callable[[bytes, Sent], object]) -> None:
        """Keep a log's record small, though all its rotated files are kept for years."""
        reader = maker.reader
        if len(reader.readings) <= _MOST_DATED or reader.unsent:
            return
        done = [
            r for r in reader.readings if r.finished and not r.is_lost and r.name != reader.name
        ]
        dated = [r for r in done if rotation.counter(r.name, reader.name) is None]
        for reading in {*dated[:-_MOST_DATED], *done[:-_MOST_COUNTED]}:
            with self._reading(reading.name) as file:
                sha256 = checksum_of(file, maker.steps.check_running)
            retire(reading.name, Sent(b"", reading.stamp, sha256, reading.born, fate=Fate.IN_A_LOG))
            reader.readings.remove(reading)
        maker.save(readings=tuple(reader.readings))

    def _note_presence(self, maker: PartMaker, is_present: bool) -> None:
        """Forget a log that has long been gone, and has no part left to repair."""
        name, now = maker.reader.name, self._clock.now()
        if (record := self._records.get(name)) is None:
            if not (is_present or maker.reader.unsent):
                del self.logs[name]
        elif is_present or record.gone_at is None:
            maker.save(gone_at=None if is_present else now)
        elif now - record.gone_at > REMEMBER_S and not record.spans:
            self._records.forget(maker.steps, name)
            del self.logs[name]
            self._sent_at_s.pop(name, None)

    def _review(self, steps: Steps, makers: list[PartMaker], survey: Survey) -> None:
        now_s, before = self._clock.running_s(), self._troubled_since_s
        self._review_at_s, self._troubled_since_s, self._failures = now_s + _REVIEW_S, {}, {}

        def has_lasted(trouble: bytes) -> bool:
            self._troubled_since_s[trouble] = since_s = before.get(trouble, now_s)
            return now_s - since_s >= _LASTING_S

        queued = steps.call(repairs.queued_parts, self._local)
        self._piles = sum(map(len, queued.values())) // _PILE
        for maker in makers:
            name, gone_at = maker.reader.name, maker.record.gone_at
            is_away = gone_at is not None and self._clock.now() - gone_at <= REMEMBER_S
            is_certain = survey.is_complete and maker.reader.is_sure and not is_away
            is_hurried = self._haste is not Haste.NONE
            repairing = repairs.PartRepairs(maker, is_certain, is_hurried, has_lasted)
            try:
                repairing.review(queued)
            except (OSError, PackmuleError) as error:
                self._failures[name] = problem_of("read", error)
            if repairing.lines_are_gone:
                self._note_mishap(maker, "gone")
            elif (mishap := maker.record.mishap) and self._has_been_told(maker, mishap):
                maker.save(mishap=None)

    def _note_mishap(self, maker: PartMaker, kind: str) -> None:
        part, earlier = maker.record.parts.get(maker.reader.name), maker.record.mishap
        # One that goes on is noted only now and then, to spare the card.
        if not earlier or earlier.kind != kind or self._clock.now() - earlier.at > _SLOWEST_S:
            maker.save(mishap=Mishap(kind, self._clock.now(), part.offset if part else 0))

    def _has_been_told(self, maker: PartMaker, mishap: Mishap) -> bool:
        """Whether a receipt for later lines shows that the gateway has had word since."""
        record = maker.record
        own = [span.offset for span in record.spans if span.goes_to == record.name]
        settled = own[0] if own else max((p.offset for p in record.parts.values()), default=0)
        is_over = settled > mishap.offset or (record.gone_at is not None and not own)
        return is_over and self._clock.now() - mishap.at > _TOLD_S


def _places(readings: list[Reading]) -> list[object]:
    """Return all that the readings say of where their generations are."""
    return [
        (
            each.name,
            each.generation,
            each.trimmed_bytes,
            each.is_lost and each.finished,
            each.is_lost,
        )
        for each in readings
    ]
