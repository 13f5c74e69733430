"""What is done with an outbox's open files: sending, mending and deleting them."""

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from contextlib import AbstractContextManager
from pathlib import Path

from agent.engine.duty import Steps
from agent.host import open_files
from agent.host.workers import Overlapped
from agent.outbox import databases, folder
from agent.outbox.snapshots import Snapshots
from agent.outbox.sparing import SparedFiles
from agent.outbox.waiting import STILL_OPEN, WaitingFiles
from agent.sending.files import CHANGED, OutboxFile, forget_original
from agent.sending.source import Order
from agent.sending.way_in import WayIn
from agent.storage.index.sent import Sent
from agent.storage.item import Item

Changes = dict[bytes, Sent | None]  # new records by the file's name; None forgets the file


class FileTasks:
    """Does the tasks that a look at the outbox has found due, and keeps the records of them.

    `sent` is a copy of the index's records that do not rest. Only the thread that holds the
    outbox's lock may call it.
    """

    def __init__(
        self,
        way_in: WayIn,
        snapshots: Snapshots,
        waiting: WaitingFiles,
        spared: SparedFiles,
        root: Path,
        overlapped: Overlapped,
    ) -> None:
        self._way_in, self._local, self._snapshots = way_in, way_in.local, snapshots
        self._waiting, self._spared = waiting, spared
        self._root, self._overlapped = root, overlapped
        self.sent = self._local.index.sent.awake()
        self.to_mend: dict[bytes, Item] = {}  # by name, the items that need their files read again

    def send(self, steps: Steps, files: list[OutboxFile]) -> None:
        """Send the files. Those that were only touched get a new record, and no new item."""
        new, touched = list[OutboxFile](), Changes()
        for each in files:
            origin, before = each.origin, self.sent.get(each.origin.name)
            with self.trying("send", [each]):
                if open_files.is_being_written(each.file):
                    self._waiting.hold(origin.name, origin.stamp, STILL_OPEN)
                elif before and self._was_only_touched(steps, each, before):
                    touched[origin.name] = dataclasses.replace(
                        before, stamp=origin.stamp, born=origin.born, gone_at=None
                    )
                elif databases.has_header(each.file):
                    new.append(self._snapshots.next_version(steps, each, before))
                else:
                    new.append(each)
        self.record(steps, touched)
        self._send_all(steps, new)

    def send_snapshot(self, steps: Steps, copy: OutboxFile) -> None:
        """Send a database's snapshot, unless the last one that was sent is the same."""
        name, stamp = copy.origin.name, copy.origin.stamp
        before = self.sent.get(name)
        if not (before and _is_as_sent(steps, copy, before)):
            self._send_all(steps, [self._snapshots.next_version(steps, copy, before)])
        else:
            touched = dataclasses.replace(before, stamp=stamp, gone_at=None, snapshot=True)
            self.record(steps, {name: touched})
            if not (item := self.to_mend.get(name)):
                return
            copy.origin = dataclasses.replace(copy.origin, version=before.version)
            self._way_in.mend(steps, item, copy)
            self.recall([copy])
        self._snapshots.keep_for(steps, self.sent[name].item)

    def mend(self, steps: Steps, files: list[OutboxFile]) -> None:
        for each in files:
            name, item = each.origin.name, self.to_mend[each.origin.name]
            with self.trying("read", [each]):
                if _is_as_sent(steps, each, self.sent[name]):
                    self._way_in.mend(steps, item, each)
                    self.recall([each])
                else:
                    steps.call(forget_original, self._local, item.id, CHANGED)
                    self.record(steps, {name: None})

    def delete(self, steps: Steps, files: list[OutboxFile]) -> None:
        """Delete the delivered files that are not spared and still match their checksums.

        A receipt is for what was read at sending. If that reading was bad, the file goes again.
        """
        changes = Changes()

        def delete(each: OutboxFile) -> None:
            name, stamp = each.origin.name, each.origin.stamp
            if (since_s := (sent := self.sent[name]).awake_s) is None:
                since_s = self._local.clock.awake_s()
                changes[name] = dataclasses.replace(sent, awake_s=since_s)
            with self.trying("delete", [each]):
                if self._spared.spares(name, stamp, each.file, since_s):
                    return
                if not _is_as_sent(steps, each, sent) or folder.delete(self._root, name, stamp):
                    changes[name] = None

        self._overlapped(delete, files)
        folder.sync_deletions(self._root, (name for name, sent in changes.items() if not sent))
        self.record(steps, changes)

    def trying(self, verb: str, files: Sequence[OutboxFile]) -> AbstractContextManager[None]:
        return self._waiting.trying(verb, *((f.origin.name, f.origin.stamp) for f in files))

    def recall(self, files: list[OutboxFile]) -> None:
        """Take on the records that were committed with these files' items."""
        self.sent |= {each.origin.name: each.sent for each in files if each.sent}

    def record(self, steps: Steps, changes: Changes) -> None:
        if changes:
            steps.call(lambda: self._local.index.sent.put(changes))
        self.remember(changes)

    def remember(self, changes: Changes) -> None:
        """Take on changes that the index already has."""
        for name, sent in changes.items():
            if sent is None:
                self.sent.pop(name, None)
            else:
                self.sent[name] = sent

    def _send_all(self, steps: Steps, files: list[OutboxFile]) -> None:
        """Send files that are of one priority."""
        guard = functools.partial(self.trying, "send")
        while files:
            order = Order(self._local.config.terms_for(files[0].origin.name))
            items = self._way_in.send(steps, files, order, guard)
            self.recall(list(itertools.compress(files, items)))
            files = files[len(items) :]

    def _was_only_touched(self, steps: Steps, each: OutboxFile, sent: Sent) -> bool:
        """Say whether this is the file that was sent, though its stamp differs.

        That is so too of a file on a disk that is back, but not of one that was put in anew.
        """
        born, stamp = each.origin.born, each.origin.stamp
        anew = born != sent.born if born else sent.gone_at or stamp.inode != sent.stamp.inode
        # Where files are deleted, one that was written again must not go on an earlier receipt.
        anew = anew or self._local.config.outbox_delete
        if (anew and not stamp.is_like(sent.stamp)) or stamp.size_bytes != sent.stamp.size_bytes:
            return False
        return _is_as_sent(steps, each, sent)


def _is_as_sent(steps: Steps, each: OutboxFile, sent: Sent) -> bool:
    return each.has_content(sent.sha256, steps.check_running)
