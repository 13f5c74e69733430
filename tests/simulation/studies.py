import random
from collections import Counter

from agent.simulation.study import Rules, Study
from agent.traces.trace import TraceContact, repaired
from agent.traces.workload import Demand


def study(contacts, demands, **rules):
    """Contacts as (a, b, start, end[, bytes]) at 100 bytes a second. The gateway is G."""
    rows = [TraceContact(start, end, a, b, *volume) for a, b, start, end, *volume in contacts]
    trace = repaired(rows, Counter())
    return Study(trace, "G", [Demand(*each) for each in demands], Rules(100, **rules))


def random_contacts(seed, from_s=0, to_s=20_000, count=250):
    """Often several at once, and some that move a volume in an instant."""
    chance, contacts = random.Random(seed), []
    for _ in range(count):
        start = chance.randrange(from_s, to_s, 10)
        row = (*chance.sample("Gabcdef", 2), start, start + 10 * int(3 * chance.paretovariate(1.2)))
        contacts.append((*row, chance.randrange(8000)) if chance.random() < 0.2 else row)
    return contacts


def random_demands(seed, count=12):
    chance = random.Random(seed)
    return [
        (chance.choice("abcdef"), chance.randrange(8000, 16_000), chance.randrange(1, 40_000), 3000)
        for _ in range(count)
    ]
