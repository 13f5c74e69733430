"""Sticks at the stations of tests/world.py."""

import contextlib
import io

from agent.carrier.medium import Stick
from agent.carrier.visit import Visit


def visit_of(station, name):
    return Visit(
        station.node, station.collector, station.steps, name, station.parts.small_files.work
    )


def carry(station, path, size_bytes=None, medium=Stick):
    with contextlib.closing(medium(path, None, size_bytes)) as stick:
        return station.parts.desk.exchange(station.steps, stick)


def hand_in(station, pack):
    return station.parts.desk.take_in(station.steps, "pass-ann", io.BytesIO(pack))


def packs(path):
    return sorted(path.glob("packmule-*/*.mule"))


def used_bytes(path):
    return sum(pack.stat().st_size for pack in packs(path))
