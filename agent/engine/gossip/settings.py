"""The settings that the collector orders, and their application on a device.

Each order makes a new bulletin, which lists the serials of those that it builds on. A collector
that was restored from a backup begins a second lineage, in ignorance of the first. Its own changes
are the later ones, so they win; and it takes over all other changes when it hears of them.
"""

import logging
import secrets
from collections.abc import Callable, Mapping

from agent.base import schema
from agent.config import keys
from agent.config.settings import Config
from agent.engine.gossip.bulletins import BulletinStore, StoredBulletin
from agent.engine.local_items import LocalItems
from agent.protocol.bulletins import MAX_EARLIER, SETTINGS, Bulletin, Change, Subject
from agent.routing.registry import make_policy
from agent.security.certificates import NotAuthenticError

_MOST_STEP = 1 << 30  # serials rise by random steps, so that two lineages share none

log = logging.getLogger(__name__)


def order(local: LocalItems, board: BulletinStore, device: str, values: Mapping[str, str]) -> None:
    """At the collector, change these settings of a device, and keep its other changes."""
    subject = Subject(SETTINGS, device)
    _post(local, board, subject, [held] if (held := board.bulletin(subject)) else [], values)


def _take_over(local: LocalItems, board: BulletinStore, heard: Bulletin) -> None:
    """At the collector, join a bulletin that it had forgotten with what it has ordered since."""
    held = board.bulletin(heard.subject)
    if held and not (held.serial < heard.serial and held.serial in heard.lineage):
        since = {key: change.value for key, change in held.changes_unknown_to(heard).items()}
        _post(local, board, heard.subject, [held, heard], since)


def _post(
    local: LocalItems,
    board: BulletinStore,
    subject: Subject,
    bases: list[Bulletin],
    values: Mapping[str, str],
) -> None:
    floor = max((base.lineage[0] for base in bases), default=0)
    earlier = sorted({max(serial, floor) for base in bases for serial in base.lineage} | {floor})
    serial = earlier[-1] + 1 + secrets.randbelow(_MOST_STEP)
    changes = _newest(*(base.changes() for base in bases))
    changes |= {key: Change(value, serial) for key, value in values.items()}
    board.post(Bulletin(subject, serial, schema.pack(changes), tuple(earlier[-MAX_EARLIER:])))
    local.news.posted.add(subject)


def _newest(*sets: Mapping[str, Change]) -> dict[str, Change]:
    """Return, for each key, the change with the highest serial."""
    newest: dict[str, Change] = {}
    for changes in sets:
        newest |= {
            k: c for k, c in changes.items() if k not in newest or c.serial > newest[k].serial
        }
    return newest


class RemoteSettings:
    """Reads each new bulletin of settings, on the engine's thread.

    A device lays the changes over its own settings. The collector takes over what it had forgotten.
    """

    def __init__(
        self, local: LocalItems, board: BulletinStore, on_change: Callable[[Config], object]
    ) -> None:
        self._local, self._own_config, self._on_change = local, local.config, on_change
        self._board = board
        if bulletin := board.bulletin(board.own_settings):
            self._apply(bulletin)

    def read(self, _: StoredBulletin, bulletin: Bulletin) -> None:
        try:
            bulletin.changes()
        except schema.FormatError as error:
            raise NotAuthenticError(f"the settings are malformed: {error}") from None
        if bulletin.subject == self._board.own_settings:
            self._apply(bulletin)
        elif self._local.is_collector:
            _take_over(self._local, self._board, bulletin)

    def _apply(self, bulletin: Bulletin) -> None:
        local, before = self._local, self._board.bulletin(bulletin.subject)
        # A change that the collector has forgotten stays in force until it orders another.
        known = local.index.facts.get("settings", dict[str, Change]) or {}
        changes = _newest(known, bulletin.changes())
        changes |= bulletin.changes_unknown_to(before) if before else {}
        if changes != known:
            local.index.facts.set("settings", changes)
        old, values = local.config, {key: change.value for key, change in changes.items()}
        new, local.settings.refused = keys.overlay(self._own_config, values)
        local.settings.current = new
        if (new.policy, new.order) != (old.policy, old.order):
            local.policy = make_policy(new.policy, new.order)
            local.statistics.policy = new.policy
            local.statistics.changed()
        local.news.reconfigured = True
        self._on_change(new)
        said = (f"{key} = {value}" for key, value in values.items() if value)
        log.info("settings from the gateway: %s", ", ".join(said) or "none")
        for why in local.settings.refused.values():
            log.warning("refused a setting from the gateway: %s", why)
