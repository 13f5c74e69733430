"""The whole fleet's statistics, which the gateway gathers and hands back (paper, section V-B)."""

from collections.abc import Iterable, Mapping
from typing import Annotated, NamedTuple

from agent.base.schema import Limit, NodeName
from agent.model.hop import Hop
from agent.model.summary import MAX_NEIGHBOURS, Summary, Uplink

MAX_NODES = 1024


class NodeReport(NamedTuple):
    """One node's hops to its neighbours and to the gateway. Its version is its uplink's."""

    uplink: Uplink
    hops: Annotated[dict[NodeName, Hop], Limit(0, MAX_NEIGHBOURS)]

    @classmethod
    def of(cls, summary: Summary) -> "NodeReport":
        return cls(summary.uplink, {name: hop for name, hop, _ in summary.neighbours})


class FleetGraph:
    """The last report heard of each node, for at most MAX_NODES nodes.

    It has no lock. In the daemon, only the engine's thread may touch it.
    """

    def __init__(self, reports: Mapping[str, NodeReport] | None = None) -> None:
        self.reports = dict(reports or {})
        # Names whose report is not yet stored; whoever stores them clears it.
        self.changed: set[str] = set()

    def update(self, reports: Iterable[tuple[str, NodeReport]]) -> None:
        """Reports come from their owner or from the gateway, so the last one heard stands."""
        for name, report in reports:
            if name in self.reports or len(self.reports) < MAX_NODES:
                self.reports[name] = report
                self.changed.add(name)

    def newer(self, versions: Mapping[str, int]) -> list[tuple[str, NodeReport]]:
        """The reports with a higher version than the given ones.

        Gateways use this among themselves, since each hears a node at different times.
        """
        return [(n, r) for n, r in self.reports.items() if r.uplink.version > versions.get(n, -1)]

    def versions(self) -> dict[str, int]:
        return {name: report.uplink.version for name, report in self.reports.items()}

    def unlike(self, versions: Mapping[str, int]) -> list[tuple[str, NodeReport]]:
        """The reports that a node with these versions lacks."""
        return [(n, r) for n, r in self.reports.items() if r.uplink.version != versions.get(n)]
