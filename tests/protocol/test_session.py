import pytest

from agent.protocol import framing
from agent.protocol.framing import ProtocolError
from agent.protocol.messages import Ack, Answer, Done, Hello, Offer, Piece
from agent.protocol.pieces import PieceSet
from agent.protocol.session import MIN_WINDOW_BYTES, Session
from tests.protocol.test_wire import ITEM, MANIFEST, STATUS

ALL, FIRST = PieceSet.of([0, 1, 2]), PieceSet.of([0])
OFFER = Offer(ITEM, MANIFEST, 60, ALL)


def piece(index=0, size=4096):
    return Piece(ITEM, 0, index, bytes(64), bytes(size))


def say(sender, receiver, *messages):
    for message in messages:
        sender.send(message)
    return list(receiver.receive(b"".join(sender.take_output())))


@pytest.fixture
def pair():
    a, b = Session(), Session()
    assert say(a, b, STATUS) == say(b, a, STATUS) == [Hello(), STATUS]
    return a, b


def transfer(a, b):
    say(a, b, OFFER)
    say(b, a, Answer(ITEM, wanted=ALL))
    say(a, b, *map(piece, range(3)))
    assert a.outgoing.in_flight_bytes == b.incoming.in_flight_bytes == 3 * 4096
    say(b, a, Ack(ITEM, ALL))
    say(a, b, Done(ITEM))


def test_both_ends_follow_a_transfer_to_its_end(pair):
    a, b = pair
    transfer(a, b)
    assert a.outgoing.transfers == b.incoming.transfers == {}
    assert a.outgoing.in_flight_bytes == 0


@pytest.mark.parametrize(
    ("stream", "fault"),
    [
        ([STATUS], "begins with Hello"),
        ([Hello(), OFFER], "begins with Hello"),
        ([Hello((2, 3))], "upgrade the older one"),
    ],
)
def test_a_bad_greeting(stream, fault):
    with pytest.raises(ProtocolError, match=fault):
        list(Session().receive(b"".join(map(framing.encode, stream))))


@pytest.mark.parametrize(
    ("stream", "fault"),
    [
        ([OFFER], "second offer"),
        ([piece(1)], "unwanted piece"),
        ([piece(), piece()], "unwanted piece"),
        ([piece(size=5)], "wrong length"),
        ([piece(), Done(ITEM)], "before the last acknowledgement"),
        ([Done(ITEM), piece()], "out of turn"),
        ([Ack(ITEM, FIRST)], "out of turn"),
        ([Offer(bytes([n]) * 16, MANIFEST, 1, ALL) for n in range(64)], "too many open offers"),
    ],
)
def test_a_sender_that_breaks_the_rules(pair, stream, fault):
    a, b = pair
    say(a, b, OFFER)
    say(b, a, Answer(ITEM, wanted=FIRST))
    with pytest.raises(ProtocolError, match=fault):
        list(b.receive(b"".join(map(framing.encode, stream))))


@pytest.mark.parametrize(
    ("stream", "fault"),
    [
        ([Answer(ITEM, kept=PieceSet.of([3]))], "beyond offer"),
        ([Answer(ITEM), Answer(ITEM)], "out of turn"),
        ([Answer(ITEM, wanted=ALL), Ack(ITEM, FIRST)], "unsent piece"),
    ],
)
def test_a_receiver_that_breaks_the_rules(pair, stream, fault):
    a, b = pair
    say(a, b, OFFER)
    with pytest.raises(ProtocolError, match=fault):
        list(a.receive(b"".join(map(framing.encode, stream))))


def test_throughput_leaves_out_idle_time_and_the_silence_after_a_cut(pair):
    a, b = pair
    a.observe(100)
    other = Offer(bytes(16), MANIFEST, 60, ALL)
    say(a, b, other)
    say(b, a, Answer(other.item, wanted=ALL))  # keeps the link busy throughout
    a.observe(200)
    for second in range(1, 7):
        transfer(a, b)
        a.observe(200 + second)
    a.observe(300)
    assert a.take_measurement() == (6 * 3 * 4096, 6)


def test_the_window_follows_the_rate(pair):
    a, b = pair
    for _ in range(50):
        transfer(a, b)
    a.observe(0.1)
    assert a.window_bytes == 50 * 3 * 4096
    a.observe(10)
    assert a.window_bytes == MIN_WINDOW_BYTES
