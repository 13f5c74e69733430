"""Applying the settings that the collector sends to this node."""

import logging
from collections.abc import Callable

from agent.base import schema
from agent.config import keys
from agent.config.settings import Config
from agent.engine.gossip.bulletins import BulletinStore, StoredBulletin
from agent.engine.local_items import LocalItems
from agent.protocol.bulletins import Bulletin, Change
from agent.routing.registry import make_policy
from agent.security.certificates import NotAuthenticError

log = logging.getLogger(__name__)


class RemoteSettings:
    """Lays the collector's changes over the node's own settings, on the engine's thread."""

    def __init__(
        self, local: LocalItems, board: BulletinStore, on_change: Callable[[Config], object]
    ) -> None:
        self._local, self._own_config, self._on_change = local, local.config, on_change
        self._subject = board.own_settings
        if entry := board.entries.get(self._subject):
            self.read(entry, schema.unpack(Bulletin, entry.document.body))

    def read(self, entry: StoredBulletin, bulletin: Bulletin) -> None:
        try:
            changes = bulletin.changes()
        except schema.FormatError as error:
            raise NotAuthenticError(f"the settings are malformed: {error}") from None
        if entry.subject != self._subject:
            return
        local = self._local
        # A collector that was restored from a backup has forgotten some of its changes.
        known = local.index.facts.get("settings", dict[str, Change]) or {}
        newer = {k: c for k, c in changes.items() if k not in known or c.serial > known[k].serial}
        changes = known | newer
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
