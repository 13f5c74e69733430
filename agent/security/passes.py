"""A carrier's pass: the fleet's word that its bearer may take packs and hand them in.

Any node can check one with what it already has, so none needs to be told of a new pass. Its serial
follows from its name and its generation, so the collector needs no record to withdraw it.
"""

import base64
import hashlib
import re
from typing import NamedTuple

from cryptography import x509
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

from agent.base.errors import PackmuleError
from agent.base.schema import NAME_PATTERN
from agent.security.certificates import NotAuthenticError
from agent.security.identity import FleetKeys

_CONTEXT = b"packmule/1/pass\0"  # so that it passes for no other statement of the fleet's
# It ends in hex digits, since messengers leave a last `-` or `_` out of a link.
_TOKEN = re.compile(r"([\w.-]{1,58})\.([\w-]{86})\.([0-9a-f]{16})", re.ASCII)


class Pass(NamedTuple):
    name: str
    serial: str  # tells this pass from a withdrawn one of the same name

    @property
    def carrier(self) -> str:
        """The name under which the bearer is listed among nodes and sticks."""
        return f"pass-{self.name}"

    @property
    def generation(self) -> int:
        """How often its name had been withdrawn before. An older release's pass counts as 0."""
        prefix = tag(self.name)
        return int(self.serial.removeprefix(prefix), 16) if self.serial.startswith(prefix) else 0


def tag(name: str) -> str:
    """What stands for a carrier's name, in any letter case, in serials and revocations."""
    return hashlib.sha256(name.lower().encode(errors="replace")).hexdigest()[:12]


def new(name: str, generation: int) -> Pass:
    made = Pass(name, f"{tag(name)}{generation:04x}")
    if not (NAME_PATTERN.fullmatch(name) and NAME_PATTERN.fullmatch(made.carrier)):
        raise PackmuleError(
            f"{name[:80]!r} cannot be a carrier's name: use up to 58 letters and digits, "
            "with any of . _ - between them"
        )
    return made


def sign(keys: FleetKeys, held: Pass) -> str:
    signature = base64.urlsafe_b64encode(keys.signing.sign(_statement(held)))
    return f"{held.name}.{signature.decode().rstrip('=')}.{held.serial}"


def read(token: str, authority: x509.Certificate) -> Pass:
    """Check a token's signature and return its pass, or raise NotAuthenticError.

    The caller must still look in the revocations to see whether the pass is withdrawn.
    """
    key = authority.public_key()
    if not (match := _TOKEN.fullmatch(token)) or not isinstance(key, Ed25519PublicKey):
        raise NotAuthenticError("that is not a whole pass")
    held = Pass(match[1], match[3])
    try:
        key.verify(base64.urlsafe_b64decode(match[2] + "=="), _statement(held))
    except InvalidSignature:
        raise NotAuthenticError("that pass is mistyped, or of another fleet") from None
    return held


def _statement(held: Pass) -> bytes:
    return _CONTEXT + f"{held.serial} {held.name}".encode()
