"""What a large fleet's reports cost a contact, and how soon files reach devices."""

import dataclasses
import random
import statistics
import sys
import time

from agent.engine.gossip.bulletins import StoredBulletin
from agent.protocol import framing, messages
from agent.protocol.bulletins import HEALTH, Bulletin, Subject
from agent.routing.adaptive import Adaptive
from agent.routing.individual import Individual
from agent.security import signatures
from agent.simulation.replay import replay
from tests import reference
from tests.benchmarks.scoring import Bench
from tests.world import HOUR, World, content

ABOUT_REPORTS = messages.Digests, messages.Serials, messages.AskPostings, messages.Postings
LINK_BYTES_PER_S = 1e6 / 8
REPORT_BYTES = 700  # sealed, with a problem in it


def fill(world, station, count):
    for number in range(count):
        identity = world.keys.admit(f"camera-{number}", world.gateway.identity.authority)
        bulletin = Bulletin(Subject(HEALTH, identity.name), 1, content(REPORT_BYTES))
        entry = StoredBulletin(bulletin.subject, 1, signatures.sign(identity, bulletin), 0.0)
        station.node.board.keep(entry)
    station.do(station.node.board.save)


def first_piece_s(world, source, relay):
    """The engines' time, and that of the bytes before it on a slow link."""
    start = time.perf_counter()
    with world.connect(source, relay) as wire:
        while not relay.carried_bytes:
            wire.carry(relay), wire.carry(source, 1000)
            for station in (source, relay):
                if station.impatient:
                    station.do(lambda: None)
        return time.perf_counter() - start + wire.moved_bytes / LINK_BYTES_PER_S


def reports(bench):
    policies, least_s = {"adaptive": Adaptive(), "individual": Individual()}, None
    for count in (0, 1000, 4000):  # a node carries no more than that, twice over
        (root := bench.path()).mkdir()
        with World(root, policies, "adaptive") as world:
            relays = [world.relay(f"relay-{n}") for n in range(5)]
            fill(world, source := world.device("source"), count)
            source.send(content(20_000), deadline_s=24 * HOUR)
            took_s = statistics.median(first_piece_s(world, source, each) for each in relays)
            least_s = took_s if least_s is None else least_s
            for _ in range(2):
                world.meet(source, relays[0])
            assert len(relays[0].node.board.entries) > count
            said = []
            with world.connect(source, relays[0]) as wire:
                wire.tamper = lambda message, said=said: said.append(message) or message
                world.settle()
            size_bytes = sum(len(framing.encode(m)) for m in said if isinstance(m, ABOUT_REPORTS))
        if count:
            scale = count / 1000
            bench.at_most(
                f"{count} reports delay the first piece by, s", took_s - least_s, 0.1 * scale
            )
            bench.at_most("  up to date, bytes about them", size_bytes, 10_000 * scale)


def earliest_s(contacts, start, end, from_s):
    """When word from one node can first be at another."""
    reached = {start: from_s}
    for _ in range(3):  # contacts that overlap can be used in any order
        for each in contacts:
            for a, b in ((each.a, each.b), (each.b, each.a)):
                if reached.get(a, 1e18) <= each.end_s:
                    reached[b] = min(reached.get(b, 1e18), max(reached[a], each.start_s))
    return reached.get(end)


def round_trip_s(case):
    """The median, over the items, of the quickest way from the gateway to the source and back."""
    trips_s, contacts = [], case.trace.contacts
    for demand in case.demands:
        there_s = earliest_s(contacts, case.gateway, demand.source, demand.time_s)
        if there_s and (back_s := earliest_s(contacts, demand.source, case.gateway, there_s)):
            trips_s.append(back_s - demand.time_s)
    return statistics.median(trips_s)


def downward(bench):
    """As many files go down as come up, of the same sizes, beside those."""
    if not reference.SHARED.exists():
        sys.exit(f"Cannot run: {reference.ABSENT}")
    for name in ("rangers", "chain"):
        case, chance = reference.fleet(name), random.Random(1)
        trip_s, up = round_trip_s(case), case.demands
        down = [d._replace(source=chance.choice(up).source, deadline_s=2 * trip_s) for d in up]
        places = range(len(up), 2 * len(up))
        fates = replay(dataclasses.replace(case, demands=up + down, down=places), Adaptive())
        fates, others = fates[len(up) :], fates[: len(up)]
        ratio = statistics.mean(
            f.relay_bytes / d.size_bytes for f, d in zip(fates, down, strict=True)
        )
        print(
            f"{name}: a round trip takes {trip_s / HOUR:.0f} h; relay bytes are {ratio:.1f} times "
            f"the size; {sum(f.delivered for f in others)} of {len(up)} come up on time"
        )
        share = statistics.mean(fate.delivered for fate in fates)
        bench.at_least("  share of those sent down that arrive within two", share, 0.95)


if __name__ == "__main__":
    Bench.run(reports, downward)
