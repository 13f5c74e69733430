"""The rules. The judge sees what a user sees: folders, and the JSON of `status` and `fleet`."""

import collections
import contextlib
import itertools
import math
import os
import re
import sqlite3
from pathlib import Path
from typing import NamedTuple

from tests.season import ledger, recorders
from tests.season.plan import DAY
from tests.season.story import Finding

UNFINISHED = ("queued", "carried", "late")
_LINE = re.compile(rb"([^\n\x03]*)[\n\x03]")
_NUMBERED = re.compile(r" \((\d+)\)(?=\.[^/]*$|$)")
_APART = " (revoked)"
_PLACED = re.compile(r"\.[0-9a-f]{8}-\d{12}( \(\d+\))?$")
_THIN_BYTES = 5000
_OF_NO_FILE = "overdue", "date", "filling", "vitals"
_DATABASE_S = 7 * DAY
_KEPT_VERSIONS = 2
_MOST_LOG_FILES = 3
_LEVEL_ROUNDS = 9  # by chance, a level hardly ever rises so often in a row
# After these the manual allows a file to arrive twice.
_MAY_REPEAT = {"lost_index", "restore", "power_cuts", "bad_reads", "read_only", "full_disks", "rot"}


class _Down(NamedTuple):
    name: str
    sha256: str
    awaited: set[str]  # the names of the devices that are owed it


