"""The three phases of the paper's distributed algorithm (section VI).

The phases work on many items at once, one row each, so that every step needs only one call to
the estimator.
"""

import copy
from collections.abc import Callable, Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from agent.model.exact import available_probability
from agent.model.hop import Hop, Path, capacity_bytes
from agent.model.summary import DIRECT, Route
from agent.model.table import stack
from agent.model.waiting import Floats
from agent.routing.base import Plan, Share

Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]
Estimator = Callable[[Floats, Floats, Floats], Floats]  # as ProbabilityTable.probabilities

# Bytes that have no path sit on a hopeless one, so any real path is an improvement.
_NOWHERE: Path = (Hop(1e-30, 10.0, 1.0),)
_MARGIN = 1.001  # a smaller improvement is within the estimator's error


def criterion_assignment(
    paths: Mapping[Route, Path], size_bytes: int, deadline_s: float
) -> dict[Route, int]:
    """Section VI-A: fill the most available paths, or share by capacity if all are too small."""
    capacities = {route: max(1, int(capacity_bytes(path))) for route, path in paths.items()}
    total = sum(capacities.values())
    if total < size_bytes:
        shares = {route: size_bytes * capacity // total for route, capacity in capacities.items()}
        shares[max(capacities, key=capacities.__getitem__)] += size_bytes - sum(shares.values())
        return shares

    def rank(route: Route) -> tuple[float, float]:
        mean_wait_s = sum(1 / hop.rate_per_s for hop in paths[route])
        return -available_probability(paths[route], deadline_s), mean_wait_s

    shares = {}
    for route in sorted(paths, key=rank):
        if size_bytes:
            shares[route] = min(capacities[route], size_bytes)
            size_bytes -= shares[route]
    return shares


class Assignment:
    """One node's assignment: bytes by item and path, and each share's probability.

    Each array has a row for each item and a column for each path. A last column holds the bytes
    that have no path.
    """

    def __init__(
        self,
        estimate: Estimator,
        paths: Mapping[Route, Path],
        deadlines_s: Sequence[float],
        plans: Sequence[Plan],
        barred: Sequence[set[str]],
    ) -> None:
        """`barred` names, for each item, the nodes that it may not be handed to."""
        self._estimate = estimate
        self._paths = paths
        self._stacked = stack([*paths.values(), _NOWHERE])
        self._deadlines_s = np.array(deadlines_s, dtype=float)
        self.columns = {route: column for column, route in enumerate(paths)}
        self.sizes: Ints = np.zeros((len(plans), len(paths) + 1), np.int64)
        self.chances: Floats = np.ones(self.sizes.shape)
        self.allowed: Flags = np.ones(self.sizes.shape, bool)
        self.allowed[:, -1] = False
        for row, (plan, names) in enumerate(zip(plans, barred, strict=True)):
            self.allowed[row, [self.columns[n,] for n in names if (n,) in self.columns]] = False
            for route, size_bytes in plan:
                if route in self.columns:
                    self.sizes[row, self.columns[route]] = size_bytes
        self.sizes *= self.allowed

    def update(self, held_bytes: Sequence[int]) -> None:
        """Section VI-C: make each row add up to the bytes that the node really holds.

        Bytes that have left, or that never came, are taken from the paths with the lowest
        probability first. Bytes that no path covers get the criterion assignment.
        """
        excess = self.sizes.sum(axis=1) - np.array(held_bytes, np.int64)
        for row in np.flatnonzero(excess < 0):
            self._assign(int(row), int(-excess[row]))
        self.refresh(self.sizes > 0)
        order = self.chances.argsort(axis=1, kind="stable")
        ranked = np.take_along_axis(self.sizes, order, axis=1)
        kept = (ranked.cumsum(axis=1) - excess.clip(min=0)[:, None]).clip(0, ranked)
        before = self.sizes.copy()
        np.put_along_axis(self.sizes, order, kept, axis=1)
        self.refresh(self.sizes != before)

    def refresh(self, where: Flags) -> None:
        rows, columns = np.nonzero(where & (self.sizes > 0))
        self.chances[self.sizes == 0] = 1
        self.chances[rows, columns] = self.chances_of(rows, columns, self.sizes[rows, columns])

    def chances_of(self, rows: Ints, columns: Ints, sizes_bytes: Ints) -> Floats:
        if not len(rows):
            return np.empty(0)
        paths = self._stacked[..., columns]
        return self._estimate(paths, sizes_bytes.astype(float), self._deadlines_s[rows])

    def log_chance(self) -> Floats:
        """For each item, the log of the probability that every share arrives."""
        total: Floats = np.log(self.chances).sum(axis=1)
        return total

    def plan(self, row: int) -> Plan:
        shares = zip(self.columns, self.sizes[row].tolist(), strict=False)
        return tuple(Share(route, size_bytes) for route, size_bytes in shares if size_bytes)

    def copy(self) -> "Assignment":
        twin = copy.copy(self)
        twin.sizes, twin.chances = self.sizes.copy(), self.chances.copy()
        return twin

    def _assign(self, row: int, size_bytes: int) -> None:
        usable = {r: path for r, path in self._paths.items() if self.allowed[row, self.columns[r]]}
        if not usable:
            self.sizes[row, -1] += size_bytes
            return
        shares = criterion_assignment(usable, size_bytes, float(self._deadlines_s[row]))
        self.sizes[row, [self.columns[route] for route in shares]] += list(shares.values())


def adjust(
    sender: Assignment, receiver: Assignment, names: tuple[str, str], items: Flags
) -> tuple[Ints, Floats]:
    """Section VI-B, real-time adjustment: move shares of the marked items to the receiver.

    `names` are the sender's and the receiver's. Changes both assignments, and returns for each
    item the bytes to transmit and the gain in log probability.
    """
    before = sender.log_chance() + receiver.log_chance()
    held = sender.sizes.sum(axis=1)
    _hand_over_planned(sender, receiver, names[1], items)
    targets = receiver.allowed.copy()
    if (back := receiver.columns.get((names[0],))) is not None:
        targets[:, back] = False

    rows = np.flatnonzero(items & targets.any(axis=1))
    while len(rows := rows[sender.sizes[rows].any(axis=1)]):
        worst = np.where(sender.sizes[rows] > 0, sender.chances[rows], 2).argmin(axis=1)
        share = sender.sizes[rows, worst]
        at, columns = np.nonzero(targets[rows])
        with_share = np.zeros((len(rows), targets.shape[1]))
        sizes_after = receiver.sizes[rows[at], columns] + share[at]
        with_share[at, columns] = receiver.chances_of(rows[at], columns, sizes_after)
        # Only two factors of the item's probability change: the old path's and the new one's.
        ratios = with_share / receiver.chances[rows]
        best, each = ratios.argmax(axis=1), np.arange(len(rows))
        better = ratios[each, best] > sender.chances[rows, worst] * _MARGIN
        rows, worst, best = rows[better], worst[better], best[better]
        receiver.sizes[rows, best] += share[better]
        receiver.chances[rows, best] = with_share[each[better], best]
        sender.sizes[rows, worst], sender.chances[rows, worst] = 0, 1
    return held - sender.sizes.sum(axis=1), sender.log_chance() + receiver.log_chance() - before


def _hand_over_planned(sender: Assignment, receiver: Assignment, name: str, items: Flags) -> None:
    """The share of the path through the receiver has made its first hop, and has one to go."""
    through, onward = sender.columns.get((name,)), receiver.columns.get(DIRECT)
    if through is None or onward is None:
        return
    changed = np.zeros(receiver.sizes.shape, bool)
    changed[:, onward] = items & (sender.sizes[:, through] > 0)
    receiver.sizes[items, onward] += sender.sizes[items, through]
    receiver.refresh(changed)
    sender.sizes[items, through], sender.chances[items, through] = 0, 1
