import contextlib
import itertools
import math

import msgpack
import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgpack import fallback

from agent.base import schema
from agent.model.graph import NodeReport
from agent.model.hop import Hop
from agent.model.summary import Neighbour, Summary, Uplink
from agent.protocol import framing, messages
from agent.protocol.documents import Headline, Manifest, Notice, Signed
from agent.protocol.framing import Decoder, ProtocolError
from agent.protocol.pieces import MAX_ITEM_BYTES, MAX_PIECES, Layout, PieceSet, choose_piece_bytes
from agent.routing.base import Load, Share

ITEM = bytes(range(16))
HOP = Hop(0.01, 2.0, 1e6, 1e5)
MANIFEST = Signed(
    schema.pack(Manifest(bytes(16), 1, 60.0, Layout(3 * 4096, 4096), b"")), bytes(64), b"cert"
)
STATUS = messages.Status(
    "distributed", False, Summary(Uplink(3, HOP), (Neighbour("bus", HOP, Uplink(1, None)),))
)
SAMPLES = [
    messages.Hello(),
    STATUS,
    messages.Inventory((messages.Holding(ITEM, 1, Load(5, (Share(("bus",), 5),), ("a",))),)),
    messages.Headlines((Headline(ITEM, 1),)),
    messages.Ask((ITEM,)),
    messages.Notices((Notice("receipt", MANIFEST),)),
    messages.AskGraph({"bus": 3}),
    messages.Graph({"bus": NodeReport(Uplink(3, None), {"van": HOP})}),
    messages.Offer(ITEM, MANIFEST, -3.5, PieceSet.of([0, 1, 2])),
    messages.Answer(ITEM, wanted=PieceSet.of([1]), refusal="full"),
    messages.Piece(ITEM, 0, 1, bytes(64), bytes(4096)),
    messages.Ack(ITEM, stored=PieceSet.of([1])),
    messages.Done(ITEM),
]


def frame(*value):
    body = msgpack.packb(value)
    return len(body).to_bytes(4, "big") + body


def decoded(data):
    return list(Decoder().feed(data))


@given(st.lists(st.integers(1, 600), min_size=1, max_size=20))
def test_every_message_survives_any_fragmentation(steps):
    stream = framing.HEARTBEAT.join(map(framing.encode, SAMPLES))
    decoder, found, position = Decoder(), [], 0
    while position < len(stream):
        for step in steps:
            found += decoder.feed(stream[position : position + step])
            position += step
    assert found == SAMPLES


def test_what_a_later_version_adds_is_ignored():
    stream = frame("novelty", {"x": 1}) + frame("done", {"item": ITEM, "new": 1})
    stream += frame("headlines", {"headlines": [[ITEM, 1, "new"]]})
    assert decoded(stream) == [messages.Done(ITEM), messages.Headlines((Headline(ITEM, 1),))]


def status_with(hop=HOP, name="bus", count=1):
    summary = {"uplink": [1, None], "neighbours": [[name, hop, [1, None]]] * count}
    return frame("status", {"policy": "x", "at_gateway": False, "summary": summary})


