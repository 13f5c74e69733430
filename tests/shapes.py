"""Made-up fleets of any size, in the shapes of real deployments. The gateway is `gw`."""

import itertools
import random
from collections import Counter

from agent.simulation.study import Rules, Study
from agent.traces.trace import TraceContact, repaired
from agent.traces.workload import Demand

HOUR, DAY = 3600, 86400


def meetings(chance, a, b, end_s, gap_s, lasting_s, from_s=0):
    """Random gaps of this mean, and contacts within half of this length."""
    while (from_s := from_s + chance.expovariate(1 / gap_s)) < end_s:
        start_s, from_s = from_s, from_s + lasting_s * chance.uniform(0.5, 1.5)
        yield TraceContact(start_s, from_s, a, b)


def _study(chance, contacts, sources, end_s, deadline_s, count):
    demands = [
        Demand(
            chance.choice(sources),
            chance.uniform(end_s / 2, end_s - deadline_s),
            chance.randrange(2_000_000, 8_000_000),
            deadline_s,
        )
        for _ in range(count)
    ]
    return Study(repaired(contacts, Counter()), "gw", demands, Rules(10e6 / 8))


def chain(hops, seed=1, count=100, gap_s=6 * HOUR):
    """Each node meets the next now and then, and as often two neighbours that lead nowhere."""
    chance, names = random.Random(seed), [f"n{n}" for n in range(hops)]
    deadline_s = 3 * hops * gap_s
    pairs = [*itertools.pairwise([*names, "gw"]), *((n, n + end) for n in names for end in "ab")]
    contacts = [c for pair in pairs for c in meetings(chance, *pair, 6 * deadline_s, gap_s, 300)]
    return _study(chance, contacts, names, 6 * deadline_s, deadline_s, count)


def mesh(side, seed=1, count=100, gap_s=2 * HOUR, lasting_s=DAY, deadline_s=DAY, days=10):
    """A grid with the gateway at a corner. By default its links are mostly up."""
    chance = random.Random(seed)
    names = {(x, y): f"m{x}-{y}" for x in range(side) for y in range(side)} | {(0, 0): "gw"}
    contacts = [
        contact
        for (x, y), name in names.items()
        for other in filter(None, map(names.get, ((x + 1, y), (x, y + 1))))
        for contact in meetings(chance, name, other, days * DAY, gap_s, lasting_s)
    ]
    return _study(chance, contacts, [*names.values()][1:], days * DAY, deadline_s, count)


def cluster(buoys, seed=1, count=100, days=20):
    """All are in range of each other, and each day a boat passes one of them."""
    chance, names = random.Random(seed), [f"buoy{n}" for n in range(buoys)]
    pairs = itertools.combinations(names, 2)
    contacts = [c for pair in pairs for c in meetings(chance, *pair, days * DAY, 1200, 2 * DAY)]
    for at_s in range(0, days * DAY, DAY):
        at_s += chance.uniform(0, 3 * HOUR)
        contacts.append(TraceContact(at_s, at_s + 90, "boat", chance.choice(names)))
        contacts.append(TraceContact(at_s + 3 * HOUR, at_s + 3 * HOUR + 90, "boat", "gw"))
    return _study(chance, contacts, names, days * DAY, 4 * DAY, count)


def rounds(cameras, seed=1, count=100, weeks=12):
    """Each week one of three rangers walks past each camera, and then comes to the gateway."""
    chance, names, contacts = random.Random(seed), [f"cam{n}" for n in range(cameras)], []
    for week, ranger in itertools.product(range(weeks), range(3)):
        at_s = (7 * week + 2 * ranger) * DAY + chance.uniform(0, 6 * HOUR)
        for name in (*names[ranger::3], "gw"):
            at_s += chance.uniform(1200, 3600)
            contacts.append(
                TraceContact(at_s, at_s + chance.uniform(200, 600), f"ranger{ranger}", name)
            )
    return _study(chance, contacts, names, 7 * weeks * DAY, 10 * DAY, count)
