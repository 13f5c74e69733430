"""Mended faults, put back for one run, to show that the season test finds them."""

import hashlib

from agent.carrier import desk, importing
from agent.engine import local_items
from agent.host import disk, open_files
from agent.inbox import hook_files, way_out
from agent.outbox import continuity, databases, sparing
from agent.security.envelope import File
from tests.season.disks import kernel


def _any_snapshot_gives_way():
    continuity.compare = lambda *_: continuity.Comparison(True, b"")


def _cannot_tell_means_closed():
    ask = open_files.is_being_written
    open_files.is_being_written = lambda file: bool(ask(file))


def _a_head_start_is_not_read_back_at_the_end():
    stage, read_back, trusted = way_out.WayOut._stage, way_out.WayOut._read_back, set()

    def stage_and_trust(self, steps, job, path, check=False):
        trusted.add(path) if path == self.begun and path.exists() else trusted.discard(path)
        stage(self, steps, job, path, check)

    def read_back_unless_trusted(self, steps, job, path):
        if path not in trusted:
            return read_back(self, steps, job, path)
        data = path.read_bytes()
        with disk.opened(path) as fd:
            disk.sync(fd)
            return way_out.ReadBack(path, fd, File("", len(data), hashlib.sha256(data).digest()))

    way_out.WayOut._stage, way_out.WayOut._read_back = stage_and_trust, read_back_unless_trusted


def _a_database_is_aged_by_the_date():
    spares = sparing.SparedFiles.spares

    def spares_by_date(self, name, stamp, file, unchanged_since_s):
        if databases.may_be_database(name, file):
            age_s = abs(kernel.date_ns - int(stamp.modified)) / 1e9
            unchanged_since_s = self._clock.awake_s() - age_s
        return spares(self, name, stamp, file, unchanged_since_s)

    sparing.SparedFiles.spares = spares_by_date


def _uncounted_time_is_none():
    local_items.LocalItems.is_timed = lambda *_: True
    importing.PackImporter._known_elapsed_s = lambda *_: 0.0


def _a_hook_has_no_spares():
    hook_files.HookFiles.keep = lambda *_: None


def _one_pack_is_all():
    desk.CarrierDesk.files_left = lambda *_: desk.FilesLeft(0, 0, 0, 0)


FIXES = {
    "timing": _uncounted_time_is_none,
    "spares": _a_hook_has_no_spares,
    "all": _one_pack_is_all,
    "snapshots": _any_snapshot_gives_way,
    "open_files": _cannot_tell_means_closed,
    "read_back": _a_head_start_is_not_read_back_at_the_end,
    "dates": _a_database_is_aged_by_the_date,
}
