"""One season: a fleet is enrolled, lives through its faults, and is then left to recover."""

import collections
import dataclasses
import logging
import math
import random

from agent.config import tables
from agent.config.settings import Config
from agent.engine.gossip import notices
from agent.host import disk, programs
from agent.inbox import way_out
from agent.members import enrolment
from agent.outbox import databases, snapshots, unchanged
from agent.outbox.logs import following
from agent.security import checksum
from agent.sending import crates, small_files
from agent.storage import batches, crate_format, index
from agent.storage.index import reserve
from tests.season import claims, incidents, recorders, ways
from tests.season.computer import Computer
from tests.season.disks import Disk, kernel
from tests.season.judge import Judge
from tests.season.plan import DAY, FEATURES, FILES, HOUR
from tests.season.story import Event
from tests.season.timeline import Timeline

LEAST_CALM_ROUND_S = 7 * DAY
CALM_ROUNDS = 12  # and one more for each eighth of the smallest carrier that the backlog fills
_STEADY_ROUNDS = 14
_BUSY_FILES = 30
_CARD_BYTES, _TIGHT_CARD_BYTES, _YEARS_CARD_BYTES = 4 * 10**9, 40 * 10**6, 12 * 10**6
_RANKS = {"*.json": "urgent", "sensor.log": "high", "*.wav": "low", "*.flac": "low"}

