"""Sticks at the stations of tests/world.py."""

import contextlib
import io
import tempfile

from agent.carrier.medium import Stick
from agent.carrier.visit import OwnFiles, Visit


def visit_of(station, name):
    own_files = OwnFiles(station.parts.take_in_all, lambda steps: None, list)
    return Visit(station.node, station.collector, station.steps, name, own_files)


def carry(station, path, size_bytes=None, medium=Stick):
    with contextlib.closing(medium(path, None, size_bytes)) as stick:
        return station.parts.desk.exchange(station.steps, stick)


def hand_in(station, pack, carrier="pass-ann", answered=None):
    return station.parts.desk.take_in(station.steps, carrier, io.BytesIO(pack), answered)


def take(station, most_bytes=1_000_000, carrier="pass-ann", **options):
    with tempfile.TemporaryFile(dir=station.world.root) as file:
        station.parts.desk.make_pack(station.steps, carrier, file.fileno(), most_bytes, **options)
        file.seek(0)
        return file.read()


def by_stick(world, camera, stick):
    for station in (camera, world.gateway, camera):
        carry(station, stick)


def by_phone(world, camera, _):
    hand_in(world.gateway, take(camera))
    hand_in(camera, take(world.gateway))


def by_relays(world, camera, _):
    """Of two relays, only the second meets the gateway. Both are made at the first round."""
    near, far = (
        next((s for s in world.stations if s.name == name), None) or world.relay(name)
        for name in ("near", "far")
    )
    for pair in (camera, far), (far, near), (near, world.gateway), (near, far), (far, camera):
        world.meet(*pair)


def new_stick(beside):
    (path := beside.with_name(f"stick-{len(list(beside.parent.glob('stick*')))}")).mkdir()
    return path


def packs(path):
    return sorted(path.glob("packmule-*/*.mule"))


def used_bytes(path):
    return sum(pack.stat().st_size for pack in packs(path))
