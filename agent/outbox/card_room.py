"""Keeping room on the card: for the recorder first, and then for what has no other place to be."""

import contextlib
import math
import shutil
from collections.abc import Callable, Mapping
from pathlib import Path

from agent.base.problems import Problem
from agent.engine.duty import Steps
from agent.engine.local_items import LocalItems
from agent.host.state_folder import StateFolder
from agent.outbox.expendable import Expendables
from agent.outbox.giving_way import GivingWay
from agent.outbox.waiting import WaitingFiles
from agent.storage.index.sent import Sent
from agent.storage.room import NOTHING

# Copies leave this much of the card free, since a recorder may write while no daemon runs.
_HEADROOM_SHARE, _MOST_HEADROOM_BYTES = 0.25, 8 * 10**9
_CARRIED_SHARE = 0.04  # other nodes' pieces may have this much of the card, even of the headroom
_GRACE_SHARE = 0.75  # while files may be leaving, none is discarded for this much of `min_free`
_BEYOND_THE_CARD = Problem(
    "room",
    "`min_free` is more than its whole card, so files are discarded to keep half of that free",
    "lower `min_free`",
)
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
        is_visited: Callable[[], bool],
    ) -> None:
        """`is_visited` says, on the engine's thread, whether files may be about to leave."""
        self._is_visited, self._size_bytes = is_visited, math.inf
        self._local, self._state, self._root = local, state, root
        self._giving_way, self._expendables = giving_way, expendables
        self._is_shared = False  # the outbox and the store are on one disk
        self._kept_until_s = math.inf

    def measure(self, has_files: bool) -> None:
        """An outbox that is not in use has no recorder to leave room for."""
        room, size_bytes = self._local.room, 0
        with contextlib.suppress(OSError):
            # Sizes are compared, since the subvolumes of one disk pass for different devices.
            size_bytes, used_bytes, free_bytes = shutil.disk_usage(self._root)
            self._size_bytes = used_bytes + free_bytes
            self._is_shared = size_bytes == shutil.disk_usage(self._state.payload).total
        if not self._is_shared or has_files or room.headroom_bytes:
            size_bytes = size_bytes if self._is_shared else 0
            room.headroom_bytes = min(int(size_bytes * _HEADROOM_SHARE), _MOST_HEADROOM_BYTES)
            room.least_carried_bytes = int(size_bytes * _CARRIED_SHARE)

    def keep(
        self,
        steps: Steps,
        sent: Mapping[bytes, Sent],
        waiting: WaitingFiles,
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
        kept_bytes = int(self._size_bytes // 2) if self.problems() else local.config.min_free_bytes

        def short_bytes() -> int:
            return kept_bytes + asked_bytes - self._free_bytes()

        def grace_bytes() -> int:
            may_wait = not asked_bytes and steps.call(self._is_visited)
            return int(kept_bytes * _GRACE_SHARE) if may_wait else 0

        self._expendables.free(steps, short_bytes, sent, waiting, grace_bytes)
        if asked != NOTHING and is_done:
            room.kept, self._kept_until_s = asked, local.clock.running_s() + _KEPT_S
            steps.call(room.note_answered, asked)

    def problems(self) -> dict[bytes, Problem]:
        """If `min_free` were obeyed here, every recording would be discarded as it is made."""
        config = self._local.config
        is_beyond = config.outbox_expendable and 0 < self._size_bytes <= config.min_free_bytes
        return {b"": _BEYOND_THE_CARD} if is_beyond else {}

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
