"""The reader of packs, on whatever a stick may hold."""

import io
import os
import tempfile
import tracemalloc
from collections import Counter
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from agent.carrier import pack
from agent.carrier.pack import End, Head, Reader, Run
from agent.protocol.documents import Signed
from agent.protocol.pieces import PieceSet
from tests.carrier.rounds import carry, packs
from tests.world import World, content

SCRATCH = "/dev/shm" if os.access("/dev/shm", os.W_OK) else None
RUNS = [Run(bytes([n]) * 16, Signed(b"m", bytes(64), b"c"), 1.0, PieceSet(1)) for n in range(5)]
RECORDS = [pack.encode(run, 100) + content(100, n) for n, run in enumerate(RUNS)]
WHOLE = b"".join(RECORDS)


class Trickle(io.BytesIO):
    def read(self, size):
        return super().read(min(size, 7))


def read(data, kind=io.BytesIO, payloads=True):
    skipped = Counter()
    return list(Reader(kind(data), skipped).records(payloads)), +skipped


@given(st.lists(st.binary(max_size=60) | st.just(WHOLE[:12]), min_size=5, max_size=5))
def test_every_record_is_found_whatever_lies_between(gaps):
    data = b"".join(gap + record for gap, record in zip(gaps, RECORDS, strict=True))
    for how in ((io.BytesIO, True), (io.BytesIO, False), (Trickle, True)):
        found, skipped = read(data, *how)
        assert [each.record for each in found] == RUNS
        assert [data[each.offset :][: each.size_bytes] for each in found] == RECORDS
        assert skipped.total() == sum(map(bool, gaps))


@given(st.integers(0, len(WHOLE) - 1), st.integers(1, 255))
def test_one_bad_byte_costs_one_record_at_most(place, bits):
    data = WHOLE[:place] + bytes([WHOLE[place] ^ bits]) + WHOLE[place + 1 :]
    found, skipped = read(data)
    assert [f.record for f in found] in [RUNS, *(RUNS[:n] + RUNS[n + 1 :] for n in range(5))]
    assert len(found) + skipped.total() == 5


def test_junk_is_passed_over_in_flat_memory(tmp_path):
    with (path := tmp_path / "junk").open("wb") as file:
        file.seek(200 << 20)
        file.write(RECORDS[0])
    tracemalloc.start()
    with path.open("rb") as file:
        (found,) = Reader(file, Counter()).records()
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (found.offset, peak_bytes < 1 << 20) == (200 << 20, True)


@pytest.mark.parametrize("newer", ["pack", "record"])
def test_what_a_newer_version_wrote_is_counted_and_kept(world, stick, newer, monkeypatch):
    class Hologram(End):
        pass

    monkeypatch.setitem(pack._NAMES, Hologram, "hologram")
    carry(world.gateway, stick)
    head = Head(pack.VERSION + (newer == "pack"), world.gateway.identity.fleet_id)
    (path := packs(stick)[0]).write_bytes(pack.encode(head) + pack.encode(Hologram()))
    assert carry(world.gateway, stick)["skipped"] == {pack.NEWER: 1}
    assert path.exists()


@settings(max_examples=25)
@given(
    cut=st.floats(0, 1),
    blots=st.lists(st.tuples(st.floats(0, 1), st.binary(min_size=1, max_size=9)), max_size=4),
)
@pytest.mark.slow
def test_a_stick_that_is_pulled_or_damaged_anywhere_loses_nothing(policies, cut, blots):
    files = {f"camera/{n}": content(9000, n) for n in range(3)}
    with (
        tempfile.TemporaryDirectory(dir=SCRATCH) as root,
        World(Path(root), policies, "adaptive") as world,
    ):
        camera, stick = world.device("camera"), world.root / "stick"
        for name, data in files.items():
            camera.send(data, name.partition("/")[2])
        stick.mkdir()
        carry(camera, stick)
        word, pieces = packs(stick)
        for path in (word, pieces):
            data = bytearray(path.read_bytes())
            for share, blot in blots:
                data[int(share * len(data)) : int(share * len(data)) + len(blot)] = blot
            path.write_bytes(data[: int(cut * len(data))] if path is pieces else data)
        carry(world.gateway, stick)
        assert world.delivered().items() <= files.items()
        assert len(world.delivered()) >= int(cut * 2.99) - len(blots)
        for station in (camera, world.gateway, camera):
            carry(station, stick)
        assert (world.delivered(), camera.node.store.items) == (files, {})
