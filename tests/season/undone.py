"""Mended faults, put back for one run, to show that the season test finds them."""

from agent.host import open_files
from agent.inbox import delivery, head_start
from agent.outbox import continuity, databases, sparing
from tests.season.disks import kernel


def _any_snapshot_gives_way():
    continuity.compare = lambda *_: continuity.Verdict(True, b"")


def _cannot_tell_means_closed():
    ask = open_files.is_being_written
    open_files.is_being_written = lambda file: bool(ask(file))


def _a_head_start_is_not_read_back_at_the_end():
    finish, reads_back, trusted = head_start.HeadStart.finish, delivery._Batch._reads_back, set()

    def finish_and_trust(self, job, staged, check_running):
        trusted.discard(staged)
        return finish(self, job, staged, check_running) and not trusted.add(staged)

    head_start.HeadStart.finish = finish_and_trust
    delivery._Batch._reads_back = lambda self, job, path: (
        reads_back(self, job, path) or path in trusted
    )


def _a_database_is_aged_by_the_date():
    spares = sparing.SparedFiles.spares

    def spares_by_date(self, name, stamp, file, unchanged_since_s):
        if databases.may_be_database(name, file):
            age_s = abs(kernel.date_ns - int(stamp.modified)) / 1e9
            unchanged_since_s = self._clock.awake_s() - age_s
        return spares(self, name, stamp, file, unchanged_since_s)

    sparing.SparedFiles.spares = spares_by_date


FIXES = {
    "snapshots": _any_snapshot_gives_way,
    "open_files": _cannot_tell_means_closed,
    "read_back": _a_head_start_is_not_read_back_at_the_end,
    "dates": _a_database_is_aged_by_the_date,
}
