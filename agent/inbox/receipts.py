"""Saying that a file is in the inbox: its report, its events and its signed receipt."""

import logging

from agent.base.report_types import TIMINGS, HookState, ItemReport, Timing
from agent.base.units import format_size
from agent.engine import reports
from agent.engine.gossip.devices import DeviceLog
from agent.engine.gossip.notices import Settlement
from agent.inbox import events
from agent.inbox.log_sums import UNKNOWN
from agent.inbox.read_back import ReadBack
from agent.protocol.documents import RECEIPT_RANK, Confirmation, Headline, Receipt, confirmation_id
from agent.security import signatures
from agent.security.certificates import Member
from agent.security.envelope import Part
from agent.storage.index.database import Index
from agent.storage.item import Item

log = logging.getLogger(__name__)


class ReceiptSigner:
    """Signs for the files that have been read back. Only the engine's thread may touch it."""

    def __init__(self, settlement: Settlement, devices: DeviceLog | None) -> None:
        self.local, self._settlement, self._devices = settlement.local, settlement, devices

    def source_of(self, item: Item) -> Member:
        return self._settlement.trust.verifier.member(item.signed.certificate)

    def folder_of(self, item: Item) -> str:
        """Return the folder of the inbox that the item's files go to.

        The files of a revoked source are kept apart, and nothing is to act on them.
        """
        is_revoked = self._settlement.trust.shuts_out(self.source_of(item))
        return item.source + events.REVOKED if is_revoked else item.source

    def runs_hook(self, item: Item) -> bool:
        return bool(self.local.config.hook) and self.folder_of(item) == item.source

    def sign(
        self, file: Item, placed: ReadBack, landed: str, part: Part | None, spread: bool
    ) -> None:
        """Record a file as delivered, and sign its receipt, or at a device its confirmation.

        A receipt that is not `spread` is told only to peers that ask for it.
        """
        local, report = self.local, self._describe(file, placed, part)
        receipt = self._receipt(file, report["carriers"], packed_in=file.own.packed_in)
        report = reports.delivered(report, receipt) | {"landed": landed}
        local.index.history.add(report)
        hook: HookState | None = "pending" if self.runs_hook(file) else None
        local.index.deliveries.add(report, hook, file.own.packed_in)
        counts = totals(local.index)
        counts["late" if receipt.late else "on_time"] += 1
        counts["surely_on_time"] += report["timing"] == "on_time"
        counts["bytes"] += report["size"]
        local.index.facts.set("deliveries", counts)
        if self.folder_of(file) == file.source:
            events.delivered(local, report)
            if self._devices:
                self._devices.note_delivery(file, report)
        if file.recipients:
            self._settle(confirmation_id(file.id, local.name), Confirmation(file.id, receipt.late))
            if file.id in local.items and local.room.quota_left_bytes(for_others=True) < 0:
                # Other devices await it, but this one has no room to keep it for them.
                local.remove(file)
        else:
            self._settle(file.id, receipt, spread)
        size, when = format_size(file.file.size_bytes), TIMINGS[report["timing"]]
        carriers = ", ".join(receipt.carriers)
        log.info("delivered %s (%s, %s), brought by %s", placed.path, size, when, carriers)

    def sign_for_all_files(self, item: Item) -> None:
        """Sign the receipt for an item of several files, once each has a receipt of its own."""
        self._settle(item.id, self._receipt(item, reports.carriers(item), files=item.files))

    def _receipt(
        self, item: Item, carriers: dict[str, int], files: int = 0, packed_in: bytes = b""
    ) -> Receipt:
        timing = self.local.timing(item)
        late, on_time = timing == "late", timing == "on_time"
        return Receipt(
            item.id, late, carriers, expands=True, files=files, packed_in=packed_in, on_time=on_time
        )

    def _describe(self, file: Item, placed: ReadBack, part: Part | None) -> ItemReport:
        report = reports.last(self.local, file)
        if part:
            whole = None if placed.whole_sha256 == UNKNOWN else placed.whole_sha256.hex()
            report["offset"], report["log_sha256"] = placed.start, whole
            report["log"], report["log_offset"] = part.stream.hex(), part.offset
        delay_s = max(file.terms.lifetime_s - (report["remaining_s"] or 0.0), 0.0)
        return report | {
            "path": str(placed.path),
            "delay_s": round(delay_s, 1),
            "time": events.timestamp(self.local),
            "gateways": reports.gateways(self.local, file),
        }

    def _settle(self, about: bytes, said: Receipt | Confirmation, spread: bool = True) -> None:
        notice = signatures.sign_notice(self.local.identity, said)
        self._settlement.settle(Headline(about, RECEIPT_RANK), notice, spread)


def totals(index: Index) -> dict[str, int]:
    """Return the counts of all files that were ever delivered, and their bytes.

    `on_time` has all that are not known to be late, as earlier releases counted.
    """
    counts = index.facts.get("deliveries", dict[str, int]) or {}
    return dict.fromkeys(("on_time", "surely_on_time", "late", "bytes"), 0) | counts


def timings(index: Index) -> dict[Timing, int]:
    counts = totals(index)
    unknown = counts["on_time"] - counts["surely_on_time"]
    return {"on_time": counts["surely_on_time"], "late": counts["late"], "unknown": unknown}