# A "big" file is 512 KiB here, so that seasons need not move gigabytes.
_SCALED = [
    (databases, "_PATIENCE_S", 0.0),  # SQLite would wait in real time
    (disk, "FLUSH_BYTES", 256 << 10),
    (checksum, "_BATCH_BYTES", 256 << 10),  # the read-back needs it to be no more than that
    (way_out, "_EARLY_ROUND_BYTES", 1 << 20),
]
_RESERVES = "LOG_BYTES", "PAGES_BYTES", "LOW_BYTES", "_LOG_BYTES", "_LEAST_LOG_BYTES", "_STEP_BYTES"
_SMALL_LIMITS = [
    (notices, "_RECENT", 4),
    (crate_format, "LEAST_FILES", 3),
    (small_files, "MAX_CRATED", 8),
    (crates, "_READY", 8),
    (crates, "MOST_LOOSE", 40),
    (batches, "MOST_FILES", 8),
    (batches.fits, "__defaults__", (8, batches.MOST_BYTES)),
    (following, "_PILE", 20),
    # The room that the index holds on to is a quarter of the usual.
    (index, "LOG_BYTES", index.LOG_BYTES // 4),
    *((reserve, name, getattr(reserve, name) // 4) for name in _RESERVES),
    (unchanged, "FROM_FILES", 20),
]


class Season(logging.Handler):
    """It changes the program's limits and the source of randomness, so it needs its own process."""

    def __init__(self, plan, root, is_enough=lambda finding: False):
        """It ends with the round in which there is a finding that `is_enough`."""
        super().__init__(logging.ERROR)
        self.plan, self.root, self.timeline = plan, root, Timeline()
        self.round_s, self.round_number, self.has_faults = plan.round_s, 0, True
        self.events, self.marks, self.tags = [], set(), collections.defaultdict(set)
        self.disks, self.devices, self.relays, self.ways = [], [], [], []
        self.when_busy = []  # faults that wait for a device to have a backlog
        self.inbox_is_away, self.sent_down_ids = False, set()
        self.judge = Judge(self)
        self.claims = claims.Claims(self)
        self._is_enough = is_enough
        self._endings = {}
        self._bad_reads = collections.Counter()

    def run(self):
        self._set_up()
        for incident in self.plan.incidents:
            self.timeline.at(incident.at_s, incidents.strike, self, incident)
        for _ in range(self.plan.rounds):
            self._round(recording=True)
            if any(map(self._is_enough, self.judge.findings.values())):
                return
        if self.plan.is_year:
            self.judge.conclude_year()
            return
        self._stop_faults()
        if self._drain() and self.plan.has("steady_load"):
            self._steady_load()
        self.judge.conclude()
        self.claims.conclude()

    # For the other parts

    @property
    def computers(self):
        return [self.gateway, *self.relays, *self.devices]

    def disk(self, name, size_bytes):
        self.disks.append(Disk(self.root / name, size_bytes))
        return self.disks[-1]

    def card_bytes(self, name):
        if not self._is_tight(name):
            return _CARD_BYTES
        return _YEARS_CARD_BYTES if self.plan.is_year else _TIGHT_CARD_BYTES

    def tell(self, computers, text, is_incident=False):
        computers = computers if isinstance(computers, tuple) else (computers,)
        labels = tuple(computer.label for computer in computers if computer)
        text = text.replace(f"{self.root}/", "")
        self.events.append(Event(self.timeline.now_s, labels, text, is_incident))

    def tag(self, tag, computer):
        """Known faults are recognised by what has happened to a device, or to what all share."""
        self.tags[self._place(computer)].add(tag)

    def mark(self, feature, computer):
        """The feature has acted: it was not merely switched on."""
        self.tag(feature, computer)
        if feature in FEATURES:
            self.marks.add((self.round_number, self._place(computer), feature))

    def strike(self, feature, computer, text):
        self.mark(feature, computer)
        if computer is self.gateway:
            self.tag(f"gateway {feature}", None)
        self.tell(computer, text, is_incident=True)

    def until_calm(self, delay_s, ending):
        """Have a fault end after this time, or when all faults do."""
        self._endings[ending] = None
        self.timeline.after(delay_s, self._end, ending)

    def use(self, device, action):
        """One of the user's programs does something on the device."""
        if not device.is_dead:
            device.wake()
            if device.is_on:
                self.judge.look_before_writing(device)
                device.run(action, in_daemon=False)
                device.poll()
                self._strike_if_busy(device)

    def may_lack_room(self, device):
        is_small = self.plan.has("quotas") or self._is_tight(device.name)
        return is_small or bool({"full_disks", "read_only"} & self.tags[device.name])

    def carried(self, computer, carrier, summary):
        if not summary:
            self.judge.visit_failed(computer)
            self.tell(computer, f"{carrier} fails: {computer.last_error}")
        else:
            sizes = f"takes {summary['taken_bytes']:,} bytes and leaves {summary['left_bytes']:,}"
            problem = f" ({summary['problem']})" if summary["problem"] else ""
            self.tell(computer, f"with {carrier}, it {sizes}{problem}")
            if summary["unsent_bytes"] and self.plan.has("small_carriers"):
                self.mark("small_carriers", computer)
        self.after_visit(computer)

    def after_visit(self, computer):
        computer.poll()
        self.judge.look_at_status(computer)
        self.claims.visited.add(computer)

    def enrol(self, name):
        invite = self.root / f"{name}.invite"
        done = self.gateway.run(
            enrolment.invite, self.gateway.folder, name, invite, in_daemon=False
        )
        return done and self._install(Computer(self, name), invite)

    def replace_relay(self, place):
        """Unless the gateway cannot write an invite just now."""
        if new := self.enrol(f"relay-{len(self.disks)}"):
            self.relays[place].switch_off()
            self.relays[place].is_dead, self.relays[place] = True, new

    def succeed(self, old, invite):
        label = f"{old.name}#{int(old.label.partition('#')[2] or 1) + 1}"
        self.devices[self.devices.index(old)] = self._install(
            Computer(self, old.name, label), invite
        )

    def emit(self, record):
        """The engine recovers from an internal error, and only its log tells of it."""
        if record.exc_info and not kernel.power_is_cut:
            self.judge.crashed(None, logging.Formatter().formatException(record.exc_info))

    def round_without_recording(self):
        self._round(recording=False)

    # Setting up

    def _strike_if_busy(self, device):
        if len(self.judge.account(device).missing) >= _BUSY_FILES and self.has_faults:
            while self.when_busy:
                self.when_busy.pop()(device)

    def _place(self, computer):
        return computer.name if computer and computer.name.startswith("cam") else None

    def _set_up(self):
        plan = self.plan
        random.seed(plan.seed)
        for where, name, value in _SCALED + (_SMALL_LIMITS if plan.has("small_limits") else []):
            assert hasattr(where, name), f"{where} has lost its limit {name}"
            setattr(where, name, value)
        snapshots.MEMORY = self.memory = self.root / "memory"
        self.memory.mkdir()
        logging.basicConfig(level=logging.ERROR, handlers=[self], force=True)
        self.gateway = gateway = Computer(self, "gateway")
        self.inbox_drive = self.disk("drive", 10**10)
        self.inbox = self.inbox_drive.path / "inbox"
        gateway.config = Config(policy="individual", inbox=self.inbox)
        if plan.has("hooks"):
            gateway.config = dataclasses.replace(gateway.config, hook=claims.HOOK)
            programs.run = self.claims.run_hook
        gateway.run(enrolment.init, gateway.folder, gateway.name, in_daemon=False)
        gateway.wake()
        self.devices += [self.enrol(f"cam-{number}") for number in range(plan.devices)]
        self.ways += [
            kind(self, feature) for feature, kind in ways.KINDS.items() if plan.has(feature)
        ]

    def _install(self, computer, invite):
        computer.run(enrolment.join, computer.folder, invite, in_daemon=False)
        computer.config = self._settings(computer)
        if computer.config.outbox:
            computer.outbox.mkdir()
            config, features = computer.config, [f for f in FILES if self._applies(f, computer)]
            features += ["expendable"] if config.outbox_expendable else []
            features += ["vitals"] if config.vitals else []
            kinds = recorders.KINDS
            computer.recorders = [kinds.get(f, recorders.Files)(computer, f) for f in features]
            chance = self.plan.stream("clock", computer.label)
            if (
                chance.random() < 0.7 or self.plan.is_year
            ):  # it has no battery clock, and no time server
                computer.is_synchronised = computer.keeps_date = False
            if self._applies("sleep", computer):
                computer.awake_span_s = chance.choice([20 * 60, 3 * HOUR])
        computer.wake()
        return computer

    def _applies(self, feature, computer):
        return (
            self.plan.has(feature)
            and self.plan.stream(feature, computer.name, "on").random() < self.plan.share
        )

    def _is_tight(self, name):
        return self.plan.has("tight_cards") and name.startswith("cam")

    def _for_a_recorder(self, computer):
        """On a tight card, copies give way after 2 MB, or files are discarded after 4 MB."""
        settings, chance = {}, self.plan.stream("recorder", computer.name)
        if self._applies("outbox_priority", computer):
            settings["outbox_priority"] = tables.priorities(_RANKS)
            settings["order"] = chance.choice([None, "newest"])
        if self._is_tight(computer.name):
            settings["min_free_bytes"] = 25 * 10**6
        if self._applies("expendable", computer):
            settings["outbox_expendable"] = ("*.flac",)
            settings["min_free_bytes"] = 10**6 if self.plan.is_year else 33 * 10**6
        if self._applies("vitals", computer):
            settings["vitals"] = computer.card.path / "vitals.json"
        return settings

    def _settings(self, computer):
        config, chance = Config(), self.plan.stream("settings", computer.name)
        quota_bytes, redundancy = chance.choice([3, 8]) * 10**6, chance.choice([0, 1, 1.5, 3])
        if self._applies("quotas", computer):
            config = dataclasses.replace(config, quota_bytes=quota_bytes)
        if not computer.name.startswith("cam"):
            room_bytes = self.plan.visit_bytes if self.plan.is_year else None
            return dataclasses.replace(config, relay_quota_bytes=room_bytes)
        if self._applies("budgets", computer):
            # With no budget for relays, only a stick or a phone can carry.
            by_hand = self.plan.has("sticks") or self.plan.has("phones")
            config = dataclasses.replace(config, redundancy=redundancy or (0 if by_hand else 1))
        return dataclasses.replace(
            config,
            outbox=computer.outbox,
            outbox_follow=("sensor.log",) if self.plan.has("logs") else (),
            outbox_delete=self._applies("outbox_delete", computer),
            **self._for_a_recorder(computer),
        )

    # The phases

    def _round(self, recording):
        start_s, number = self.timeline.now_s, self.round_number
        for place, device in enumerate(self.devices if recording else ()):
            chance = self.plan.stream("sessions", device.name, number)
            for _ in range(self.plan.sessions):
                time_s = chance.random() * self.round_s
                if device.awake_span_s < math.inf:  # it records in its one waking of the day
                    time_s += (
                        (place + 5) % 20 * HOUR + time_s % device.awake_span_s / 2 - time_s % DAY
                    )
                self.timeline.at(start_s + time_s, self._session, place)
        for way in self.ways:
            chance, stops = self.plan.stream(way.feature, number), range(len(way.stops()))
            spread = 1.0 if way.feature in ("in_range", "neighbours", "thin_link") else 0.2
            begin = chance.uniform(0, 1 - spread) if self.has_faults else 0.7 * (1 - spread)
            for stop, share in zip(stops, sorted(chance.random() for _ in stops), strict=True):
                self.timeline.at(
                    start_s + (begin + spread * share) * self.round_s, self._visit, way, stop
                )
        self.timeline.run_until(start_s + self.round_s)
        self._mark_conditions()
        self.judge.round_is_over()
        self.claims.look_at_fleet()
        self.round_number += 1

    def _session(self, place):
        device = self.devices[place]

        def record():
            for recorder in device.recorders:
                recorder.record()
                self.mark(recorder.feature, device)

        self.use(device, record)

    def _visit(self, way, stop):
        computer = way.stops()[stop]
        self.mark(way.feature, computer)
        self.judge.visit_begins(computer)
        way.visit(computer)

    def _mark_conditions(self):
        always = "rare_rounds", "small_limits", "steady_load", "bench_rounds", "second_fleet"
        for feature in filter(self.plan.has, always):
            self.mark(feature, None)
        for computer in self.computers:
            if computer.config.outbox_priority:
                self.mark("outbox_priority", computer)
            if self._is_tight(computer.name):
                self.mark("tight_cards", computer)
            if computer.config.redundancy is not None:
                self.mark("budgets", computer)
            if computer.card.state.bad_reads > self._bad_reads[computer]:
                self._bad_reads[computer] = computer.card.state.bad_reads
                self.mark("bad_reads", computer)
            if computer.card.is_filled:
                self.mark("full_disks", computer)
            if any(file.is_unreadable for file in self.judge.account(computer).files):
                self.mark("bad_inode", computer)
            if computer.card.state.read_only:
                self.mark("read_only", computer)

    def _end(self, ending):
        if ending in self._endings:
            del self._endings[ending]
            ending()

    def _stop_faults(self):
        self.has_faults = False
        for way in self.ways:
            way.mishaps.clear()
        for computer in self.computers:
            computer.disarm()
        while self._endings:
            self._end(next(iter(self._endings)))
        incidents.accept_inbox(self)
        self.tell(None, "the faults stop", is_incident=True)

    def _drain(self):
        """The recorders rest, and rounds go on until all is settled. False if time runs out."""
        self.round_s = max(self.round_s, LEAST_CALM_ROUND_S)
        room_bytes, idle_rounds = min(way.room_bytes for way in self.ways), 0
        for _ in range(CALM_ROUNDS + math.ceil(8 * self.judge.backlog_bytes() / room_bytes)):
            before = self.judge.progress()
            self._round(recording=False)
            if self.judge.is_settled():
                return True
            if (
                idle_rounds := idle_rounds + 1 if self.judge.progress() <= before else 0
            ) == CALM_ROUNDS:
                break
        return False

    def _steady_load(self):
        """The same load in each round, with no fault: what is kept must stop growing."""
        self.tell(None, "a steady load begins", is_incident=True)
        for number in range(_STEADY_ROUNDS):
            if self.plan.has("files_down"):
                incidents.send_down(self, self.plan.stream("steady", number).randbytes(100))
            self._round(recording=True)
            self.judge.measure_levels()
        self._drain()