class Judge:
    """Compares the ledger with the folders and the reports, and keeps what it finds wrong."""

    def __init__(self, season):
        self._season = season
        self.findings = {}
        self._accounts = {}  # by computer
        self.files = collections.defaultdict(list)  # by checksum, each with its computer
        self.landed = {}  # the inbox's files, with their checksums; or for a log, the bytes read
        self._checksums = set()  # of all that has been in the inbox
        self._logs = collections.defaultdict(bytearray)  # by computer: all that has arrived
        self._snapshots = {}  # by path: the newest row in it
        self._down = []
        self._at_devices = collections.defaultdict(set)  # checksums, by the device's name
        self._believed, self._seen_ids = set(), set()
        self._status = {}  # each computer's latest
        self._news = {}  # by stick: the items of which the gateway had some, when it left there
        self._levels = collections.defaultdict(list)
        self._arrived_bytes = collections.Counter()
        self._unheard = collections.Counter()
        self._changes = {}
        self._due = {}  # by device: the urgent files that it had when its visitor came
        self._vitals_seen = collections.Counter()  # by device: how many values had been reported

    # What the users did

    def account(self, computer):
        return self._accounts.setdefault(computer, ledger.Account())

    def owe(self, computer, kind, name, data):
        file = ledger.File(kind, name, ledger.checksum(data), len(data))
        self.account(computer).files.append(file)
        self.files[file.sha256].append((computer, file))
        return file

    def owe_down(self, name, sha256, devices):
        self._down.append(_Down(name, sha256, set(devices)))

    def known_to_the_gateway(self):
        return len(self._down), {c: account.shut_out for c, account in self._accounts.items()}

    def forget_all_but(self, known):
        """A restored gateway cannot be held to the orders that it has forgotten."""
        for down in self._down[known[0] :]:
            down.awaited.clear()
        for computer, account in self._accounts.items():
            account.shut_out = known[1].get(computer)
        self.forget_settings()

    def forget_settings(self):
        for account in self._accounts.values():
            account.settings.clear()

    def inbox_was_emptied(self):
        if not self._season.inbox_is_away:
            self.landed = {path: each for path, each in self.landed.items() if os.path.exists(path)}

    # At every step

    def crashed(self, computer, trace):
        error_class = trace.strip().splitlines()[-1].partition(":")[0].rpartition(".")[2]
        self.find("internal error", error_class, computer, trace)

    def broke_off(self, trace):
        self.find("the season broke off", "any", None, trace)

    def look_at_folders(self, computer, afresh=False):
        """After any work of its daemon."""
        season = self._season
        if computer is season.gateway:
            if not season.inbox_is_away and (self._has_changed(season.inbox_drive) or afresh):
                self._look_at_inbox(afresh)
        elif computer.config.outbox and self._has_changed(computer.card):
            self._look_at_outbox(computer)

    def look_before_writing(self, device):
        """Note what is queued, before a recorder overwrites it."""
        self.look_at_folders(device)
        if self._season.plan.has("overwrites") or self._season.plan.has("databases"):
            self.look_at_status(device)

    def look_under_the_mount_point(self):
        for path in self._season.inbox_drive.path.rglob("*"):
            if path.is_file():
                self.find("false receipt", "mount point", None, f"{path} was written with no drive")

    def look_at_status(self, computer):
        if not (status := computer.status()):
            return
        self._status[computer] = status
        self.look_at_folders(self._season.gateway)
        for item in status["items"]:
            if item["id"] not in self._seen_ids and item["sender"] == computer.name:
                self._seen_ids.add(item["id"])
                self._note_queued(computer, item)
            for device in item.get("delivered_to", ()):
                self._check_confirmed(item, device)
            if (
                item["state"] == "delivered"
                and "to" not in item
                and item["id"] not in self._believed
            ):
                self._believed.add(item["id"])
                self._check_receipt(computer, item)
        quota_bytes = status["quota_bytes"]
        if computer.config.quota_bytes and status["stored_bytes"] > quota_bytes / 4:
            self._season.mark("quotas", computer)
        for aboard in status["aboard"] if computer in self._season.relays else ():
            for device in self._season.devices:
                if device.name == aboard["sender"] and device.config.redundancy == 0:
                    self.find(
                        "budget ignored", "any", device, f"{computer.label} carries its files"
                    )

    def write_failed(self, computer, name):
        if not {"full_disks", "read_only", "power_cuts", "bad_inode"} & {
            *self._season.plan.features
        }:
            self.find("recorder fails", "any", computer, f"{name} could not be written")

    def look_at_sync(self, computer, report):
        """With nobody in range, all that has not arrived or left must count as left."""
        if report and self._season.plan.is_year:
            waiting = sum(file.is_on_card for file in self.account(computer).missing)
            if report["met"] or report["left_files"] + report["carried_files"] < waiting:
                self.find("false claim", "sync", computer, f"{report}, with {waiting} to go")

    def look_at_thin_pack(self, computer, summary, size_bytes):
        if summary and not summary["left_items"] and size_bytes > _THIN_BYTES:
            self.find("grows", "thin pack", computer, f"one of no files has {size_bytes:,} bytes")

    def visit_begins(self, computer):
        if self._season.plan.is_year:
            missing = self.account(computer).missing
            self._due[computer] = [file for file in missing if file.name.endswith(".json")]

    def round_is_over(self):
        fleet = self.look_at_fleet()
        for computer, files in self._due.items():
            if waiting := [file.name for file in files if not file.arrivals]:
                self.find("urgent waits", "any", computer, f"{waiting[0]} missed a visit")
        for device in self._season.devices:
            if vital := fleet.get(device.name, {}).get("vitals", {}).get("battery_v"):
                self._check_vital(device, vital)

    def conclude_year(self):
        """One more visit brings the last counts, and the receipts of files discarded too soon.

        A discarded file that arrives only in that round has had no receipt yet.
        """
        season = self._season
        out = {d: [f for f in self.account(d).files if not f.arrivals] for d in season.devices}
        season.round_without_recording()
        fleet, files = self.look_at_fleet(), []
        for device in season.devices:
            unanswered = sum(bool(file.is_discarded and file.arrivals) for file in out[device])
            self._check_discards(device, fleet[device.name], unanswered)
            files += self.account(device).files
        arrived = [sum(bool(f.arrivals) for f in self.account(d).files) for d in season.devices]
        counted = sum(report["discarded_files"] or 0 for report in fleet.values())
        text = f"{len(files)} files were made, {sum(arrived)} arrived and {counted} were discarded"
        season.tell(None, f"{text}; each recorder delivered {min(arrived)} to {max(arrived)}")

    def visit_failed(self, computer):
        """A card that is merely full must go on serving carriers, since they empty it."""
        state = computer.card.state
        if computer.daemon and not (state.read_only or state.bad_read_every):
            kind = "full card" if computer.card.is_filled else "sound card"
            self._season.tag("visits fail", computer)
            self.find("visit fails", kind, computer, computer.last_error)

    def stick_was_at(self, computer, stick, summary):
        """What the gateway showed as partly arrived, the source must show after the same stick."""
        if self._season.plan.has("second_fleet"):
            self._check_part_of(stick)
        went_well = (
            summary and not summary["problem"] and not summary["skipped"] and computer.daemon
        )
        if not went_well:
            self._news.pop(stick, None)
            return
        items = [i for i in self._items(computer) if i["state"] in UNFINISHED and "to" not in i]
        if computer is self._season.gateway:
            self._news[stick] = {
                _attempt(item): "whole" if item["arrived_bytes"] == item["size"] else "part"
                for item in items
                if item["arrived_bytes"]
            }
        # A revocation rightly makes a source doubt all word of the attempts before it.
        doubts = any(tags & {"revoke", "replace"} for tags in self._season.tags.values())
        for item in items if computer.config.outbox and not doubts else ():
            attempt = _attempt(item)  # word of an earlier one is rightly ignored
            is_unheard = attempt in self._news.get(stick, ()) and not item["arrived_bytes"]
            self._unheard[attempt] = self._unheard[attempt] + 1 if is_unheard else 0
            if self._unheard[attempt] >= 2:
                text = f"two rounds brought word of {item['name']}, but `arrived_bytes` is still 0"
                self.find("progress unheard", self._news[stick][attempt], computer, text)

    def look_at_fleet(self):
        """Gives the devices' reports by name."""
        gateway = self._season.gateway
        reports = gateway.daemon and gateway.step(gateway.daemon.fleet.devices)
        for report in reports or ():
            for change in report["changes"]:
                shown = report["settings"].get(change["key"])
                if change["state"] == "applied" and not _is_same_setting(shown, change["value"]):
                    text = (
                        f"{change['key']}={change['value']} is called applied, but it has {shown}"
                    )
                    self.find("false claim", "setting", self._device(report["name"]), text)
        return {report["name"]: report for report in reports or ()}

    # Over time

    def measure_levels(self):
        """Call at the same point of each round of a steady load."""
        season, levels = self._season, {}
        for computer in season.computers:
            if (status := self._status.get(computer)) and not self._is_hopeless(computer):
                levels["store", computer] = status["stored_bytes"]
                levels["queue", computer] = sum(i["state"] in UNFINISHED for i in status["items"])
        if any(self._is_beyond_healing(device, "down") for device in season.devices):
            levels = {key: level for key, level in levels.items() if key[1] is not season.gateway}
        for way in season.ways if season.plan.has("small_limits") else ():
            if stick := getattr(way, "stick", None):  # by default it fills up to 256 receipts
                levels["stick", None] = sum(map(os.path.getsize, _files_below(stick.path)))
        # A database grows under a steady load, and so do the few versions of it that are kept.
        databases = (path for device in season.devices for path in device.outbox.glob("data.db"))
        versions_bytes = _KEPT_VERSIONS * sum(map(os.path.getsize, databases))
        for (what, computer), level in levels.items():
            level -= 0 if what == "queue" else versions_bytes
            (history := self._levels[what, computer]).append(level)
            last = history[-_LEVEL_ROUNDS - 1 :]
            if len(history) > _LEVEL_ROUNDS + 3 and all(a < b for a, b in itertools.pairwise(last)):
                self.find("grows", what, computer, f"under a steady load, round by round: {last}")

    # Once the faults have stopped

    def backlog_bytes(self):
        queued = (i for c in self._expected() for i in self._items(c))
        missing = (file for computer in self._expected() for file in self.account(computer).missing)
        return sum(i["size"] for i in queued if i["state"] in UNFINISHED) + sum(
            f.size_bytes for f in missing
        )

    def progress(self):
        """The most that the gateway has ever shown as arrived, in bytes."""
        for item in self._items(self._season.gateway):
            self._arrived_bytes[item["id"]] = max(
                self._arrived_bytes[item["id"]], item["arrived_bytes"]
            )
        return self._arrived_bytes.total()

    def is_settled(self):
        return not any(self._shortfalls())

    def conclude(self):
        season = self._season
        season.gateway.wake()
        self.look_at_folders(season.gateway, afresh=True)
        fleet = self.look_at_fleet()
        for computer, kind, text, is_kept in self._shortfalls():
            problems = self._problems_naming(computer, fleet)
            told = f"the gateway says: {problems[0]}" if problems else "no problem names it"
            if kind == "count":
                self._check_discards(computer, fleet.get(computer.name, {}), math.inf)
            elif not is_kept:
                self.find("lost", kind, computer, text)
            elif not problems:
                self.find("stranded", kind, computer, f"{text}; {told}")
            elif not self._is_beyond_healing(computer, kind):
                self.find("not healed", kind, computer, f"{text}; {told}")
        for path, read_bytes in self.landed.items():
            if isinstance(read_bytes, int) and read_bytes != os.path.getsize(path):
                self.find("wrong bytes", "log", self._sender_of(path), f"{path} has a broken line")
        for computer, account in self._accounts.items():
            # A revoked key's parts do not wait for each other.
            files = sum(_APART not in path for path in account.log.landings)
            if files > _MOST_LOG_FILES + season.plan.has("empty_inbox") * 3:
                self.find("scattered", "log", computer, f"it arrived as {files} files")

    def _problems_naming(self, device, fleet):
        """Problems that hold up no file do not count. With a visit each round, none is overdue."""
        own = fleet.get(device.name, {}).get("problems", ())
        items = self._items(self._season.gateway)
        of_items = (item["problem"] for item in items if item["sender"] == device.name)
        return [
            *(each["cause"] for each in own if each["kind"] not in _OF_NO_FILE),
            *filter(None, of_items),
        ]

    def _items(self, computer):
        return self._status[computer]["items"] if computer in self._status else []

    def _shortfalls(self):
        """Each with its computer, its kind, its words, and whether a copy is still kept."""
        fleet = self.look_at_fleet()
        for computer in self._expected():
            account, items = self.account(computer), self._items(computer)
            queued = [i for i in items if i["state"] in UNFINISHED and i["sender"] == computer.name]
            checksums, names = {i["sha256"] for i in queued}, {i["name"] for i in queued}
            for file in (missing := account.missing):
                kind = "unreadable" if file.is_unreadable else file.kind
                is_kept = file.is_on_card or file.is_unreadable or file.sha256 in checksums
                yield computer, kind, f"{file.name} has not arrived", is_kept or not computer.daemon
            for records in (each for each in (account.log, account.database) if each.owed):
                is_kept = records.name in names or records.kind == "log" or not computer.daemon
                is_kept |= records.is_on_card and min(records.owed) >= records.generation_start
                text = f"{len(records.owed)} records of {records.name} have not arrived"
                yield computer, records.kind, text, is_kept
            if queued and not (missing or account.log.owed or account.database.owed):
                yield computer, "receipt", f"it still waits for {len(queued)} receipts", True
            if _lost_count(account) > (fleet.get(computer.name, {}).get("discarded_files") or 0):
                yield computer, "count", "its discarded files are not all counted", True
            for down in self._down:
                if computer.name in down.awaited and not self._is_at_device(
                    computer.name, down.sha256
                ):
                    yield computer, "down", f"{down.name} has not reached it", True
            for key, value in account.settings.items():
                if not _is_same_setting(
                    fleet.get(computer.name, {}).get("settings", {}).get(key), value
                ):
                    yield computer, "setting", f"{key}={value} is not in force", True

    def _expected(self):
        return [device for device in self._season.devices if not self.account(device).is_given_up]

    def _is_hopeless(self, computer):
        return self.account(computer).is_given_up or _stores_nothing(computer)

    def _is_beyond_healing(self, computer, kind):
        """Then it is enough that the gateway knows."""
        no_room = computer.card.is_filled and kind in ("down", "setting")
        return kind == "unreadable" or no_room or _stores_nothing(computer)

    # Looking at folders

    def _has_changed(self, disk):
        changed = self._changes.get(disk) != disk.state.changes
        self._changes[disk] = disk.state.changes
        return changed

    def _look_at_outbox(self, computer):
        account, now_s = self.account(computer), self._season.timeline.now_s
        deletes = computer.config.outbox_delete or computer.config.outbox_expendable
        if not deletes and self._season.has_faults:
            return  # it is enough to look at the end
        for file in account.files:
            if file.is_on_card and not os.path.lexists(f"{computer.outbox}/{file.name}"):
                file.is_on_card = False
                self.look_at_folders(self._season.gateway)
                if file.name.endswith(".flac"):
                    file.is_discarded, file.is_owed = not file.arrivals, False
                    continue
                self._season.mark("outbox_delete", computer)
                if file.is_open or not (file.arrivals and computer.config.outbox_delete):
                    state = "still open" if file.is_open else "not delivered"
                    self.find("deleted", file.kind, computer, f"{file.name} was deleted, {state}")
        database = account.database
        if database.is_on_card and not (computer.outbox / database.name).exists():
            database.is_on_card, quiet_s = False, now_s - database.written_at_s
            if quiet_s < _DATABASE_S or max(database.numbers.values()) in database.owed:
                text = f"it was deleted {quiet_s / DAY:.1f} days after its last write"
                self.find("deleted", "database", computer, text)

    def _look_at_inbox(self, afresh):
        """`afresh` reads every file again, to see that what was there has stayed."""
        for path, seen in list(self.landed.items()) if afresh else ():
            data = Path(path).read_bytes() if os.path.exists(path) else None
            if data is None or (isinstance(seen, str) and ledger.checksum(data) != seen):
                self.find(
                    "false receipt",
                    "vanished",
                    self._sender_of(path),
                    f"{path} is gone, or altered",
                )
                del self.landed[path]
        new = [
            p for p in _files_below(self._season.inbox) if not isinstance(self.landed.get(p), str)
        ]
        for path in sorted(new, key=_by_name_and_number):
            name = os.path.basename(path)
            if name.startswith("sensor") and not name.endswith((".gz", ".xz")):
                if os.path.getsize(path) > (start := self.landed.setdefault(path, 0)):
                    self.landed[path] = self._read_log(path, Path(path).read_bytes(), start)
                continue
            self.landed[path] = sha256 = ledger.checksum(data := Path(path).read_bytes())
            self._checksums.add(sha256)
            if name.startswith("sensor"):  # a rotated log may go as the file that it is
                self._read_log(path, recorders.unpacked(name, data), 0)
            elif name.startswith("data"):
                self._read_snapshot(path)
            else:
                self._note_arrival(path, sha256)

    def _note_arrival(self, path, sha256):
        name = _NUMBERED.sub("", path)
        versions = [each for each in self.files[sha256] if name.endswith(f"/{each[1].name}")]
        if not versions:
            self.find(
                "wrong bytes", "file", self._sender_of(path), f"nobody wrote what is in {path}"
            )
        for computer, file in versions:
            file.arrivals += 1
            file.arrived_s = file.arrived_s or self._season.timeline.now_s
            self._check_trust(computer, file.kind, path)
            if file.arrivals > len(versions) and not _MAY_REPEAT & self.tags_of(computer):
                self.find("twice", file.kind, computer, f"{path} had arrived before")

    def _read_log(self, path, text, start):
        """Returns how far it has lines that were written."""
        for match in _LINE.finditer(text, start):
            if not (computer := self._writer_of(match[1], "log")):
                break  # a power cut may have left half of a part, which is written again
            log, start = self.account(computer).log, match.end()
            number = log.numbers[match[1]]
            # A gateway that has forgotten a receipt finds the lines again only in the same file.
            has_forgotten = {"restore", "gateway lost_index"} & self.tags_of(computer)
            is_elsewhere = _APART in path or "empty_inbox" in self.tags_of(computer)
            # A revoked key's parts do not wait for each other, and a late one's name has its place.
            is_late_and_apart = _APART in path and _PLACED.search(path)
            if number in log.arrived and has_forgotten and is_elsewhere:
                pass
            elif number in log.arrived:
                self.find("twice", "log", computer, f"line {number} came again, in {path}")
            elif number < max(log.arrived, default=0) and not is_late_and_apart:
                self.find("out of order", "log", computer, f"line {number} came late, in {path}")
            self._logs[computer.name] += match[0]
            self._note_records(computer, log, {number}, path)
        return start

    def _read_snapshot(self, path):
        try:
            with contextlib.closing(sqlite3.connect(f"file:{path}?immutable=1", uri=True)) as db:
                if db.execute("PRAGMA integrity_check").fetchone() != ("ok",):
                    raise sqlite3.DatabaseError("it fails its integrity check")
                tables = db.execute("SELECT 1 FROM sqlite_master").fetchall()
                rows = (
                    [text.encode() for (text,) in db.execute("SELECT * FROM readings")]
                    if tables
                    else []
                )
        except sqlite3.Error as error:
            self.find("wrong bytes", "database", self._sender_of(path), f"{path}: {error}")
            return
        if computer := rows and self._writer_of(rows[0], "database"):
            database = self.account(computer).database
            numbers = {database.numbers[row] for row in rows if row in database.numbers}
            self._snapshots[path] = max(numbers)
            folder = os.path.dirname(path)
            beside = {*database.landings, path} & self.landed.keys()
            beside = [each for each in beside if os.path.dirname(each) == folder]
            numbered = [each for each in beside if ".older" not in each]
            highest = max(numbered, key=_by_name_and_number, default=None)
            if highest and self._snapshots[highest] < max(map(self._snapshots.get, beside)):
                self.find("misnamed", "database", computer, f"{highest} is not the newest")
            self._note_records(computer, database, numbers, path)

    def _note_records(self, computer, records, numbers, path):
        records.arrived |= numbers
        records.owed -= numbers
        if path not in records.landings:
            records.landings.append(path)
        self._check_trust(computer, records.kind, path)

    def _check_trust(self, computer, kind, path):
        shut_out = self.account(computer).shut_out
        if shut_out == "nowhere" or (shut_out and _APART not in path):
            self.find("revoked key writes", kind, computer, f"it wrote to {path}")

    # Looking at claims

    def _note_queued(self, computer, item):
        account = self.account(computer)
        for _, file in self.files.get(item["sha256"], ()):
            file.was_queued = True
            if item["remaining_s"] is not None:
                file.due_s = self._season.timeline.now_s + item["remaining_s"]
        if item["name"] == account.database.name:
            account.database.queued_count = len(account.database.numbers)

    def _check_discards(self, device, report, most_unanswered):
        """A file that arrived counts as discarded too, until its receipt has reached the device."""
        account, counted = self.account(device), report.get("discarded_files") or 0
        lost = _lost_count(account)
        by_day = sum(span["files"] for span in report.get("discarded_days", ()))
        if counted != by_day or not lost <= counted <= lost + most_unanswered:
            self.find("miscounted", "any", device, f"{lost} were lost, and {counted} are counted")

    def _check_vital(self, device, vital):
        """The range must cover all that was written between the last two reports' values."""
        written = self.account(device).vitals
        if vital["last"] not in written or not self._season.plan.is_year:
            return
        end, start = written.index(vital["last"]) + 1, self._vitals_seen[device]
        since, self._vitals_seen[device] = written[start:end], end
        if since and not vital["min"] <= min(since) <= max(since) <= vital["max"]:
            self.find("false claim", "vitals", device, f"{vital} does not cover {since}")

    def _check_part_of(self, stick):
        for folder in stick.path.iterdir():
            if (
                used_bytes := sum(map(os.path.getsize, _files_below(folder)))
            ) > stick.size_bytes / 2:
                self.find("grows", "shared stick", None, f"{folder} takes {used_bytes:,} bytes")

    def _check_receipt(self, computer, item):
        sha256, size_bytes = item["sha256"], item["size"]
        if item["sender"] == self._season.gateway.name:
            is_true = self._is_at_device(computer.name, sha256)
        elif "sensor" in item["name"] and sha256 not in self._checksums:
            text = self._logs[item["sender"]]
            starts = reversed([0, *(match.end() for match in _LINE.finditer(text))])
            is_true = any(ledger.checksum(text[at : at + size_bytes]) == sha256 for at in starts)
        else:
            is_true = sha256 in self._checksums
        if not is_true:
            text = f"{computer.label} calls {item['name']} delivered, but no inbox has had it"
            self.find("false receipt", "any", self._device(item["sender"]), text)

    def _check_confirmed(self, item, device):
        if not self._is_at_device(device, item["sha256"]):
            text = f"{item['name']} is called confirmed, but is not in its inbox"
            self.find("false claim", "down", self._device(device), text)

    def _is_at_device(self, name, sha256):
        """Of any card that has had the name."""
        if sha256 not in self._at_devices[name]:
            for computer in (each for each in self._accounts if each.name == name):
                paths = _files_below(computer.folder.inbox)
                self._at_devices[name] |= {
                    ledger.checksum(Path(path).read_bytes()) for path in paths
                }
        return sha256 in self._at_devices[name]

    # Naming things

    def _device(self, name):
        return next((device for device in self._season.devices if device.name == name), None)

    def _sender_of(self, path):
        return self._device(
            Path(path).relative_to(self._season.inbox).parts[0].removesuffix(_APART)
        )

    def _writer_of(self, record, kind):
        accounts = self._accounts.items()
        return next(
            (c for c, account in accounts if record in getattr(account, kind).numbers), None
        )

    def tags_of(self, computer):
        """What has happened to a device, or to all. Elsewhere, any device may be the cause."""
        tags = self._season.tags
        if computer and computer.config.outbox:
            return frozenset(tags[None] | tags[computer.name])
        return frozenset().union(*tags.values())

    def find(self, rule, kind, computer, text):
        season = self._season
        label, text = (computer or season.gateway).label, text.replace(f"{season.root}/", "")
        finding = Finding(rule, kind, label, text, season.timeline.now_s, self.tags_of(computer))
        self.findings.setdefault((rule, kind, label), finding)


def _lost_count(account):
    return sum(file.is_discarded and not file.arrivals for file in account.files)


def _files_below(top):
    with contextlib.suppress(FileNotFoundError), os.scandir(top) as entries:
        for entry in entries:
            if not entry.name.startswith("."):
                yield from _files_below(entry.path) if entry.is_dir() else [entry.path]


def _by_name_and_number(path):
    """`a (10).log` comes after `a (9).log`, and that after `a.log`."""
    number = _NUMBERED.search(path)
    return _NUMBERED.sub("", path), int(number[1]) if number else 1


def _is_same_setting(shown, ordered):
    return shown is not None and shown.replace(".0", "") == ordered


def _attempt(item):
    return item["id"], item["renewals"]


def _stores_nothing(computer):
    has_no_index = computer.card.is_filled and not computer.folder.index.exists()
    return computer.card.state.read_only or has_no_index
