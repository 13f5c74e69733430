"""Sealing a short text to a public key, with HPKE."""

from typing import TypeVar

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives import hpke
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey

from agent.base import schema
from agent.security.certificates import NotAuthenticError

_BLOCK = 64  # records are padded to a multiple, so that their length says little
# ChaCha20 throughout: a Raspberry Pi 4 has no AES instructions.
_SUITE = hpke.Suite(hpke.KEM.X25519, hpke.KDF.HKDF_SHA256, hpke.AEAD.CHACHA20_POLY1305)

T = TypeVar("T")


def seal(plain: bytes, to: X25519PublicKey, kind: str, subject: bytes) -> bytes:
    """Seal bytes to a public key. They open only with the same `kind` and `subject`."""
    return _SUITE.encrypt(plain, to, _info(kind, subject))


def unseal(sealed: bytes, key: X25519PrivateKey, kind: str, subject: bytes) -> bytes:
    try:
        return _SUITE.decrypt(sealed, key, _info(kind, subject))
    except (InvalidTag, ValueError):
        raise NotAuthenticError(f"the {kind} is not sealed to this node") from None


def seal_record(record: object, to: X25519PublicKey, kind: str, subject: bytes) -> bytes:
    plain = schema.pack(record) + b"\x80"
    return seal(plain + bytes(-len(plain) % _BLOCK), to, kind, subject)


def unseal_record(
    record: type[T], sealed: bytes, key: X25519PrivateKey, kind: str, subject: bytes
) -> T:
    try:
        return schema.unpack(record, unseal(sealed, key, kind, subject).rstrip(b"\0")[:-1])
    except schema.FormatError as error:
        raise NotAuthenticError(f"the {kind} is malformed: {error}") from None


def _info(kind: str, subject: bytes) -> bytes:
    return f"packmule/1/{kind}\0".encode() + subject
