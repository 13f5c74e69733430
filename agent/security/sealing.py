"""Sealing an item so that only the gateway can read its content and its name."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Annotated

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives import hpke
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305

from agent import schema
from agent.schema import ByteCount, Limit
from agent.security.certificates import NotAuthenticError
from agent.security.checksum import Checksum

TAG_BYTES = 16
MAX_NAME_BYTES = 1024
_NAME_BLOCK = 64  # names are padded to a multiple, so that their length says little


@dataclass(frozen=True)
class Contents:
    """What the envelope in a manifest tells the gateway."""

    key: Annotated[bytes, Limit(32, 32)]
    name: Annotated[str, Limit(0, MAX_NAME_BYTES)]
    size_bytes: ByteCount
    sha256: Annotated[bytes, Limit(32, 32)]


class Sealer:
    """Seals one item's pieces, in order, under a key of its own."""

    def __init__(self, item: bytes) -> None:
        self._item = item
        self._key = ChaCha20Poly1305.generate_key()
        self._cipher = ChaCha20Poly1305(self._key)
        self._checksum = Checksum()
        self.pieces = 0

    @property
    def size_bytes(self) -> int:
        return self._checksum.size_bytes

    def seal(self, plain: bytes | memoryview) -> bytes:
        self._checksum.update(plain)
        self.pieces += 1
        return self._cipher.encrypt(_nonce(self.pieces - 1), plain, self._item)

    def sha256(self) -> bytes:
        return self._checksum.digest()

    def envelope(self, name: str, gateway_key: X25519PublicKey) -> bytes:
        plain = schema.pack(Contents(self._key, name, self.size_bytes, self.sha256())) + b"\x80"
        padded = plain + bytes(-len(plain) % _NAME_BLOCK)
        return _suite().encrypt(padded, gateway_key, _info(self._item))


class Opener:
    """Opens one item's pieces, and checks the whole against the envelope."""

    def __init__(self, item: bytes, envelope: bytes, gateway_key: X25519PrivateKey) -> None:
        try:
            padded = _suite().decrypt(envelope, gateway_key, _info(item))
            self.contents = schema.unpack(Contents, padded.rstrip(b"\0")[:-1])
        except (InvalidTag, ValueError):
            raise NotAuthenticError("the item is not sealed to this gateway") from None
        self._item = item
        self._cipher = ChaCha20Poly1305(self.contents.key)

    def open(self, number: int, sealed: bytes) -> bytes:
        try:
            return self._cipher.decrypt(_nonce(number), sealed, self._item)
        except InvalidTag:
            raise NotAuthenticError(f"piece {number} does not open") from None

    def check(self, chunks: Iterable[bytes]) -> None:
        """Raises unless these chunks are the whole content, in order."""
        checksum, expected = Checksum(), (self.contents.size_bytes, self.contents.sha256)
        for chunk in chunks:
            checksum.update(chunk)
        if (checksum.size_bytes, checksum.digest()) != expected:
            raise NotAuthenticError("the content does not match its checksum")


def _suite() -> hpke.Suite:
    # ChaCha20 throughout: a Raspberry Pi 4 has no AES instructions.
    return hpke.Suite(hpke.KEM.X25519, hpke.KDF.HKDF_SHA256, hpke.AEAD.CHACHA20_POLY1305)


def _info(item: bytes) -> bytes:
    return b"packmule/1/envelope\0" + item


def _nonce(number: int) -> bytes:
    return number.to_bytes(12, "big")
