"""Giving the files that are queued their new priorities, when `outbox_priority` has changed."""

import dataclasses

from agent.config.settings import Config
from agent.config.tables import PatternRow
from agent.engine import lifecycle
from agent.engine.duty import Steps
from agent.engine.local_items import LocalItems
from agent.storage.item import Item

_FACT = "outbox priority"
_AT_ONCE = 32  # each costs a signature and a sync


def apply_change(steps: Steps, local: LocalItems) -> None:
    """An item whose priority was set by hand keeps it."""
    new, kind = local.config, tuple[PatternRow, ...]
    applied = steps.call(lambda: local.index.facts.get(_FACT, kind)) or ()
    if applied == new.outbox_priority or local.index.card.refusal:
        return
    old = dataclasses.replace(new, outbox_priority=applied)
    ids = steps.call(lambda: list(local.items))
    while ids:
        steps.call(_renew_some, local, ids, old, new)
    steps.call(lambda: local.index.facts.set(_FACT, new.outbox_priority or None))


def _renew_some(local: LocalItems, ids: list[bytes], old: Config, new: Config) -> None:
    for _ in range(min(_AT_ONCE, len(ids))):
        if (item := local.items.get(ids.pop())) and item.at_source and not item.ended:
            before, after = (_priority(local, item, config) for config in (old, new))
            if after and item.terms.priority == before != after:
                lifecycle.renew(local, item, item.terms._replace(priority=after), item.deadline)
        if local.room.step_is_full():
            return


def _priority(local: LocalItems, item: Item, config: Config) -> float | None:
    """A crate has the priority of its most urgent file."""
    files = (file for file in local.store.catalog.files_in(item) if file.own.origin)
    return max((config.priority_of(file.file.name.encode()) for file in files), default=None)
