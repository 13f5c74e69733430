"""Keeping room on the card: for the recorder first, and then for what has no other place to be."""

import contextlib
import math
import shutil
from collections.abc import Callable, Mapping
from pathlib import Path

from agent.engine.duty import Steps
from agent.engine.local_items import LocalItems
from agent.host.state_folder import StateFolder
from agent.outbox.expendable import Expendables
from agent.outbox.giving_way import GivingWay
from agent.storage.index.sent import Sent, Stamp
from agent.storage.room import NOTHING

# Copies leave this much of the card free, since a recorder may write while no daemon runs.
_HEADROOM_SHARE, _MOST_HEADROOM_BYTES = 0.25, 8 * 10**9
_CARRIED_SHARE = 0.04  # other nodes' pieces may have this much of the card, even of the headroom
_KEPT_S = 600.0  # no new copy takes the room that was asked for, until the asker has had this long


class CardRoom:
    """Has copies give way, and then expendable files. It is part of the outbox's duty."""

    def __init__(
        self,
        local: LocalItems,
        state: StateFolder,
        root: Path,
        giving_way: GivingWay,
        expendables: Expendables,
    ) -> None:
        self._local, self._state, self._root = local, state, root
        self._giving_way, self._expendables = giving_way, expendables
        self._is_shared = False  # the outbox and the store are on one disk
        self._kept_until_s = math.inf

    def measure(self, has_files: bool) -> None:
        """An outbox that is not in use has no recorder to leave room for."""
        room, size_bytes = self._local.room, 0
        with contextlib.suppress(OSError):
            # Sizes are compared, since the subvolumes of one disk pass for different devices.
            size_bytes = shutil.disk_usage(self._root).total
            self._is_shared = size_bytes == shutil.disk_usage(self._state.payload).total
        if not self._is_shared or has_files or room.headroom_bytes:
            size_bytes = size_bytes if self._is_shared else 0
            room.headroom_bytes = min(int(size_bytes * _HEADROOM_SHARE), _MOST_HEADROOM_BYTES)
            room.least_carried_bytes = int(size_bytes * _CARRIED_SHARE)

    def keep(
        self,
        steps: Steps,
        sent: Mapping[bytes, Sent],
        unsent: Callable[[], Mapping[bytes, Stamp]],
        until_s: float,
    ) -> None:
        """Free what is short, or go on with that next time. `sent` has the awake records."""
        local, room = self._local, self._local.room
        if local.index.card.is_read_only:
            return
        self._expendables.recover(steps)
        if local.clock.running_s() >= self._kept_until_s:
            room.kept, self._kept_until_s = NOTHING, math.inf
        asked = room.asked
        is_done = steps.call(room.short_bytes) <= 0 or self._giving_way.free(steps, until_s)
        if self._is_shared and not is_done:
            return  # a copy may yet give way in place of a file
        asked_bytes = asked.disk_bytes if self._is_shared else 0
        wanted_bytes = local.config.min_free_bytes + asked_bytes
        self._expendables.free(steps, lambda: wanted_bytes - self._free_bytes(), sent, unsent)
        if asked != NOTHING and is_done:
            room.kept, self._kept_until_s = asked, local.clock.running_s() + _KEPT_S
            steps.call(room.note_answered, asked)

    def note_room(self, replaceable_bytes: int) -> None:
        """Record what the recorder may still write, for the node's report."""
        with contextlib.suppress(OSError):
            free_bytes = shutil.disk_usage(self._root).free - self._local.config.min_free_bytes
            more_bytes = replaceable_bytes if self._is_shared else 0
            self._local.recording.room_bytes = max(free_bytes + more_bytes, 0)

    def _free_bytes(self) -> int:
        with contextlib.suppress(OSError):
            return shutil.disk_usage(self._root).free
        return 2**62  # its drive is away, so there is nothing to delete
