"""The users' own programs, which write in a device's outbox and know nothing of Packmule."""

import contextlib
import gzip
import itertools
import json
import lzma
import os
import sqlite3

from agent.host import disk
from tests.season import ledger
from tests.season.plan import HOUR, WAV_BYTES

_MAY_NEED_THE_CARD = "power_cuts", "full_disks", "read_only", "bad_reads", "quotas", "lost_index"


def read(path):
    """None if it is not there, or cannot be read."""
    with contextlib.suppress(OSError):
        return path.read_bytes()


def unpacked(name, data):
    return {".gz": gzip.decompress, ".xz": lzma.decompress}.get(name[-3:], bytes)(data)


class Recorder:
    """One program on one computer. Its writes may fail, as on a full card, and it then goes on."""

    def __init__(self, computer, feature):
        self.computer, self.feature, self.season = computer, feature, computer.season
        self.chance = self.season.plan.stream(feature, computer.label)
        self.account = self.season.judge.account(computer)
        self._serials = itertools.count()

    def record(self):
        """One session's work."""

    def start(self):
        """The computer has booted."""

    def stop(self):
        """The computer is shutting down."""
        self.drop()

    def drop(self):
        """Close all files at once."""

    def take_stock(self):
        """After a power cut, no more is owed than what the card still has."""


