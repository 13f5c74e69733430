import pytest

from agent.security.certificates import NotAuthenticError
from agent.security.identity import FleetKeys
from agent.security.sealing import Opener, Sealer

ITEM, KEYS = bytes(16), FleetKeys.generate()


def sealed(name="name"):
    sealer = Sealer(ITEM)
    pieces = [sealer.cipher.seal(sealer.take([plain]), plain) for plain in (b"first", b"second")]
    return pieces, sealer.envelope(name, KEYS.sealing.public_key())


def test_the_gateway_reads_content_and_name():
    pieces, envelope = sealed("été\0")
    opener = Opener(ITEM, envelope, KEYS.sealing)
    assert [opener.open(*each) for each in enumerate(pieces)] == [b"first", b"second"]
    opener.check([b"first", b"second"])
    assert opener.contents.name == "été\0"


def test_an_envelope_opens_only_for_its_fleet_and_its_item():
    envelope = sealed()[1]
    for item, keys in ((ITEM, FleetKeys.generate()), (b"x" * 16, KEYS)):
        with pytest.raises(NotAuthenticError):
            Opener(item, envelope, keys.sealing)


def test_pieces_cannot_be_swapped_or_left_out():
    pieces, envelope = sealed()
    opener = Opener(ITEM, envelope, KEYS.sealing)
    with pytest.raises(NotAuthenticError, match="does not open"):
        opener.open(0, pieces[1])
    with pytest.raises(NotAuthenticError, match="checksum"):
        opener.check([opener.open(0, pieces[0])])


def test_names_of_like_length_cannot_be_told_apart():
    assert len(sealed("a")[1]) == len(sealed("a-longer-name.txt")[1])
