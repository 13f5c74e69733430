"""The whole fleet's statistics, which the gateway gathers and hands back (paper, section V-B)."""

from collections.abc import Iterable, Mapping
from typing import Annotated, NamedTuple

from agent.base.schema import Limit, NodeName
from agent.model.hop import Hop
from agent.model.summary import MAX_NEIGHBOURS, Summary, Uplink

MAX_NODES = 1024


class NodeReport(NamedTuple):
    """One node's own hops. Its version is that of the uplink."""

    uplink: Uplink
    hops: Annotated[dict[NodeName, Hop], Limit(0, MAX_NEIGHBOURS)]

    @classmethod
    def of(cls, summary: Summary) -> "NodeReport":
        return cls(summary.uplink, {name: hop for name, hop, _ in summary.neighbours})


class Graph:
    def __init__(self, reports: Mapping[str, NodeReport] | None = None) -> None:
        self.reports = dict(reports or {})
        self.changed: set[str] = set()  # for whoever stores `reports`; they clear it

    def update(self, reports: Iterable[tuple[str, NodeReport]]) -> None:
        """Reports come from their owner or from the gateway, so the last one heard stands."""
        for name, report in reports:
            if name in self.reports or len(self.reports) < MAX_NODES:
                self.reports[name] = report
                self.changed.add(name)

    def newer(self, versions: Mapping[str, int]) -> list[tuple[str, NodeReport]]:
        """Among gateways, which each hear a node at other times, the higher version stands."""
        return [(n, r) for n, r in self.reports.items() if r.uplink.version > versions.get(n, -1)]

    def versions(self) -> dict[str, int]:
        return {name: report.uplink.version for name, report in self.reports.items()}

    def unlike(self, versions: Mapping[str, int]) -> list[tuple[str, NodeReport]]:
        """The reports that a node with these versions lacks."""
        return [(n, r) for n, r in self.reports.items() if r.uplink.version != versions.get(n)]
