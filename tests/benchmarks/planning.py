"""How long an estimate and a decision take, for sizes from β to a million times β.

Each figure is the median of several runs on fresh random statistics, so nothing is reused. Beside
each is a yardstick from the same run: the same question answered the plain way.
"""

import platform
import random
import statistics
import sys
import time

from agent.model import exact, paper
from agent.model.hop import Hop
from agent.model.neighbourhood import Neighbourhood
from agent.model.summary import Summary, Uplink
from agent.model.table import ProbabilityTable
from agent.protocol import framing
from agent.protocol.messages import Status
from agent.routing.base import ItemView, Load, NodeView
from agent.routing.distributed import Distributed

ESTIMATE_TARGET_MS, DECISION_TARGET_MS = 1.0, 50.0
NEIGHBOURS, ITEMS = 30, 20
RATIOS = (1, 10, 60, 100, 1e3, 1e4, 1e5, 1e6)
BETA_BYTES, BYTES_PER_S, GAP_S = 1e5, 1e4, 3600.0


def timed_ms(action, *arguments):
    start = time.perf_counter()
    action(*arguments)
    return (time.perf_counter() - start) * 1000


def random_hop(chance, gap_s=GAP_S):
    spread = chance.uniform(0.7, 1.4)
    return Hop(
        spread / gap_s, chance.uniform(1.2, 6), BETA_BYTES * chance.uniform(1, 1.3), BYTES_PER_S
    )


def estimate_ms(model, ratio, chance):
    paths = [(random_hop(chance), random_hop(chance)) for _ in range(200)]
    deadline_s = 1.5 * ratio * GAP_S
    return statistics.median(
        timed_ms(model.delivery_probability, path, ratio * BETA_BYTES, deadline_s) for path in paths
    )


def learned(chance, names, gap_s):
    """A node that has met the gateway and each of these neighbours 64 times."""
    neighbourhood, end_s = Neighbourhood(BYTES_PER_S), 0.0
    for name in ("gateway", *names):
        now = 0.0
        for _ in range(64):
            neighbourhood.begin(name, name == "gateway", now := now + chance.expovariate(1 / gap_s))
            neighbourhood.end(name, now := now + BETA_BYTES / BYTES_PER_S * chance.paretovariate(3))
        neighbourhood.learn(name, Summary(Uplink(1, random_hop(chance, gap_s))), now)
        end_s = max(end_s, now)
    return neighbourhood, end_s


class Counting:
    def __init__(self, table):
        self.table, self.estimates = table, 0

    def __call__(self, paths, sizes, deadlines):
        self.estimates += len(sizes)
        return self.table.probabilities(paths, sizes, deadlines)


def decision(table, ratio, chance, both_hold):
    """Milliseconds, estimates made and share handed over, for one encounter.

    The peer is far better placed, so the adjustment runs for as many rounds as it can. Timed: the
    fit of every pair, both statistics messages, and the three phases for every item.
    """
    others = [f"node-{n}" for n in range(NEIGHBOURS - 1)]
    mine, now = learned(chance, ["peer", *others], GAP_S)
    theirs, their_now = learned(chance, ["me", *others], GAP_S / 20)
    heard = framing.encode(Status("distributed", False, theirs.summary(their_now)))
    size_bytes, deadline_s = int(ratio * BETA_BYTES), max(ratio / NEIGHBOURS, 1) * GAP_S
    item_views = [
        ItemView(bytes([n]), "elsewhere", deadline_s * chance.uniform(0.5, 2), Load(size_bytes))
        for n in range(ITEMS)
    ]
    if both_hold:
        item_views = [item._replace(theirs=item.mine) for item in item_views]
    counting, decisions = Counting(table), []

    def encounter():
        (status,) = framing.Decoder().feed(heard)
        mine.learn("peer", status.summary, now)
        summary = mine.summary(now)
        framing.encode(Status("distributed", False, summary))
        me = NodeView.of("me", "distributed", summary, False)
        peer = NodeView.of("peer", status.policy, status.summary, False)
        decisions.extend(Distributed(counting).decide(me, peer, item_views))

    elapsed_ms = timed_ms(encounter)
    return elapsed_ms, counting.estimates, sum(d.size_bytes for d in decisions) / ITEMS / size_bytes


def main():
    chance = random.Random(1)
    print(f"Python {platform.python_version()} on {platform.machine()}")
    print(f"The table is built once, when the daemon starts: {timed_ms(ProbabilityTable):.0f} ms\n")
    table = ProbabilityTable()
    print("          two-hop estimate (ms)   decision (ms)            in the slower decision")
    print("size/β     exact   paper          one holds  both hold     estimates  handed  speed-up")
    worst_estimate_ms = worst_decision_ms = 0.0
    for ratio in RATIOS:
        exact_ms, paper_ms = (estimate_ms(model, ratio, chance) for model in (exact, paper))
        one, both = (
            sorted(decision(table, ratio, chance, both_hold) for _ in range(7))[3]
            for both_hold in (False, True)
        )
        slower_ms, estimates, handed = max(one, both)
        print(
            f"{ratio:<9g}{exact_ms:7.2f}{paper_ms:8.2f}{one[0]:19.1f}{both[0]:11.1f}"
            f"{estimates:14}{handed:8.0%}{estimates * exact_ms / slower_ms:9.0f}×"
        )
        worst_estimate_ms = max(worst_estimate_ms, exact_ms, paper_ms)
        worst_decision_ms = max(worst_decision_ms, slower_ms)
    print("\nSpeed-up: against making each of the decision's estimates with `exact`.")
    ratios = worst_estimate_ms / ESTIMATE_TARGET_MS, worst_decision_ms / DECISION_TARGET_MS
    print(f"Slowest estimate: {worst_estimate_ms:.2f} ms, {ratios[0]:.2f} of its 1 ms target")
    print(f"Slowest decision: {worst_decision_ms:.1f} ms, {ratios[1]:.2f} of its 50 ms target")
    return max(ratios) <= 1


if __name__ == "__main__":
    sys.exit(0 if main() else 1)
