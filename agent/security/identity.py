"""A node's credentials and the fleet's keys, and their text form."""

import base64
import contextlib
import hashlib
import re
from dataclasses import dataclass

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from cryptography.hazmat.primitives.serialization import Encoding

from agent.security import certificates
from agent.security.certificates import COLLECTOR, DEVICE, Member, NotAuthenticError
from agent.security.cipher import new_key

_PEM_BLOCK = re.compile(r"-{5}BEGIN\s+([A-Z ]{1,20})-{5}([^-]*)-{5}END", re.IGNORECASE)
_UNREADABLE = (ValueError, TypeError, UnsupportedAlgorithm, x509.InvalidVersion)


class Identity:
    """A node's private key, its certificate and the fleet's. As text, it is the invite file.

    The constructor checks that the three belong together. An identity never changes, so any thread
    may use it.
    """

    def __init__(
        self, key: Ed25519PrivateKey, certificate: x509.Certificate, authority: x509.Certificate
    ) -> None:
        self.key = key
        self.certificate = certificate
        self.authority = authority
        self.certificate_der = certificate.public_bytes(Encoding.DER)
        self.sealing_key = certificates.read_sealing_key(authority)
        self.member = certificates.read_member(self.certificate_der, authority)
        if self.member.key != key.public_key():
            raise NotAuthenticError("the key does not belong to the certificate")
        self.name = self.member.name
        self.is_gateway = self.member.is_gateway
        self.is_collector = self.member.is_collector
        self.is_edge = self.member.is_edge
        self.fleet_id = hashlib.sha256(self.sealing_key.public_bytes_raw()).hexdigest()[:16]

    def to_text(self) -> str:
        who = f"the {'gateway' if self.is_gateway else 'device'} {self.name}"
        return (
            f"Packmule credentials of {who}, fleet {self.fleet_id}. Keep them secret.\n"
            + _key_text(self.key)
            + self.certificate.public_bytes(Encoding.PEM).decode()
            + self.authority.public_bytes(Encoding.PEM).decode()
        )

    @classmethod
    def from_text(cls, text: str) -> "Identity":
        with contextlib.suppress(*_UNREADABLE):
            (key,) = _keys(text)
            own, authority = map(x509.load_der_x509_certificate, _blocks(text, "CERTIFICATE"))
            if isinstance(key, Ed25519PrivateKey):
                return cls(key, own, authority)
        raise NotAuthenticError("it does not hold one whole key and two whole certificates")


@dataclass(frozen=True)
class FleetKeys:
    """The fleet's two secrets, which `init` makes and only the collector holds.

    `signing` admits nodes and signs revocations and passes. `sealing` opens what nodes send.
    """

    signing: Ed25519PrivateKey
    sealing: X25519PrivateKey

    @classmethod
    def generate(cls) -> "FleetKeys":
        return cls(_new_signing_key(), X25519PrivateKey.from_private_bytes(new_key()))

    def found(self, gateway_name: str) -> Identity:
        """Make the fleet's certificate, and return its collector."""
        authority = certificates.make_authority(self.signing, self.sealing.public_key())
        return self.admit(gateway_name, authority, COLLECTOR)

    def admit(
        self,
        name: str,
        authority: x509.Certificate,
        role: str = DEVICE,
        follows: tuple[str, ...] = (),
    ) -> Identity:
        key = _new_signing_key()
        member = Member(certificates.node_name(name), role, key.public_key(), follows)
        return Identity(key, certificates.issue(member, authority, self.signing), authority)

    def belong_to(self, identity: Identity) -> bool:
        return (
            self.signing.public_key() == identity.authority.public_key()
            and self.sealing.public_key() == identity.sealing_key
        )

    def to_text(self) -> str:
        return _key_text(self.signing) + _key_text(self.sealing)

    @classmethod
    def from_text(cls, text: str) -> "FleetKeys":
        with contextlib.suppress(*_UNREADABLE):
            signing, sealing = _keys(text)
            if isinstance(signing, Ed25519PrivateKey) and isinstance(sealing, X25519PrivateKey):
                return cls(signing, sealing)
        raise NotAuthenticError("it does not hold the fleet's two keys")


def _new_signing_key() -> Ed25519PrivateKey:
    return Ed25519PrivateKey.from_private_bytes(new_key())


def _key_text(key: Ed25519PrivateKey | X25519PrivateKey) -> str:
    form = serialization.PrivateFormat.PKCS8
    return key.private_bytes(Encoding.PEM, form, serialization.NoEncryption()).decode()


def _keys(text: str) -> list[object]:
    return [serialization.load_der_private_key(der, None) for der in _blocks(text, "PRIVATE KEY")]


def _blocks(text: str, label: str) -> list[bytes]:
    """PEM blocks, read leniently: an invite may have been indented, rewrapped or quoted in mail."""
    return [
        base64.b64decode(re.sub(r"[^A-Za-z0-9+/=]", "", body))
        for found, body in _PEM_BLOCK.findall(text)
        if found.upper() == label
    ]
