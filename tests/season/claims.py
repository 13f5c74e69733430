"""The rules for what pages and commands claim: "ok", "all", "delivered" and "on time"."""

import os
from pathlib import Path

from agent.inbox import listing
from agent.storage.index.deliveries import Search
from tests.season import ledger
from tests.season.disks import kernel

HOOK = "true", "{part}", "{key}"
_SEEN_WITHIN_S = 600.0  # the judge sees a file in the inbox this soon after its receipt
_FORGETS = {"restore", "gateway lost_index"}
_KEEPS_FILES_OUT = {"unmount_inbox", "inbox wiped", "rot", "revoke", "replace", "bad_reads"}
_KEEPS_FILES_OUT |= {"power_cuts", "full_disks", "read_only", "restart", "cancel_retry", *_FORGETS}
# With these, an item may be late and rightly never arrive.
_ENDS_ITEMS = {"logs", "databases", "overwrites", "expendable", "slow_recorder", "lost_index"}


class Claims:
    """Holds each claim against what truly happened, which only the season knows."""

    def __init__(self, season):
        self._season, self._judge = season, season.judge
        self.visited = set()
        self._bucket = {}  # what the hook has stored: checksums, by key
        self._all_taken = []  # the files that the ranger was told are in his packs

    def run_hook(self, command, _timeout_s, check_running, *_):
        """It uploads to a bucket, which is down in every other round while there are faults."""
        season, (_, part, key) = self._season, command
        check_running()
        season.mark("hooks", None)
        if (season.has_faults and season.round_number % 2) or not os.path.exists(part):
            return 1
        sha256 = ledger.checksum(Path(part).read_bytes())
        if self._bucket.setdefault(key, sha256) != sha256 and not kernel.power_is_cut:
            self._false("key", None, f"{key} was given for two contents")
        return 0

    def look_at_fleet(self):
        fleet = self._judge.look_at_fleet()
        for device in (each for each in self._season.devices if each.name in fleet):
            report, tags = fleet[device.name], self._judge.tags_of(device)
            if report["state"] == "ok" and device not in self.visited and not tags & _FORGETS:
                self._false("ok", device, "it is called ok, but nobody has come to this card")
            can_tell = not (tags & _KEEPS_FILES_OUT or _ENDS_ITEMS & {*self._season.plan.features})
            is_few = 0 < (report["late_items"] or 0) <= 32 - report["arrived_items"]
            if can_tell and is_few and not self._judge.account(device).missing:
                self._false("late", device, "its files are said to be late, but all have arrived")

    def all_was_taken(self, device, left):
        if not left.not_ready:
            missing = self._judge.account(device).missing
            self._all_taken += [(device, file) for file in missing if file.was_queued]

    def packs_were_handed_in(self, summaries):
        went_well = all(summary and not summary["declined"] for summary in summaries)
        for device, file in self._all_taken if went_well else ():
            is_excused = self._judge.tags_of(device) & {*_KEEPS_FILES_OUT, "lost_index"}
            if file.is_owed and not (file.arrivals or is_excused):
                self._false("all", device, f"{file.name} was not in the packs that had all")
        self._all_taken.clear()

    def count_landed(self):
        """Returns how much of each file is in the inbox."""
        self._judge.look_at_folders(self._season.gateway)
        return self._judge.landed.copy()

    def pack_was_handed_in(self, computer, summary, before):
        if summary and computer is self._season.gateway and not self._season.inbox_is_away:
            grown = len(self.count_landed().items() - before.items())
            if summary["new_items"] > grown and not self._judge.tags_of(None) & {
                *_FORGETS,
                "power_cuts",
                "lost_index",
                "read_only",
                "full_disks",
            }:
                self._false("delivered", None, f"{summary['new']} are called new, of {grown}")

    def conclude(self):
        rows, tags = self._record(), self._judge.tags_of(None)
        recorded = {(row["path"], row["sha256"]) for row in rows}
        may_lack = tags & {*_FORGETS, "gateway power_cuts", "gateway read_only"}
        for path, seen in self._judge.landed.items() if not may_lack else ():
            if isinstance(seen, str) and (path, seen) not in recorded:
                self._false("record", None, f"{path} has arrived, and is not in the record")
        for row in rows:
            self._check_timing(row)
            self._check_hook(row, tags)
        for row in self._record(whole_logs=True) if not may_lack else ():
            if "offset" in row and not row["replaced"] and os.path.exists(row["path"]):
                data = Path(row["path"]).read_bytes()[row["offset"] :][: row["size"]]
                if ledger.checksum(data) != row["sha256"]:
                    self._false("record", None, f"{row['path']} has another checksum")

    def _record(self, **wanted):
        gateway, rows = self._season.gateway, []
        while gateway.daemon:
            search = Search(after=rows[-1]["serial"] if rows else 0, oldest_first=True, **wanted)
            if not (page := gateway.step(listing.deliveries, gateway.daemon.node.local, search)):
                break
            rows += page
        return rows

    def _check_timing(self, row):
        versions = self._judge.files.get(row["sha256"], ())
        for device, file in versions if row["timing"] == "on_time" and len(versions) == 1 else ():
            is_late = file.due_s and file.arrived_s and file.arrived_s > file.due_s + _SEEN_WITHIN_S
            if is_late and not self._judge.tags_of(device) & {"cancel_retry", "unmount_inbox"}:
                self._false("on time", device, f"{file.name} is called on time, but was late")

    def _check_hook(self, row, tags):
        """A run may go without its file only if the file was taken away, and its spare too."""
        has_no_spare = "empty_inbox" in tags and tags & {"inbox wiped", "full_disks", *_FORGETS}
        if row["hook"] == "ok" and self._bucket.get(row["key"]) != row["sha256"]:
            self._false(
                "hook", None, f"the hook of {row['path']} is called ok, but had other bytes"
            )
        elif row["hook"] == "pending" or (row["hook"] == "failed" and not has_no_spare):
            self._judge.find("stranded", "hook", None, f"{row['path']}: {row['problem']}")

    def _false(self, claim, computer, text):
        self._judge.find("false claim", claim, computer, text)
