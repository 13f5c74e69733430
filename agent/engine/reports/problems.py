"""All that is wrong with a node: with itself, its outbox, its broker and its items.

Of an item's problem only the cause is stored. The cure follows from where the item stands.
"""

from pathlib import PurePath

from agent.base.bundles import is_bundle
from agent.base.problems import Problem, different
from agent.engine.local_items import LocalItems
from agent.engine.reports.finding import is_listed
from agent.storage.item import Item

MOST_OF_A_KIND = 5
_MOST_LISTED = 64
_MOST_FAILED = 100
_DAMAGED = "part of the stored copy is damaged on disk, and is being read again"
_AWAY = "its file in the outbox is missing, changed or unreadable, and there was no room for a copy"


def current(local: LocalItems) -> list[Problem]:
    """List the problems for a person to read: all that differ, and a few of those that do not."""
    return different(everything(local), MOST_OF_A_KIND)[:_MOST_LISTED]


def everything(local: LocalItems) -> list[Problem]:
    """List the problems of the node as a whole, and then those of its items, the latest first."""
    found = list(local.problems.values())
    for listed in local.problems.of_duties.copy().values():
        found += listed
    found += [
        problem.about(item.file.name or item.id.hex()[:8])
        for item in reversed(local.items.values())
        if is_listed(local, item) and not (item.at_source and item.ended == "cancelled")
        if (problem := of_item(local, item)) and problem.kind == "item"
    ]
    if local.config.hook and not local.is_collector:
        failed = [row.report for row in local.index.deliveries.failed(_MOST_FAILED)]
        failed.sort(key=lambda report: not is_bundle(PurePath(report["name"])))
        found += [of_hook(each["problem"] or "").about(each["name"]) for each in failed]
    return found


def of_item(local: LocalItems, item: Item) -> Problem | None:
    here = local.is_destination(item)
    if (item.pieces.doubted or item.at_source) and not (item.ended or item.is_whole):
        return _damage(item)
    if (inbox := local.problems.get("inbox")) and here and item.is_whole:
        return inbox
    if noted := local.problems.of_items.get(item.own.packed_in or item.id):
        return noted
    if not item.problem:
        return None
    if here and item.is_whole:
        cure = "it is kept and tried again: if that lasts, check the inbox's and the store's drives"
    elif here:
        cure = "unless it arrives after all, send the file again"
    elif item.ended:
        cure = "unless the file has gone as a new item, send it again"
    else:
        cure = "see `packmule doctor` on the gateway, which may need more room or a higher quota"
    return Problem("item", item.problem, cure)


def of_hook(cause: str) -> Problem:
    """Describe a failure of the hook, which is the only problem that a finished item can have."""
    return Problem("hook", cause, "mend the hook, and then run `packmule hook retry --failed`")


def _damage(item: Item) -> Problem:
    if item.in_place:
        return Problem("item", _AWAY, "it goes on when the file is back")
    if not item.at_source:
        return Problem("item", _DAMAGED, "it is also asked for anew: check the disk if that recurs")
    if item.own.origin:
        return Problem("item", _DAMAGED, "it is sealed anew if the file is still in the outbox")
    return Problem("item", _DAMAGED, "if that lasts, send the file again")
