"""Sticks at the stations of tests/world.py."""

import contextlib

from agent.carrier.exchange import Exchange
from agent.carrier.medium import Stick
from agent.carrier.visit import Visit


def visit_of(station, name):
    def call(action, *args):
        result = station.do(action, *args)
        if not station.identity.is_edge and not station.collector.is_idle:
            station.deliver()
        elif station.world.wires:
            station.world.settle()
        return result

    return Visit(station.node, call, name)


def carry(station, path, size_bytes=None, medium=Stick):
    with contextlib.closing(medium(path, None, size_bytes)) as stick:
        look = stick.look(station.identity.fleet_id)
        return Exchange(visit_of(station, look["name"]), stick, look).run()


def packs(path):
    return sorted(path.glob("packmule-*/*.mule"))


def used_bytes(path):
    return sum(pack.stat().st_size for pack in packs(path))
