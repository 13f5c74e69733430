"""Sending each new version of a database, wherever there is room to take a snapshot of it."""

import contextlib
import dataclasses
import hashlib
import os
import secrets
import shutil
from collections.abc import Callable, Iterator
from pathlib import Path

from agent.base.errors import PackmuleError
from agent.base.problems import Problem
from agent.engine import lifecycle
from agent.engine.duty import Steps
from agent.engine.healing import Healing
from agent.host.state_folder import StateFolder
from agent.outbox import continuity, databases, folder
from agent.security.envelope import Version
from agent.sending.files import DatabaseVersion, OutboxFile, may_have_left, replaces
from agent.sending.way_in import WayIn
from agent.storage.index.sent import Origin, Sent
from agent.storage.item import Item

MEMORY = Path("/dev/shm")
_SPARE_BYTES = 4 << 20  # of a full disk, this much is left for the index
_NO_ROOM = Problem(
    "outbox",
    "neither the disk nor the memory has room for a snapshot of the database",
    "free some space",
)
_LOST = "it had no room for a copy, and its snapshot is gone"


def prefix_of(state: StateFolder) -> str:
    """Return how the names of this node's scratch folders begin, since nodes share the memory."""
    return f"snapshot-{hashlib.sha256(bytes(state.path)).hexdigest()[:12]}-"


class Snapshots:
    """Takes snapshots of databases, and says how each version follows the one before.

    A snapshot for which the store has no room stays where it was taken, on the disk or in memory,
    and its item goes in place from there. It is part of the outbox's duty, beside the engine.
    """

    def __init__(
        self,
        way_in: WayIn,
        healing: Healing,
        withdraw: Callable[[Item], object],
        state: StateFolder,
        root: Path,
    ) -> None:
        """Call this before the engine has its thread. `withdraw` cancels an item everywhere."""
        self._healing, self._local, self._withdraw = healing, healing.local, withdraw
        self._way_in, self._state, self._root = way_in, state, root
        self._prefix = prefix_of(state)
        origins = ((item.id, item.own.origin) for item in self._local.items.values())
        self._held = {i: Path(os.fsdecode(o.held_at)) for i, o in origins if o and o.held_at}
        for place in (state.payload, MEMORY):
            for left in {*place.glob(f"{self._prefix}*")} - {p.parent for p in self._held.values()}:
                shutil.rmtree(left, ignore_errors=True)

    @contextlib.contextmanager
    def taken(self, steps: Steps, origin: Origin, at_rest: bool) -> Iterator[OutboxFile | None]:
        """Give a snapshot of the database, or None if that changed at a bad moment.

        The snapshot is deleted afterwards, unless `keep_for` was called.
        """
        scratch = self._place(steps, origin.stamp.size_bytes) / (
            self._prefix + secrets.token_hex(8)
        )
        scratch.mkdir(mode=0o700)
        try:
            path = scratch / "snapshot"
            if not databases.snapshot(self._root, origin.name, path, self._state.path, at_rest):
                yield None
                return
            with folder.reading(scratch, b"snapshot") as copy:
                yield OutboxFile(copy, dataclasses.replace(origin, held_at=bytes(path)))
        finally:
            if scratch / "snapshot" not in self._held.values():
                shutil.rmtree(scratch, ignore_errors=True)

    def keep_for(self, steps: Steps, item_id: bytes) -> None:
        """Keep the snapshot that this item goes in place from, if it does."""
        item = steps.call(self._local.items.get, item_id)
        if earlier := self._held.pop(item_id, None):
            shutil.rmtree(earlier.parent, ignore_errors=True)
        if item and item.own.origin and item.own.origin.held_at:
            self._held[item_id] = Path(os.fsdecode(item.own.origin.held_at))

    def review(self, steps: Steps) -> None:
        """Delete the snapshots whose items are over, and notice those that a reboot has taken."""
        for item_id, path in list(self._held.items()):
            if not steps.call(self._is_needed, item_id, os.path.exists(path)):
                shutil.rmtree(self._held.pop(item_id).parent, ignore_errors=True)

    def next_version(self, steps: Steps, file: OutboxFile, before: Sent | None) -> DatabaseVersion:
        """Describe a snapshot, or a closed database, as the version after the one `before`."""
        continues, outline, origin = False, b"", file.origin
        # Most closed databases are written only once, and need no outline.
        if origin.snapshot or before:
            path = origin.held_at or os.path.join(bytes(self._root), origin.name)
            earlier_outline = before.outline if before else b""
            continues, outline = continuity.compare(Path(os.fsdecode(path)), earlier_outline)
        version = Version(secrets.token_bytes(8), 1, 1)
        if before and before.version:
            takes_its_place = steps.call(self._replaces_unseen, before, continues, file)
            series, serial, place = before.version
            version = Version(series, serial + 1, place if takes_its_place else place + 1)
        numbered = dataclasses.replace(origin, version=version, is_repeated=bool(before))
        source = DatabaseVersion(file.file, numbered, outline, continues, self._withdraw)
        source.deadline = steps.call(self._deadline_after, before) if before else None
        return source

    def _replaces_unseen(self, before: Sent, continues: bool, file: OutboxFile) -> bool:
        """Say whether no other node will see the version before, so that its place is free."""
        earlier, room_bytes = self._local.items.get(before.item), self._local.room.left_bytes()
        has_copy = room_bytes > 2 * (file.size_bytes or 0)
        return bool(
            earlier and not may_have_left(earlier) and replaces(continues, earlier, has_copy)
        )

    def _deadline_after(self, before: Sent) -> float | None:
        """Return a deadline just after that of an earlier version which has left only in part.

        Otherwise a database that needs two visits would never arrive: each would take the first
        half of the newest version.
        """
        earlier = filter(None, map(self._local.items.get, (before.spare, before.item)))
        if kept := next((item for item in earlier if may_have_left(item) and not item.ended), None):
            pieces = kept.pieces
            if kept.layout.everything - pieces.handed - pieces.packed - pieces.arrived:
                return kept.deadline + 1
        return None

    def _is_needed(self, item_id: bytes, is_there: bool) -> bool:
        item = self._local.items.get(item_id)
        if not item or item.ended or not item.own.origin:
            return False
        if not is_there:
            sent = self._local.index.sent.get(item.own.origin.name)
            if sent and sent.item == item_id:  # it is taken anew, if the database is as it was
                self._healing.doubt(item, item.pieces.held)
            else:
                lifecycle.abandon(self._local, item_id, _LOST)
        return True

    def _place(self, steps: Steps, size_bytes: int) -> Path:
        """Choose where to take a snapshot. What `min_free` keeps for the recorder is used last."""
        self._way_in.ask_for_room(steps, size_bytes, scratch_bytes=size_bytes)
        room_bytes = steps.call(self._local.room.disk_left_bytes)
        if room_bytes >= size_bytes:
            return self._state.payload
        with contextlib.suppress(OSError):
            if os.access(MEMORY, os.W_OK) and shutil.disk_usage(MEMORY).free >= 2 * size_bytes:
                return MEMORY
        if room_bytes + self._local.config.min_free_bytes >= 2 * size_bytes + _SPARE_BYTES:
            return self._state.payload
        raise PackmuleError.of(_NO_ROOM)
