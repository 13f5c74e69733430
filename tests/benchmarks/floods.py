"""Memory and disk of a relay that one member floods: at each limit, and at ten times it.

Each part runs in a process of its own. The member keeps nothing, so any growth is the relay's.
"""

import ctypes
import gc
import logging
import multiprocessing
import os
import types

from agent.engine import limits
from agent.protocol.flow import MAX_OPEN_OFFERS
from agent.protocol.messages import Done, Holding, Inventory
from agent.routing.base import Load
from agent.routing.registry import POLICIES
from tests.benchmarks.scoring import Bench
from tests.engine.test_floods import HUGE, PLAN, TINY, Member
from tests.rig import peak_mebibytes
from tests.world import World

NOISE_MIB = 2  # of the allocator, and of the index's log


def measure(bench, what, count, flood):
    """`flood` is called with the world, the member and how many more to send."""

    def child(results):
        logging.disable(logging.CRITICAL)
        policies = {name: make() for name, make in POLICIES.items()}
        with World(bench.root, policies, "adaptive") as world:
            member = Member(world, relay := world.relay("relay"))
            for more in (0, count, 9 * count):
                flood(world, member, more)
                gc.collect(), ctypes.CDLL(None).malloc_trim(0)
                memory = peak_mebibytes(types.SimpleNamespace(pid=os.getpid()), "VmRSS")
                disk = sum(path.stat().st_blocks for path in relay.folder.path.rglob("*")) / 2048
                results.send((memory, disk))

    context = multiprocessing.get_context("fork")
    ours, theirs = context.Pipe()
    (process := context.Process(target=child, args=(theirs,))).start()
    theirs.close()
    readings = [ours.recv() for _ in range(3)]
    process.join()
    for kind, (idle, once, tenfold) in zip(
        ("memory", "disk"), zip(*readings, strict=True), strict=True
    ):
        bench.show(f"{what}, {kind} added", {count: once - idle, 10 * count: tenfold - idle}, "MiB")
        ratio = (tenfold - idle) / (once - idle + NOISE_MIB)
        bench.at_most("  Ten times as many, of once and the noise", ratio, 1.1)


def offering(layout, **how):
    def flood(_, member, count):
        for _ in range(count):
            member.offer(layout, **how)

    return flood


def empty(bench):
    measure(bench, "Offers of 2^20 pieces with no data", 400, offering(HUGE))


def unclosed(bench):
    def flood(_, member, count):
        for _ in range(count):
            if len(opened) == MAX_OPEN_OFFERS:
                member.say(Done(opened.pop(0)))
            member.offer(HUGE, close=False)
            opened.append(member.last)

    opened = []
    measure(bench, "The same, left open", MAX_OPEN_OFFERS, flood)


def bitmaps(bench):
    measure(bench, "The same, with one piece each", 3, offering(HUGE, piece=True))


def manifests(bench):
    flood = offering(TINY, piece=True, padding_bytes=16_000)
    measure(bench, "Manifests of 16 kB", limits.MAX_BULK_BYTES_OF_PEER // 13_000, flood)


def items(bench):
    measure(bench, "Items of one byte", limits.MAX_ITEMS_OF_PEER, offering(TINY, piece=True))


def plans(bench):
    def flood(_, member, count):
        for _ in range(count):
            member.offer(TINY, piece=True, plan=PLAN)
            member.say(Inventory((Holding(member.last, 1, Load(1, PLAN)),)))

    measure(bench, "Plans of 4,096 names", 8, flood)


def cancellations(bench):
    def flood(_, member, count):
        member.cancel(count, padding_bytes=200), member.cancel(count, padding_bytes=16_000)

    measure(bench, "Cancellations, small and of 16 kB", limits.MAX_CANCELLATIONS_OF_PEER, flood)


if __name__ == "__main__":
    Bench.run(empty, unclosed, bitmaps, manifests, items, plans, cancellations)