class Files(Recorder):
    """Writes whole files, and syncs none of them."""

    def __init__(self, computer, feature):
        super().__init__(computer, feature)
        self._recent = []

    def record(self):
        self._recent = []
        for name, data in getattr(self, f"_{self.feature}")():
            self.write(name, data)

    def write(self, name, data):
        path = self.computer.outbox / name
        for old in self.account.files if path.exists() else ():
            if old.name == name and old.is_on_card:
                # The old version is owed only if there was room for a copy of it.
                old.is_on_card = False
                old.is_owed &= old.was_queued and not self.season.may_lack_room(self.computer)
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(data)
        except OSError:
            self.season.judge.write_failed(self.computer, name)
            with contextlib.suppress(OSError):
                path.unlink()
        else:
            self._recent.append(self._owe(name, data))

    def take_stock(self):
        for file in self._recent:
            data = read(self.computer.outbox / file.name)
            if file.is_on_card and (data is None or ledger.checksum(data) != file.sha256):
                file.is_on_card = file.is_owed = False
                if data is not None:
                    self._owe(file.name, data)
        self._recent = []

    def _owe(self, name, data):
        return self.season.judge.owe(self.computer, self.feature, name, data)

    def _name(self, ending):
        day = int(self.season.timeline.now_s // (24 * HOUR))
        return f"{day:04}/{self.computer.label}-{self.feature}-{next(self._serials)}.{ending}"

    def _is_one_of(self, count):
        """Whether this is one of so many sessions in a season. None is in the steady load."""
        plan = self.season.plan
        return self.season.has_faults and self.chance.random() < count / plan.rounds / plan.sessions

    def _plain(self):
        yield self._name("jpg"), self.chance.randbytes(self.chance.choice([900, 8000, 40_000]))

    def _small_files(self):
        count = self.chance.choice([10, 10, 40, 40, 300]) if self._is_one_of(1) else 0
        for _ in range(count):
            yield self._name("json"), self.chance.randbytes(self.chance.randint(20, 400))

    def _compressible(self):
        rows = range(self.chance.choice([30, 500, 6000]))
        yield (
            self._name("csv"),
            b"".join(b"%d,%d\n" % (n, self.chance.getrandbits(6)) for n in rows),
        )

    def _large_files(self):
        if self._is_one_of(2):
            yield self._name("wav"), self.chance.randbytes(self.chance.randint(900_000, 2_000_000))

    def _expendable(self):
        """A recording, and an urgent table of what was heard in it."""
        size_bytes = WAV_BYTES if self.season.plan.is_year else 3 * WAV_BYTES
        if self.season.has_faults:
            yield self._name("flac"), self.chance.randbytes(size_bytes)
            yield self._name("json"), self.chance.randbytes(3000)

    def _overwrites(self):
        yield f"{self.computer.label}-latest.jpg", self.chance.randbytes(3000)


class SlowRecorder(Files):
    """Keeps a recording open through a long pause. Often it is another user than the daemon."""

    def __init__(self, computer, feature):
        super().__init__(computer, feature)
        computer.card.state.refuses_leases = self.chance.random() < 0.6
        self._opened = None

    def record(self):
        if self._opened or self.chance.random() < 0.5:
            return
        self._recent = []
        self.write(name := self._name("wav"), self.chance.randbytes(5000))
        if self._recent:
            self._recent[0].is_open, self._recent[0].is_owed = True, False
            self._opened = (self.computer.outbox / name).open("a+b", buffering=0)
            pause_s = self.chance.choice([60, HOUR, 20 * HOUR, 20 * HOUR])
            self.season.timeline.after(pause_s, self._resume, self._opened)

    def _resume(self, opened):
        if opened is self._opened:
            self.season.use(self.computer, self.stop)

    def stop(self):
        if opened := self._opened:
            with contextlib.suppress(OSError):
                opened.write(self.chance.randbytes(5000))
                self._recent[0].is_on_card = False
                whole = os.pread(opened.fileno(), 10_000, 0)
                self._recent.append(self._owe(self._recent[0].name, whole))
        self.drop()

    def drop(self):
        if self._opened:
            self._opened.close()
            self._recent[0].is_open, self._opened = False, None


class Logger(Recorder):
    """Appends numbered lines to a log, which is rotated in one of the ways that real ones are."""

    ROTATIONS = ("rename", "rename", "copytruncate", "gzip", "dated", "olddir", "trim")
    ROTATIONS += ("xz_olddir", "any_name", "outside", "truncate")

    def __init__(self, computer, feature):
        super().__init__(computer, feature)
        self._path = computer.outbox / self.account.log.name
        self._rotation = self.chance.choice(self.ROTATIONS)
        self._ending = b"\x03" if self.chance.random() < 0.05 else b"\n"
        if self._ending != b"\n":
            self.season.strike("etx", computer, "its log's records end in ETX, not in a line feed")

    def record(self):
        label, count = self.computer.label.encode(), self.chance.randint(1, 20)
        numbers = itertools.islice(self._serials, count)
        lines = [b"%s line %d %x" % (label, n, self.chance.getrandbits(96)) for n in numbers]
        with contextlib.suppress(OSError), self._path.open("ab", buffering=0) as file:
            file.write(b"".join(line + self._ending for line in lines))
            self.account.log.add(lines, self.season.timeline.now_s)

    def rotate(self):
        """It is synced, as logrotate does."""
        if not (data := read(self._path)) or self.computer.card.is_filled:
            return
        self.season.strike("rotation", self.computer, f"its log is rotated by `{self._rotation}`")
        self.season.tag(self._rotation, self.computer)
        with contextlib.suppress(OSError):
            getattr(self, f"_{self._rotation}")(data)
            for path in (*self._generations(), self._path.parent):
                with disk.opened(path) as fd:
                    os.fsync(fd)
        # A daemon that runs has read every line, so it needs them on the card only after a fault.
        if any(map(self.season.plan.has, _MAY_NEED_THE_CARD)):
            self.take_stock()

    def take_stock(self):
        log, left = self.account.log, b""
        for path in self._generations():
            left += unpacked(path.name, read(path))
        log.owed &= {log.numbers.get(line) for line in left.split(self._ending)}
        log.is_on_card = self._path.exists()

    def _generations(self):
        return sorted([*self._path.parent.glob("sensor*"), *self._path.parent.glob("old/*")])

    def _make_way(self, path, ending=""):
        numbered = (path.with_name(f"{path.name}.{n}{ending}") for n in itertools.count(1))
        taken = [*itertools.takewhile(os.path.exists, numbered)]
        for number, each in reversed([*enumerate(taken, 2)]):
            each.rename(path.with_name(f"{path.name}.{number}{ending}"))
        return path.with_name(f"{path.name}.1{ending}")

    def _rename(self, _):
        self._path.rename(self._make_way(self._path))

    def _copytruncate(self, data):
        self._make_way(self._path).write_bytes(data)
        self._path.write_bytes(b"")

    def _gzip(self, data):
        self._make_way(self._path, ".gz").write_bytes(gzip.compress(data, mtime=0))
        self._path.unlink()

    def _dated(self, _):
        self._path.rename(f"{self._path}-{20270100 + len(self._generations())}")

    def _olddir(self, _):
        (old := self._path.parent / "old").mkdir(exist_ok=True)
        self._path.rename(self._make_way(old / self._path.name))

    def _xz_olddir(self, data):
        (old := self._path.parent / "old").mkdir(exist_ok=True)
        self._make_way(old / self._path.name, ".xz").write_bytes(lzma.compress(data, preset=0))
        self._path.unlink()

    def _any_name(self, _):
        (old := self._path.parent / "old").mkdir(exist_ok=True)
        self._path.rename(old / f"sensors of day {len(self._generations())}.txt")

    def _outside(self, _):
        self._path.rename(self.computer.card.path / "last.log")

    def _truncate(self, _):
        self._path.write_bytes(b"")

    def _trim(self, data):
        lines = data.split(self._ending)[:-1]
        self._path.write_bytes(b"".join(line + self._ending for line in lines[len(lines) // 3 :]))


class DatabaseLogger(Recorder):
    """Adds rows to a SQLite database, which it keeps open, or opens for each write."""

    def __init__(self, computer, feature):
        super().__init__(computer, feature)
        self._path = computer.outbox / self.account.database.name
        self._stays_open, self._db = self.chance.random() < 0.5, None
        is_exclusive = self.season.plan.stream("locks", computer.label).random() < 0.3
        self._locking = "EXCLUSIVE" if is_exclusive else "NORMAL"
        self.season.tag("open database" if self._stays_open else "closed database", computer)

    def start(self):
        if self._stays_open and self.account.database.numbers:
            self._execute("SELECT 1 FROM readings")

    def record(self):
        numbers = itertools.islice(self._serials, self.chance.randint(1, 20))
        rows = [f"{self.computer.label} row {n} {self.chance.getrandbits(200):x}" for n in numbers]
        if self._execute(f"INSERT INTO readings VALUES {', '.join(['(?)'] * len(rows))}", rows):
            self.account.database.add(map(str.encode, rows), self.season.timeline.now_s)

    def start_anew(self):
        """The rows so far are owed only as far as `status` has shown them queued."""
        database = self.account.database
        if emptied := self.chance.random() < 0.5:
            done = self._execute("DELETE FROM readings")
        else:
            self.drop()
            done = not self.computer.card.state.read_only and not self.computer.card.is_filled
            for path in self._path.parent.glob(f"{self._path.name}*") if done else ():
                path.unlink()
        if done:
            how = "emptied" if emptied else "deleted, and made again"
            self.season.strike("database_anew", self.computer, f"its database is {how}")
            # One that is closed may have been queued with no copy, for want of room.
            is_copied = self._stays_open or not self.season.may_lack_room(self.computer)
            kept_count = database.queued_count if is_copied else 0
            database.owed = {number for number in database.owed if number < kept_count}
            database.is_on_card = emptied and database.is_on_card
            database.generation_start = len(database.numbers)
            self.record()

    def drop(self):
        if self._db:
            self._db.close()
        self._db = None

    def _execute(self, statement, values=()):
        try:
            if not self._db:
                self._db = sqlite3.connect(self._path, isolation_level=None)
                self._db.executescript(
                    f"PRAGMA locking_mode = {self._locking};"
                    f"PRAGMA journal_mode = {'WAL' if self._stays_open else 'DELETE'};"
                    "PRAGMA synchronous = EXTRA; CREATE TABLE IF NOT EXISTS readings (text)"
                )
            self._db.execute(statement, values)
            return True
        except sqlite3.Error:
            self.drop()
            return False
        finally:
            if not self._stays_open:
                self.drop()


class VitalsWriter(Recorder):
    """Reports a voltage. Each value is unique, so the judge can tell when it was written."""

    def record(self):
        value = round(self.chance.uniform(11.5, 13.5), 9)
        with contextlib.suppress(OSError):
            self.computer.config.vitals.write_text(json.dumps({"battery_v": value}))
            self.account.vitals.append(value)


KINDS = {"slow_recorder": SlowRecorder, "logs": Logger, "databases": DatabaseLogger}
KINDS["vitals"] = VitalsWriter
