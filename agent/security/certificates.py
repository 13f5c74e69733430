"""The fleet's X.509 certificates: Ed25519, and valid whatever the clock says."""

import contextlib
import datetime
import functools
import hashlib
from dataclasses import dataclass, field

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PublicKey
from cryptography.x509.oid import NameOID

from agent.base.errors import PackmuleError
from agent.base.schema import NAME_PATTERN

COLLECTOR, EDGE, DEVICE = "gateway", "edge", "device"  # the roles, as certificates spell them
_SEALING_URN = "urn:packmule:sealing-key:"
_FOLLOWS_URN = "urn:packmule:follows:"


class NotAuthenticError(Exception):
    """A certificate, signature or sealed text that does not check out."""


@dataclass(frozen=True)
class Member:
    """A node, as the fleet's authority vouches for it."""

    name: str
    role: str
    key: Ed25519PublicKey
    # The marks of the earlier keys of this name, and of the orders about it, that the collector
    # knew of when it admitted this key. A name's first key has none.
    follows: tuple[str, ...] = field(default=(), compare=False)

    @property
    def is_carrier(self) -> bool:
        """A stick or a phone has no certificate, but stands in for a peer while it is served."""
        return self.role == "carrier"

    @property
    def is_collector(self) -> bool:
        """The gateway that opens items and signs receipts."""
        return self.role == COLLECTOR

    @property
    def is_edge(self) -> bool:
        """A gateway that passes pieces on to the collector, and has no key but its own."""
        return self.role == EDGE

    @property
    def is_gateway(self) -> bool:
        return self.role in (COLLECTOR, EDGE)

    @functools.cached_property
    def fingerprint(self) -> str:
        """A digest of the key, which tells a device from its successor of the same name."""
        return hashlib.sha256(self.key.public_bytes_raw()).hexdigest()[:32]


def node_name(text: str) -> str:
    """Return the text if it is a valid node's name, and raise PackmuleError if not.

    Names become folders in the inbox, so they keep to what every file system takes.
    """
    if not NAME_PATTERN.fullmatch(text):
        raise PackmuleError(
            f"{text[:80]!r} cannot be a node's name: use up to 63 of A-Z, a-z, 0-9, '.', '_' "
            "and '-', with a letter or digit first and last"
        )
    return text


def make_authority(key: Ed25519PrivateKey, sealing_key: X25519PublicKey) -> x509.Certificate:
    """The fleet's root. It names the sealing key, so that one signature covers both."""
    subject = x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, "Packmule fleet")])
    urn = x509.UniformResourceIdentifier(_SEALING_URN + sealing_key.public_bytes_raw().hex())
    builder = _builder(subject, subject, key.public_key(), key, is_authority=True)
    return builder.add_extension(x509.SubjectAlternativeName([urn]), False).sign(key, None)


def issue(member: Member, authority: x509.Certificate, key: Ed25519PrivateKey) -> x509.Certificate:
    subject = x509.Name(
        [
            x509.NameAttribute(NameOID.ORGANIZATIONAL_UNIT_NAME, member.role),
            x509.NameAttribute(NameOID.COMMON_NAME, member.name),
        ]
    )
    builder = _builder(subject, authority.subject, member.key, key, is_authority=False)
    if member.follows:
        urn = x509.UniformResourceIdentifier(_FOLLOWS_URN + ":".join(member.follows))
        builder = builder.add_extension(x509.SubjectAlternativeName([urn]), False)
    return builder.sign(key, None)


def read_member(der: bytes, authority: x509.Certificate) -> Member:
    try:
        certificate = x509.load_der_x509_certificate(der)
        certificate.verify_directly_issued_by(authority)
        (name,) = certificate.subject.get_attributes_for_oid(NameOID.COMMON_NAME)
        (role,) = certificate.subject.get_attributes_for_oid(NameOID.ORGANIZATIONAL_UNIT_NAME)
        key = certificate.public_key()
    except (ValueError, TypeError, InvalidSignature, UnsupportedAlgorithm, x509.InvalidVersion):
        raise NotAuthenticError("the certificate is not from this fleet") from None
    if not isinstance(key, Ed25519PublicKey) or not NAME_PATTERN.fullmatch(str(name.value)):
        raise NotAuthenticError("the certificate is not a node's")
    return Member(str(name.value), str(role.value), key, _follows(certificate))


def _follows(certificate: x509.Certificate) -> tuple[str, ...]:
    with contextlib.suppress(x509.ExtensionNotFound):
        names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
        for urn in names.get_values_for_type(x509.UniformResourceIdentifier):
            if urn.startswith(_FOLLOWS_URN):
                return tuple(urn.removeprefix(_FOLLOWS_URN).split(":"))
    return ()


def read_sealing_key(authority: x509.Certificate) -> X25519PublicKey:
    try:
        authority.verify_directly_issued_by(authority)
        names = authority.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
        (urn,) = names.get_values_for_type(x509.UniformResourceIdentifier)
        return X25519PublicKey.from_public_bytes(bytes.fromhex(urn.removeprefix(_SEALING_URN)))
    except (ValueError, TypeError, InvalidSignature, UnsupportedAlgorithm, x509.ExtensionNotFound):
        raise NotAuthenticError("the fleet's certificate is damaged") from None


def _builder(
    subject: x509.Name,
    issuer: x509.Name,
    key: Ed25519PublicKey,
    issuer_key: Ed25519PrivateKey,
    is_authority: bool,
) -> x509.CertificateBuilder:
    usage = x509.KeyUsage(
        digital_signature=True,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        key_cert_sign=is_authority,
        crl_sign=is_authority,
        encipher_only=False,
        decipher_only=False,
    )
    issuer_id = x509.AuthorityKeyIdentifier.from_issuer_public_key(issuer_key.public_key())
    return (
        x509.CertificateBuilder()
        .subject_name(subject)
        .issuer_name(issuer)
        .public_key(key)
        .serial_number(x509.random_serial_number())
        .not_valid_before(datetime.datetime(1970, 1, 1))
        .not_valid_after(datetime.datetime(9999, 12, 31, 23, 59, 59))
        .add_extension(x509.BasicConstraints(is_authority, 0 if is_authority else None), True)
        .add_extension(usage, True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key), False)
        .add_extension(issuer_id, False)
    )
