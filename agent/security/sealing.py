"""Sealing an item so that only its destination can read its content and its name."""

from collections.abc import Iterable, Sequence
from typing import Any

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey

from agent.security.boxes import unseal_record
from agent.security.certificates import NotAuthenticError
from agent.security.checksum import Checksum
from agent.security.cipher import PieceCipher, new_key
from agent.security.envelope import Contents


class Sealer:
    """Seals one item's pieces, in order, under a key of its own."""

    def __init__(self, item: bytes, key: bytes | None = None) -> None:
        """A key is given only to seal the very same content again."""
        self.item = item
        self.key = key or new_key()
        self.cipher = PieceCipher(item, self.key)
        self.checksum = Checksum()
        self.pieces = 0

    def take(self, plains: Sequence[bytes | memoryview]) -> int:
        """Gives the first one's number. After that, any thread can put them through `cipher`."""
        self.checksum.update(*plains)
        self.pieces += len(plains)
        return self.pieces - len(plains)

    def locked_key(self) -> bytes:
        """The key, such that only someone who has the content anyway can use it."""
        return _lock(self.item, self.checksum).seal(0, self.key)

    def envelope(self, name: str, destination: X25519PublicKey, **more: Any) -> bytes:
        """`more` are the later fields of `Contents`."""
        checksum = self.checksum
        contents = Contents(self.key, name, checksum.size_bytes, checksum.digest(), **more)
        return contents.sealed(self.item, destination)


class Opener:
    """Opens one item's pieces, and checks the whole against the envelope."""

    def __init__(self, item: bytes, envelope: bytes, key: X25519PrivateKey) -> None:
        self.contents = unseal_record(Contents, envelope, key, "envelope", item)
        self.open = PieceCipher(item, self.contents.key).open

    def check(self, chunks: Iterable[bytes]) -> None:
        """Raises unless these chunks are the whole file, in order."""
        checksum, expected = Checksum(), self.contents.file[1:]
        for chunk in chunks:
            checksum.update(chunk)
        if (checksum.size_bytes, checksum.digest()) != expected:
            raise NotAuthenticError("the content does not match its checksum")


def unlock_key(item: bytes, locked_key: bytes, content: Checksum) -> bytes | None:
    """None unless this is the content that was sealed."""
    try:
        return _lock(item, content).open(0, locked_key)
    except NotAuthenticError:
        return None


def _lock(item: bytes, content: Checksum) -> PieceCipher:
    return PieceCipher(item, content.key(b"packmule/1/lock\0" + item))
