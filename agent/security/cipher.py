"""Sealing and opening single pieces under an item's key."""

import secrets

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305

from agent.security.certificates import NotAuthenticError

TAG_BYTES = 16


class PieceCipher:
    """Encrypts and decrypts one item's pieces.

    A piece opens only under its own item and number. The number is the nonce, so one key must never
    seal two different pieces under one number.
    """

    def __init__(self, item: bytes, key: bytes) -> None:
        self._item = item
        self._cipher = ChaCha20Poly1305(key)

    def seal(self, number: int, plain: bytes | memoryview) -> bytes:
        return self._cipher.encrypt(_nonce(number), plain, self._item)

    def open(self, number: int, sealed: bytes) -> bytes:
        try:
            return self._cipher.decrypt(_nonce(number), sealed, self._item)
        except InvalidTag:
            raise NotAuthenticError(f"piece {number} does not open") from None


def new_key() -> bytes:
    """Make a random key. Any 32 bytes are a key of ChaCha20, of Ed25519 and of X25519 alike."""
    return secrets.token_bytes(32)


def _nonce(number: int) -> bytes:
    return number.to_bytes(12, "big")
