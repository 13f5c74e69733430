"""Keys for sealing an item to devices.

The envelope is sealed to a key of the item's own, and that key to each device. So one copy of the
pieces serves them all.

A certificate has only an Ed25519 key. Its X25519 twin is the same point on the equivalent curve
(RFC 7748, section 4.1), as libsodium's `crypto_sign_ed25519_pk_to_curve25519` makes it.
"""

import hashlib
import hmac
from collections.abc import Iterable

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey

from agent.security import boxes
from agent.security.certificates import Member
from agent.security.identity import Identity

_PRIME = 2**255 - 19


def item_key(collector: Identity, item: bytes) -> X25519PrivateKey:
    """The item's own key. It is derived, so the collector can give it to a successor later."""
    secret = collector.key.private_bytes_raw()
    derived = hmac.digest(secret, b"packmule/1/item-key\0" + item, "sha256")
    return X25519PrivateKey.from_private_bytes(derived)


def address(collector: Identity, item: bytes, devices: Iterable[Member]) -> dict[str, bytes]:
    key = item_key(collector, item).private_bytes_raw()
    return {each.name: boxes.seal(key, _public_twin(each), "key", item) for each in devices}


def open_key(device: Identity, item: bytes, sealed: bytes) -> X25519PrivateKey:
    scalar = hashlib.sha512(device.key.private_bytes_raw()).digest()[:32]
    twin = X25519PrivateKey.from_private_bytes(scalar)
    return X25519PrivateKey.from_private_bytes(boxes.unseal(sealed, twin, "key", item))


def _public_twin(device: Member) -> X25519PublicKey:
    y = int.from_bytes(device.key.public_bytes_raw(), "little") % 2**255
    u = (1 + y) * pow(1 - y, -1, _PRIME) % _PRIME
    return X25519PublicKey.from_public_bytes(u.to_bytes(32, "little"))
