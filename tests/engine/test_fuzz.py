"""Whatever a member of the fleet says, a node drops it or goes on. It never fails inside."""

import dataclasses
import random

import msgpack
import pytest

from agent.base import schema
from agent.protocol import framing
from tests.world import content

ODD = [
    *(
        None,
        True,
        "",
        "x" * 300,
        "source",
        b"",
        bytes(16),
        b"\xff" * 64,
        (),
        {},
        ((),),
        (0, b"\xff"),
    ),
    *(0, 1, -1, 4, 255, 2**16, 2**31, 2**62, 2**64 - 1, (4_000_000, b"\xff")),
    *(0.0, 1e-300, 1e-15, 1e-3, 0.1, 1e3, 1e12, 1e21, 1e308, -1e308, float("nan"), float("inf")),
]


def mutated(value, chance):
    """One place in a decoded message is replaced, removed or doubled."""
    if not isinstance(value, tuple | dict) or not value or chance.random() < 0.1:
        alike = [odd for odd in ODD if type(odd) is type(value)]
        return chance.choice(alike if alike and chance.random() < 0.8 else ODD)
    if isinstance(value, dict):
        key = chance.choice(list(value))
        rest = {k: v for k, v in value.items() if k != key}
        return rest if chance.random() < 0.1 else rest | {key: mutated(value[key], chance)}
    at = chance.randrange(len(value))
    new = chance.choices([(), (value[at],) * 2, (mutated(value[at], chance),)], [1, 1, 12])[0]
    return (*value[:at], *new, *value[at + 1 :])


@dataclasses.dataclass
class Mangler:
    """Sits on a wire, and alters, drops, repeats or replays what one end says."""

    chance: random.Random
    heard: list

    def __call__(self, data):
        frames = []
        for message in framing.Decoder().feed(data):
            self.heard.append(frame := framing.encode(message))
            if self.chance.random() < 0.12:
                name, fields = schema.decode(frame[4:])
                body = msgpack.packb((name, mutated(fields, self.chance)))
                altered = len(body).to_bytes(4, "big") + body
                others = b"", frame * 2, frame + self.chance.choice(self.heard)
                frame = self.chance.choices([altered, *others], [9, 1, 1, 1])[0]
            frames.append(frame)
        return b"".join(frames)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_mangled_sessions_end_cleanly_and_honest_ones_then_deliver(world, seed):
    chance, heard, sent, dropped = random.Random(seed), [], {}, 0
    devices = [
        world.device("source"),
        world.relay("relay"),
        world.relay("other", policy="heuristic"),
    ]
    for turn in range(60):
        if turn % 6 == 0:
            source, data = chance.choice(devices), content(chance.choice([10, 9000, 30_000]), turn)
            source.send(data, f"file-{turn}", deadline_s=86400)
            sent[f"{source.name}/file-{turn}"] = data
        liar, victim = chance.sample(world.stations, 2)
        with world.connect(liar, victim) as wire:
            for _ in range(8):
                if not wire.broken:
                    wire.queued[liar] = Mangler(chance, heard)(wire.queued[liar])
                    wire.carry(liar)
                    wire.carry(victim)
            dropped += wire.broken
        world.gateway.deliver()
        world.wait(20)
    assert 5 < dropped < 55
    for station in world.stations:
        station.crash()  # all that it stored must load again
    for device in devices * 2:
        world.meet(device, world.gateway)
    assert world.delivered() == sent