@pytest.mark.parametrize(
    ("data", "fault"),
    [
        (b"\xff\xff\xff\xff", "over the limit"),
        (b"\0\0\0\1\xc1", "not msgpack"),
        (b"\0\0\x10\0" + b"\x91" * 4096, "not msgpack"),
        (frame(7), "no name"),
        (frame("done", {}), "lacks item"),
        (frame("done", {"item": b"short"}), "item: 5 is outside"),
        (frame("ack", {"item": ITEM, "stored": [2**40, b"\1"]}), "not a set of pieces"),
        (status_with(HOP._replace(alpha=math.nan)), "alpha: expected a finite number"),
        (status_with(HOP._replace(rate_per_s=-1)), "rate_per_s"),
        (status_with(name="../x"), "not a valid name"),
        (status_with(count=65), "neighbours: 65 is outside"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_frames_are_refused(data, fault):
    assert decoded(status_with())
    with pytest.raises(ProtocolError, match=fault):
        decoded(data)


@given(st.sampled_from(SAMPLES), st.lists(st.tuples(st.integers(4, 300), st.integers(0, 255))))
def test_damaged_frames_decode_to_something_valid_or_are_refused(message, damage):
    data = bytearray(framing.encode(message))
    for position, byte in damage:
        data[4 + position % (len(data) - 4)] = byte
    found = []
    with contextlib.suppress(ProtocolError):
        found = decoded(bytes(data))
    assert decoded(b"".join(map(framing.encode, found))) == found


numbers = st.sets(st.integers(0, 300))


@given(numbers, numbers, st.integers(0, 40))
def test_piece_sets_behave_like_sets(a, b, count):
    x, y = PieceSet.of(a), PieceSet.of(b)
    assert [list(x | y), list(x & y), list(x - y)] == [sorted(a | b), sorted(a & b), sorted(a - b)]
    assert (len(x), x <= y, list(x.first(count))) == (len(a), a <= b, sorted(a)[:count])
    assert schema.unpack(PieceSet, schema.pack(x)) == x


@given(st.integers(1, MAX_ITEM_BYTES) | st.integers(1, 10**7), st.floats(0, 1, exclude_max=True))
def test_layouts_cover_the_item_exactly(size_bytes, where):
    layout = Layout(size_bytes, choose_piece_bytes(size_bytes))
    assert layout.pieces <= MAX_PIECES
    assert layout.bytes_in(layout.everything) == size_bytes
    number = int(where * layout.pieces)
    stripe, index = layout.address(number)
    assert stripe < layout.stripes and index < 64
    assert layout.number(stripe, index) == number
    assert 0 < layout.length(number) <= layout.piece_bytes


@given(st.binary(max_size=300), st.sampled_from([b"", b"\x92\xa6status", b"\x92\xa5offer\x81"]))
def test_random_bytes_are_refused_or_ignored(noise, start):
    body = start + noise
    try:
        messages = list(framing.Decoder().feed(len(body).to_bytes(4, "big") + body))
    except framing.ProtocolError:
        messages = []
    assert not messages


@pytest.mark.parametrize("unpackb", [msgpack.unpackb, fallback.unpackb], ids=["C", "Python"])
@pytest.mark.parametrize("depth", [framing.MAX_DEPTH, 500, 5000])
def test_nesting_has_a_limit_even_in_an_unknown_message(monkeypatch, depth, unpackb):
    monkeypatch.setattr(msgpack, "unpackb", unpackb)

    def nested(count):
        body = b"\x92\xa1x" + b"\x91" * count + b"\x00"
        return len(body).to_bytes(4, "big") + body

    assert list(framing.Decoder().feed(nested(framing.MAX_DEPTH - 1))) == []
    with pytest.raises(framing.ProtocolError):
        list(framing.Decoder().feed(nested(depth)))


@pytest.mark.parametrize(
    "summary",
    [
        *({"uplink": (1, (rate, 2, 1))} for rate in (float("nan"), float("inf"), -1, 0, 50)),
        *({"uplink": (1, hop)} for hop in ((0.1, 0, 1), (0.1, 2, 1e300), (0.1, 2, 1, 0))),
        {"uplink": (1, None), "news_age_s": -5},
        {"uplink": (1, None), "neighbours": [("n", (0.1, 2, 1), (1, None))] * 65},
    ],
)
def test_absurd_statistics_are_refused(summary):
    def status(summary):
        fields = {"policy": "x", "at_gateway": False, "summary": summary}
        return list(framing.Decoder().feed(frame("status", fields)))

    assert status({"uplink": (1, (0.1, 2, 1))})
    with pytest.raises(framing.ProtocolError, match="summary"):
        status(summary)


@given(st.lists(st.integers(0, 9), max_size=8), st.lists(st.integers(1, 9), min_size=1))
def test_zeros_inside_a_frame_are_never_taken_for_a_heartbeat(lengths, cuts):
    frames = [length.to_bytes(4, "big") + bytes(length) for length in lengths]
    stream, place, boundaries = b"".join(frames), 0, framing.Boundaries()
    starts = set(itertools.accumulate(map(len, frames), initial=0))
    for cut in itertools.islice(itertools.cycle([4, *cuts]), len(stream)):
        part = stream[place : place + cut]
        assert boundaries.is_heartbeat(part) == (part == bytes(4) and place in starts)
        place += cut
