"""Every number from outside has bounds, and no number within or beyond them harms a node."""

import io
import itertools
import json
import random
import typing
import zlib
from collections import Counter

import msgpack
import pytest

from agent.base import schema
from agent.carrier import pack
from agent.engine.status import report as node_status
from agent.protocol import bulletins, documents, framing, messages
from agent.security import signatures
from agent.storage.crate_format import CrateEntry
from tests.carrier.rounds import hand_in, take
from tests.world import HOUR, content

SIGNED = documents.Manifest, documents.Receipt, documents.Cancellation, documents.Confirmation
SIGNED += documents.Arrivals, bulletins.Bulletin, bulletins.Health, bulletins.Change, CrateEntry
FLOATS = 0.0, 5e-324, -1e12, 1e12, 1e21, 1.7e308, -1.7e308, float("inf"), float("nan")
INTEGERS = 0, -1, 2**31 - 1, 2**62, 2**64 - 1, -(2**63)


@pytest.fixture
def usual_policy():
    return "adaptive"


def unbounded(kind, place):
    """Yield the places of the numbers in this type that have no `Limit`."""
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if kind in (int, float):
        yield place
    elif origin is typing.Annotated:
        yield from () if arguments[0] in (int, float) else unbounded(arguments[0], place)
    elif origin:
        for argument in arguments if origin is not typing.ClassVar else ():
            yield from unbounded(argument, place)
    elif isinstance(kind, type) and not hasattr(kind, "from_plain"):
        for name, hint in typing.get_type_hints(kind, include_extras=True).items():
            yield from unbounded(hint, f"{kind.__name__}.{name}")


def test_every_number_has_a_limit_but_the_time_left_which_is_cut_down():
    kinds = messages.Message, pack.Record, *SIGNED
    found = {place for kind in kinds for place in unbounded(kind, "")}
    assert found == {"Offer.remaining_s", "Offer.left_s", "Run.left_s"}


def absurd(value, chance, odds):
    """Return decoded msgpack in which some numbers are extreme ones."""
    if isinstance(value, dict):
        return {key: absurd(each, chance, odds) for key, each in value.items()}
    if isinstance(value, tuple):
        return tuple(absurd(each, chance, odds) for each in value)
    if type(value) in (int, float) and chance.random() < odds:
        return chance.choice(FLOATS if isinstance(value, float) else INTEGERS)
    return value


def absurd_pack(data, source, chance):
    """The source signs some of the manifests anew, as a device with a faulty program would."""
    altered = b""
    for record, _, _, payload in pack.Reader(io.BytesIO(data), Counter()).records():
        name, fields = schema.decode(pack.encode(record)[pack._HEADER_BYTES :])
        fields = absurd(fields, chance, 0.3)
        if isinstance(record, pack.Run) and chance.random() < 0.3:
            body = msgpack.packb(absurd(schema.decode(record.manifest.body), chance, 0.15))
            signature = source.identity.key.sign(signatures._context("manifest") + body)
            fields["manifest"] = body, signature, record.manifest.certificate
        body = msgpack.packb((name, fields))
        lengths = pack._FIELDS.pack(len(body), len(payload), zlib.crc32(body))
        altered += pack.MAGIC + lengths + zlib.crc32(lengths).to_bytes(4, "big") + body + payload
    return altered


def meet_with_absurd_numbers(world, speaker, hearer, chance):
    with world.connect(speaker, hearer) as wire:
        for _ in itertools.takewhile(lambda _: not wire.broken, range(6)):
            said, wire.queued[speaker] = wire.queued[speaker], b""
            for message in framing.Decoder().feed(said):
                odds = 0.2 if isinstance(message, messages.Offer) else 0.01
                body = msgpack.packb(
                    absurd(schema.decode(framing.encode(message)[4:]), chance, odds)
                )
                wire.queued[speaker] += len(body).to_bytes(4, "big") + body
            wire.carry(speaker), wire.carry(hearer)


@pytest.mark.parametrize("seed", range(2))
def test_absurd_numbers_leave_every_node_sound(world, seed):
    chance = random.Random(seed)
    camera, relay, other = world.device("camera"), world.relay("relay"), world.relay("other")
    for turn in range(8):
        for number in range(3):
            camera.send(content(5000, turn), f"{turn}-{number}")
        hearer = chance.choice([relay, relay, world.gateway])
        if turn % 2:
            meet_with_absurd_numbers(world, camera, hearer, chance)
        else:
            hand_in(hearer, absurd_pack(take(camera), camera, chance))
        world.meet(relay, other)
        take(relay), world.wait(HOUR)
    world.meet(other, world.gateway)
    for station in world.stations:
        station.crash()
        world.wait(1)
        status = station.do(node_status, station.node, None)
        json.dumps(status, allow_nan=False)
        assert not station.node.index.rebuilt
        assert all(abs(item["remaining_s"] or 0) < 1e9 for item in status["items"])
        assert all(abs(item.deadline) < 1e9 for item in station.node.store.items.values())
    json.dumps(world.gateway.fleet.devices(), allow_nan=False)
    camera.send(b"a fox", "afterwards")
    world.meet(camera, relay), world.meet(relay, world.gateway)
    assert world.delivered()["camera/afterwards"] == b"a fox"
