"""What a node does when its own disk fails it.

Pieces that cannot be read are doubted: no longer offered or vouched for, but not deleted either.
They are read again from time to time, since the fault may pass. Meanwhile they can be fetched anew,
or at a source sealed anew from the outbox.
"""

import contextlib
import functools
import itertools
import logging
import random
import shutil

from agent.engine.node import Node
from agent.problem import Problem
from agent.protocol.pieces import PieceSet
from agent.storage import salvage
from agent.storage.item import Item

_FIRST_PAUSE_S = 1.0
_LAST_PAUSE_S = 600.0
_ITEMS_A_TICK = 32
_SAMPLE = 8  # pieces
_TOLD_S = 30 * 86400.0  # of a rebuilt index; the damaged one is kept as long

log = logging.getLogger(__name__)


def check(node: Node, item: Item, pieces: PieceSet) -> bool:
    """Doubt those of the pieces that fail every one of several readings. True if there are any."""
    damaged = _damaged(node, item, pieces & item.held)
    doubt(node, item, damaged)
    return bool(damaged & item.doubted)


def doubt(node: Node, item: Item, pieces: PieceSet) -> None:
    if pieces := pieces & item.held:
        if not item.in_place:  # a file in the outbox is its owner's to move or change
            level = logging.DEBUG if item.doubted else logging.ERROR
            log.log(level, "%s: %d pieces are damaged on this disk", item.label, len(pieces))
            node.count_dropped("damaged", len(pieces))
        node.store.set_doubted(item, item.doubted | pieces)
        node.news.lost.add(item.id)


def tend(node: Node) -> None:
    """Call about once a second."""
    now_s, pauses = node.clock.running_s(), node.rereadings
    looks = {
        item.id: functools.partial(_read_again, node, item)
        for item in node.store.items.values()
        if item.doubted
    }
    if node.store.unreadable:
        looks[b""] = functools.partial(_restore, node)
    first = now_s + _FIRST_PAUSE_S, _FIRST_PAUSE_S
    node.rereadings = pauses = {key: pauses.get(key, first) for key in looks}
    for key in [key for key, (at_s, _) in pauses.items() if at_s <= now_s][:_ITEMS_A_TICK]:
        pause_s = min(2 * pauses[key][1], _LAST_PAUSE_S)
        pauses[key] = now_s + pause_s, pause_s
        looks[key]()
    unlabelled = node.store.unlabelled
    for item_id in list(itertools.islice(unlabelled, 4 * _ITEMS_A_TICK)):
        unlabelled.remove(item_id)
        if item := node.store.items.get(item_id):
            node.store.relabel(item)
    _tell_of_rebuilding(node)


def _read_again(node: Node, item: Item) -> None:
    """If any of a sample is sound, all are trusted again that were not just found wanting."""
    numbers = list(item.doubted)
    sample = PieceSet.of(random.sample(numbers, min(len(numbers), _SAMPLE)))
    if sample - (damaged := _damaged(node, item, sample)):
        log.info("%s: %d pieces can be read again", item.label, len(item.doubted - damaged))
        node.store.set_doubted(item, damaged)
        _announce(node, item)


def _restore(node: Node) -> None:
    for item in node.store.restore(node.uploading):
        _announce(node, item)


def _announce(node: Node, item: Item) -> None:
    node.news.arriving.add(item.id)
    node.news.ready.add(item.id)


def _damaged(node: Node, item: Item, pieces: PieceSet) -> PieceSet:
    """Those of the pieces; or, if their file does not even open, all that there are."""
    source = node.verifier.member(item.signed.certificate)
    with contextlib.suppress(OSError), node.open_pieces(item) as file:
        return file.damaged(source, item.id, item.layout, pieces)
    return item.held | item.doubted


def _tell_of_rebuilding(node: Node) -> None:
    rebuilt, problem = node.store.rebuilt, None
    if rebuilt and node.clock.now() - (rebuilt.at or 0.0) > _TOLD_S:
        shutil.rmtree(node.folder.damaged, ignore_errors=True)
        node.store.set_fact(salvage.FACT, None)
        node.store.rebuilt = None
    elif rebuilt:
        cause = f"the index was damaged ({rebuilt.cause}), and has been rebuilt"
        if node.store.unreadable:
            cause += f", but for {node.store.unreadable} stored files whose labels cannot be read"
        problem = Problem("index", cause, "if it happens again, replace the disk or the card")
    node.problems.note("index", problem)
