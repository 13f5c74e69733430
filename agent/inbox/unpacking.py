"""A crate at the collector, while its files are being delivered each by itself."""

import dataclasses
from collections import deque
from collections.abc import Sequence

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

from agent.inbox.assembly import Job, Outcome
from agent.protocol.documents import RECEIPT_RANK
from agent.security import signatures
from agent.security.certificates import NotAuthenticError
from agent.security.sealing import Opener
from agent.storage import batches, compression
from agent.storage.catalog import ListedFile
from agent.storage.crate_format import CrateEntry
from agent.storage.index.notices import NoticeLog
from agent.storage.item import Item

_BROKEN_OFF = Outcome(failure="the delivery of its files was broken off")


class Unpacking:
    def __init__(
        self, crate: Item, job: Job, entries: Sequence[CrateEntry], key: X25519PrivateKey
    ) -> None:
        self.crate, self._job, self._key = crate, job, key
        self._left = deque({signatures.item_id(job.source, e.nonce): e for e in entries}.items())
        self.files: dict[bytes, Item] = {}  # of the jobs so far
        self._taken: list[bytes] = []  # the latest jobs
        self.trouble: Outcome | None = None  # the latest, of any file

    @property
    def is_over(self) -> bool:
        return not self._left

    def next_jobs(self, notices: NoticeLog, most: int) -> list[Job]:
        """A file that came by itself, or in another crate, is passed over."""
        if not self.trouble and any(notices.rank(each) < RECEIPT_RANK for each in self._taken):
            self.trouble = _BROKEN_OFF  # or the crate's receipt would speak for them
        jobs: list[Job] = []
        size_bytes = 0
        while self._left and batches.fits(len(jobs) + 1, size_bytes, most):
            item_id, entry = self._left.popleft()
            if notices.rank(item_id) < RECEIPT_RANK:
                try:
                    jobs.append(self._job_for(item_id, entry))
                    size_bytes += self.files[item_id].file.size_bytes
                except NotAuthenticError as error:
                    self.trouble = Outcome(invalid=str(error))
        self._taken = [job.item_id for job in jobs]
        return jobs

    def _job_for(self, item_id: bytes, entry: CrateEntry) -> Job:
        opener = Opener(item_id, entry.envelope, self._key)
        contents = opener.contents
        if contents.file.size_bytes > compression.MOST_RATIO * entry.layout.size_bytes:
            raise NotAuthenticError("a file in it would expand too far")
        file = ListedFile(item_id, *contents.file, contents.modified_ns, entry.later_s)
        self.files[item_id] = file.seen_in(self.crate)
        return dataclasses.replace(
            self._job,
            item_id=item_id,
            layout=entry.layout,
            opener=opener,
            name=file.name,
            entry=entry,
        )
