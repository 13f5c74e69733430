"""Where carriers are served: a stick gets a whole exchange, and a phone one pack at a time."""

import logging
from collections.abc import Callable

from agent.base import schema
from agent.base.errors import PackmuleError
from agent.base.problems import Problem
from agent.base.units import format_size
from agent.carrier.exchange import StickExchange, leave_one
from agent.carrier.medium import Medium
from agent.carrier.pack import Stream
from agent.carrier.summary import VisitSummary
from agent.carrier.visit import Progress, Visit
from agent.engine.contact.taker import Intake
from agent.engine.duty import Steps
from agent.engine.node import Node
from agent.protocol.pieces import PieceSet

_IN_A_ROW_S = 3600.0  # a carrier's packs are taken in a row if less than this lies between them

log = logging.getLogger(__name__)


class CarrierDesk:
    """Serves each carrier on the caller's thread, which is never the engine's.

    It remembers, in memory, the pieces in the single packs that were last taken in a row.
    """

    def __init__(
        self, node: Node, intake: Intake | None, prepare: Callable[[Steps], object]
    ) -> None:
        """`prepare` makes this node's own files ready, just before pieces are left on a carrier."""
        self._node, self._intake, self._prepare = node, intake, prepare
        # That row's carrier, the time of its last pack, and its pieces by item.
        self._row: tuple[str, float, dict[bytes, PieceSet]] | None = None

    def exchange(
        self, steps: Steps, medium: Medium, progress: Progress = lambda *_: None
    ) -> VisitSummary:
        """Take what is on the medium, clear what is spent, and leave what is due."""
        node = self._node
        try:
            look = medium.look(node.identity.fleet_id)
            name = schema.convert(schema.NodeName, look["name"])
            row = None if look["shared"] else self._in_a_row(name, anew=bool(look["loose"]))
            visit = Visit(
                node, self._intake, steps, name, self._prepare, progress, look["shared"], row
            )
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
        problem = Problem("stick", cause, "try another stick") if cause else None
        steps.attempt(self._node.problems.note, "stick", problem)

    def take_in(self, steps: Steps, carrier: str, stream: Stream) -> VisitSummary:
        """Read a pack to its end, and wait for the receipts that it earns.

        If the stream ends early or raises OSError, what came is kept.
        """
        self._in_a_row(carrier, anew=True)
        visit = Visit(self._node, self._intake, steps, carrier, self._prepare)
        visit.read(stream, taking=True)
        visit.remember_owed()
        visit.await_receipts()
        return visit.conclude()

    def make_pack(self, steps: Steps, carrier: str, fd: int, most_bytes: int) -> VisitSummary:
        """Write one pack into an open file, with the receipts for what this carrier handed in.

        Raises OSError.
        """
        row = self._in_a_row(carrier, anew=False)
        visit = Visit(self._node, self._intake, steps, carrier, self._prepare, just_taken=row)
        return visit.conclude(*leave_one(visit, fd, most_bytes))

    def _in_a_row(self, carrier: str, anew: bool) -> dict[bytes, PieceSet]:
        """Return the pieces that the carrier has just taken. Handing in a pack begins a new row."""
        now_s = self._node.clock.running_s()
        name, at_s, pieces = self._row or ("", now_s, {})
        if anew or name != carrier or now_s - at_s > _IN_A_ROW_S:
            pieces = {}
        self._row = carrier, now_s, pieces
        return pieces
