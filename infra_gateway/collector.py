"""Delivering each complete item to the inbox exactly once, and signing its receipt.

The rename into the inbox and the commit of the receipt cannot be one act. So the intent is
committed first. After a crash, an intent whose staged file is gone means that the rename happened,
even if the operator has since taken the file away.
"""

import contextlib
import logging
import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from agent.daemon import gossip, reports
from agent.daemon.node import Node
from agent.errors import reason
from agent.protocol.documents import RECEIPT_RANK, Headline, Receipt
from agent.security import signatures
from agent.security.identity import FleetKeys
from agent.security.sealing import Opener
from agent.storage.history import Report
from agent.storage.item import Item
from agent.units import format_size
from infra_gateway import admission, events
from infra_gateway.assembly import Job, Outcome
from infra_gateway.inbox import Inbox

RETRY_S = 5.0
_LAST_RETRY_S = 600.0

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Intent:
    staged: bytes
    path: bytes


class Collector:
    """Runs on the engine's thread."""

    def __init__(self, node: Node, keys: FleetKeys, inbox: Inbox) -> None:
        self._node = node
        self._keys = keys
        self.inbox = inbox
        self._due_at_s: dict[bytes, float] = {}
        self._pauses_s: dict[bytes, float] = {}
        self.wake: Callable[[], object] = lambda: None
        node.intake = self
        for item in list(node.store.items.values()):
            if not self._finish_interrupted(item) and item.is_whole:
                self.completed(item)
        node.store.commit()
        inbox.sweep()

    def admit(self, item: Item) -> None:
        contents = self._opener(item).contents
        admission.make_room(self._node, self.inbox, item)
        item.name, item.size_bytes, item.sha256 = (
            contents.name,
            contents.size_bytes,
            contents.sha256,
        )

    def completed(self, item: Item) -> None:
        self._due_at_s.setdefault(item.id, 0.0)
        self.wake()

    def next_job(self) -> Job | None:
        """The item stays due until a later call finds it delivered, so a failed step is redone."""
        node, now_s = self._node, self._node.clock.running_s()
        for item_id, due_at_s in sorted(self._due_at_s.items(), key=lambda due: due[1]):
            item = node.store.items.get(item_id)
            if item is None or not item.is_whole:
                del self._due_at_s[item_id]
                self._pauses_s.pop(item_id, None)
            elif due_at_s <= now_s and not self._finish_interrupted(item):
                self._due_at_s[item_id] = now_s + RETRY_S
                with contextlib.suppress(OSError):  # the assembly will report it
                    self.inbox.prepare()
                if not admission.inbox_has_room(node, self.inbox, item):
                    self._postpone(item, "its disk has no room")
                    continue
                return Job(
                    item_id,
                    node.verifier.member(item.signed.certificate),
                    item.layout,
                    item.held,
                    self._opener(item),
                    node.store.payload_path(item_id),
                    self.inbox.staging / item_id.hex(),
                )
        return None

    def conclude(self, job: Job, outcome: Outcome) -> None:
        node, item = self._node, self._node.store.items.get(job.item_id)
        if item is None:  # cancelled meanwhile
            pass
        elif outcome.damaged:
            node.discard_damaged(item, outcome.damaged)
        elif outcome.invalid:
            log.error("%s from %s is invalid: %s", item.label, item.source, outcome.invalid)
            node.count_dropped("invalid", len(item.held))
            node.store.release(item, item.held)
            item.ended, item.problem = "cancelled", f"invalid: {outcome.invalid}"
        elif failure := outcome.failure or self._publish(item, job.staged):
            self._postpone(item, failure)
            if self._intent(item):
                return  # `_finish_interrupted` needs the staged file as it is
        with contextlib.suppress(OSError):
            job.staged.unlink()

    def _publish(self, item: Item, staged: Path) -> str:
        """Returns the disk's complaint, if there is one."""
        store = self._node.store

        def intend(path: Path) -> None:
            store.set_fact(_intent_key(item), _Intent(os.fsencode(staged), os.fsencode(path)))
            store.commit()

        try:
            path = self.inbox.publish(staged, item.source, item.name, intend)
        except OSError as error:
            return reason(error)
        self._sign_receipt(item, path)
        return ""

    def _finish_interrupted(self, item: Item) -> bool:
        """Settle a delivery that was cut short. True if its file had reached the inbox."""
        intent = self._intent(item)
        if intent is None:
            return False
        staged = Path(os.fsdecode(intent.staged))
        try:
            moved = staged.stat().st_nlink > 1  # where the move is a link and then an unlink
        except (FileNotFoundError, NotADirectoryError):
            # With the staging folder gone too, nothing is known, and twice is better than never.
            moved = staged.parent.is_dir() or os.path.exists(intent.path)
        if moved:
            self._sign_receipt(item, Path(os.fsdecode(intent.path)))
        else:
            self._node.store.set_fact(_intent_key(item), None)
        self._node.store.commit()  # before the staged file is touched again
        with contextlib.suppress(OSError):
            staged.unlink()
        return moved

    def _sign_receipt(self, item: Item, path: Path) -> None:
        node = self._node
        report = reports.last(node, item)
        delay_s = max(item.manifest.lifetime_s - report["remaining_s"], 0.0)
        report |= {
            "path": str(path),
            "delay_s": round(delay_s, 1),
            "time": events.timestamp(),
            "gateways": reports.gateways(node, item),
        }
        receipt = Receipt(item.id, report["late"], report["carriers"])
        node.store.set_fact(_intent_key(item), None)
        node.store.history.add(report)
        events.delivered(node, report)
        _count(node, report)
        notice = signatures.sign_notice(node.identity, receipt)
        gossip.settle(node, Headline(item.id, RECEIPT_RANK), notice)
        log.info(
            "delivered %s (%s, %s), brought by %s",
            path,
            format_size(item.size_bytes),
            "late" if receipt.late else "on time",
            ", ".join(receipt.carriers),
        )

    def _postpone(self, item: Item, failure: str) -> None:
        pause_s = self._pauses_s.get(item.id, RETRY_S)
        self._pauses_s[item.id] = min(2 * pause_s, _LAST_RETRY_S)
        self._due_at_s[item.id] = self._node.clock.running_s() + pause_s
        problem = f"cannot write to the inbox {self.inbox.path}: {failure}"
        if item.problem != problem:
            item.problem = problem
            log.error("%s: %s; it is kept, and will be tried again", item.label, problem)

    def _intent(self, item: Item) -> _Intent | None:
        return self._node.store.fact(_intent_key(item), _Intent)

    def _opener(self, item: Item) -> Opener:
        return Opener(item.id, item.manifest.envelope, self._keys.sealing)


def totals(node: Node) -> dict[str, int]:
    """Of all deliveries ever."""
    return node.store.fact("deliveries", dict[str, int]) or {"on_time": 0, "late": 0, "bytes": 0}


def _count(node: Node, report: Report) -> None:
    counts = totals(node)
    counts["late" if report["late"] else "on_time"] += 1
    counts["bytes"] += report["size"]
    node.store.set_fact("deliveries", counts)


def _intent_key(item: Item) -> str:
    return f"delivering/{item.id.hex()}"
