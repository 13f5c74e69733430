"""Where carriers are served: a stick gets a whole exchange, and a phone one pack at a time."""

import contextlib
import logging
from collections.abc import Iterator
from typing import Any, NamedTuple

from agent.base import schema
from agent.base.errors import PackmuleError
from agent.base.problems import Problem
from agent.base.units import format_size
from agent.carrier.exchange import StickExchange, leave_one
from agent.carrier.exporting import due_pieces
from agent.carrier.medium import Medium
from agent.carrier.pack import Stream
from agent.carrier.summary import VisitSummary
from agent.carrier.visit import OwnFiles, Progress, Visit, as_member
from agent.carrier.wishes import USUAL, Answered, PackWishes
from agent.engine.contact.taker import Intake
from agent.engine.duty import Steps
from agent.engine.node import Node
from agent.protocol.bulletins import SETTINGS
from agent.protocol.pieces import PieceSet

_IN_A_ROW_S = 3600.0  # a carrier's packs are taken in a row if less than this lies between them
_CARRIERS = 16

log = logging.getLogger(__name__)


class FilesLeft(NamedTuple):
    files: int  # those that another pack would take, in whole or in part
    size_bytes: int
    not_ready: int  # those that cannot leave now, such as one that is still being written
    orders: int  # as `CarrierDesk.orders` gives them


class CarrierDesk:
    """Serves each carrier on the caller's thread, which is never the engine's.

    It remembers, in memory, the pieces in the single packs that were last taken in a row.
    """

    def __init__(self, node: Node, intake: Intake | None, own_files: OwnFiles) -> None:
        self._node, self._intake, self._own_files = node, intake, own_files
        # That row's carrier, the time of its last pack, and its pieces by item.
        self._row: tuple[str, float, dict[bytes, PieceSet]] | None = None
        self.serving: list[str] = []  # the carriers that are being served now
        self.served_at_s: dict[str, float] = {}  # when each of the latest carriers was last served

    def exchange(
        self,
        steps: Steps,
        medium: Medium,
        progress: Progress = lambda *_: None,
        wishes: PackWishes = USUAL,
    ) -> VisitSummary:
        """Take what is on the medium, clear what is spent, and leave what is due."""
        node = self._node
        try:
            look = medium.look(node.identity.fleet_id)
            name = schema.convert(schema.NodeName, look["name"])
            row = None if look["shared"] else self._in_a_row(name, anew=bool(look["loose"]))
            options = {"progress": progress, "is_shared": look["shared"], "just_taken": row}
            with self._visit(steps, name, wishes=wishes, **options) as visit:
                report = StickExchange(visit, medium, look).run()
        except (ArithmeticError, LookupError, TypeError, ValueError) as error:
            log.exception("internal error")  # no stick may keep the daemon from running
            raise PackmuleError("the daemon met an internal error: see its log") from error
        took, left = format_size(report["taken_bytes"]), format_size(report["left_bytes"])
        log.info("%s: took %s, and left %s", name, took, left)
        failed = report["problem"] and not node.identity.is_collector
        self.note_trouble(steps, f"{name}: {report['problem']}" if failed else None)
        return report

    def note_trouble(self, steps: Steps, cause: str | None) -> None:
        """Record the latest stick's trouble as the node's problem, until a stick is served well."""
        cure = "try another stick, or format this one and `carry` it once at the gateway"
        problem = Problem("stick", cause, cure) if cause else None
        steps.attempt(self._node.problems.note, "stick", problem)

    def take_in(
        self, steps: Steps, carrier: str, stream: Stream, answered: Answered | None = None
    ) -> VisitSummary:
        """Read a pack to its end, and wait for the receipts that it earns.

        If the stream ends early or raises OSError, what came is kept. If a reply is to be made at
        once, what that must answer is added to `answered`.
        """
        self._in_a_row(carrier, anew=True)
        wishes = PackWishes(is_reply=answered is not None)
        with self._visit(steps, carrier, wishes=wishes, answered=answered) as visit:
            visit.read(stream, taking=True)
            visit.remember_owed()
            visit.await_receipts()
            return visit.conclude()

    def make_pack(
        self,
        steps: Steps,
        carrier: str,
        fd: int,
        most_bytes: int,
        wishes: PackWishes = USUAL,
        answered: Answered | None = None,
        taken: dict[bytes, PieceSet] | None = None,
    ) -> VisitSummary:
        """Write one pack into an open file, with the receipts for what this carrier handed in.

        A caller that knows which pieces the carrier has `taken` gives those, and the pack's are
        added to them. Raises OSError.
        """
        row = self._in_a_row(carrier, anew=False) if taken is None else taken
        with self._visit(steps, carrier, just_taken=row, wishes=wishes, answered=answered) as visit:
            return visit.conclude(*leave_one(visit, fd, most_bytes))

    def files_left(self, carrier: str, taken: dict[bytes, PieceSet]) -> FilesLeft:
        """Count what a carrier with these pieces leaves behind, on the engine's thread.

        This is the only evidence for "that is all".
        """
        local, member = self._node.local, as_member(self._node, carrier)
        files, size_bytes, not_ready = 0, 0, len(self._own_files.unsent_bytes())
        for item in local.items.values():
            may_go = local.may_go(item, member)
            if may_go and (due := due_pieces(item, local.name, taken)):
                files, size_bytes = files + item.files, size_bytes + item.layout.bytes_in(due)
            elif item.at_source and not item.ended and not (may_go and item.is_whole):
                not_ready += item.files
        return FilesLeft(files, size_bytes, not_ready, self.orders())

    def orders(self) -> int:
        """Return a number that changes with each setting or revocation that is for the devices."""
        node = self._node
        settings = ((s, e.serial) for s, e in node.board.entries.items() if s.topic == SETTINGS)
        return hash((frozenset(settings), node.trust.digest)) if node.identity.is_gateway else 0

    @contextlib.contextmanager
    def _visit(self, steps: Steps, carrier: str, **options: Any) -> Iterator[Visit]:
        self.serving.append(carrier)
        try:
            yield Visit(self._node, self._intake, steps, carrier, self._own_files, **options)
            others = [each for each in self.served_at_s.items() if each[0] != carrier]
            self.served_at_s = dict([*others[-_CARRIERS:], (carrier, self._node.clock.running_s())])
        finally:
            self.serving.remove(carrier)

    def _in_a_row(self, carrier: str, anew: bool) -> dict[bytes, PieceSet]:
        """Return the pieces that the carrier has just taken. Handing in a pack begins a new row."""
        now_s = self._node.clock.running_s()
        name, at_s, pieces = self._row or ("", now_s, {})
        if anew or name != carrier or now_s - at_s > _IN_A_ROW_S:
            pieces = {}
        self._row = carrier, now_s, pieces
        return pieces
