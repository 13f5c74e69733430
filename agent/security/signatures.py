"""Signing and checking manifests, pieces, notices, bulletins and revocations."""

import functools
import hashlib
from collections import deque
from typing import TypeVar

from cryptography import x509
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

from agent.base import schema
from agent.protocol import documents
from agent.protocol.bulletins import CALENDAR, SETTINGS, Bulletin
from agent.protocol.documents import Cancellation, Confirmation, Headline, Notice, Receipt, Signed
from agent.security.certificates import Member, NotAuthenticError, read_member
from agent.security.identity import FleetKeys, Identity

_CACHED = 4096  # certificates

Statement = Receipt | Cancellation | Confirmation  # what a notice can say
Document = TypeVar("Document", bound=Statement | Bulletin | documents.Manifest | documents.Arrivals)


def item_id(source: Member, nonce: bytes) -> bytes:
    """An item's id. It is made from the source's key, so no other node can speak for the item."""
    return hashlib.sha256(_context("item") + source.key.public_bytes_raw() + nonce).digest()[:16]


def sign(
    identity: Identity, document: documents.Manifest | Bulletin | documents.Arrivals | Statement
) -> Signed:
    body = schema.pack(document)
    return Signed(body, identity.key.sign(_context(document.kind) + body), identity.certificate_der)


def sign_notice(identity: Identity, document: Statement) -> Notice:
    return Notice(document.kind, sign(identity, document))


def sign_piece(identity: Identity, item: bytes, number: int, data: bytes) -> bytes:
    return identity.key.sign(_piece_statement(item, number, data))


def piece_is_authentic(
    source: Member, item: bytes, number: int, data: bytes, signature: bytes
) -> bool:
    return _holds(source.key, signature, _piece_statement(item, number, data))


def sign_revocation(keys: FleetKeys, name: str) -> bytes:
    return keys.signing.sign(_context("revocation") + name.encode())


def revocation_is_authentic(authority: x509.Certificate, name: str, signature: bytes) -> bool:
    key = authority.public_key()
    statement = _context("revocation") + name.encode()
    return isinstance(key, Ed25519PublicKey) and _holds(key, signature, statement)


class Verifier:
    """Checks what others signed against the fleet's authority.

    Each method checks the certificate, the signature and the signer's right to say such a thing,
    and raises NotAuthenticError if one fails. It does not look at revocations. Its only state is a
    cache of certificates and a queue of the new ones, which threads can share.
    """

    def __init__(self, authority: x509.Certificate) -> None:
        self._authority = authority
        self.member = functools.lru_cache(_CACHED)(self._read)
        # Each sound certificate as it was first read. The collector learns of members from these.
        self.newly_read: deque[bytes] = deque(maxlen=_CACHED)

    def manifest(self, item: bytes, signed: Signed) -> tuple[documents.Manifest, Member]:
        manifest, source = self._open(documents.Manifest, signed)
        if item_id(source, manifest.nonce) != item:
            raise NotAuthenticError("the manifest is of another item")
        if manifest.to and not source.is_collector:
            raise NotAuthenticError(f"it is signed by {source.name}, which may send to no device")
        return manifest, source

    def bulletin(self, signed: Signed) -> tuple[Bulletin, Member]:
        bulletin, signer = self._open(Bulletin, signed)
        topic, device = bulletin.subject
        is_own = signer.name == device and (signer.is_collector or topic != CALENDAR)
        if not (signer.is_collector if topic == SETTINGS else is_own):
            raise NotAuthenticError(f"{signer.name} may not speak for the {topic} of {device}")
        return bulletin, signer

    def arrivals(self, signed: Signed) -> tuple[documents.Arrivals, Member]:
        arrivals, signer = self._open(documents.Arrivals, signed)
        if not signer.is_gateway:
            raise NotAuthenticError(f"it is signed by {signer.name}, which is no gateway")
        return arrivals, signer

    def notice(self, notice: Notice) -> Headline | None:
        """What the notice says; None if it is of a kind that this version does not know."""
        if notice.kind == Receipt.kind:
            receipt, signer = self._open(Receipt, notice.document)
            if not signer.is_collector:
                raise NotAuthenticError(f"it is signed by {signer.name}, which delivers no files")
            return Headline(receipt.item, documents.RECEIPT_RANK)
        if notice.kind == Cancellation.kind:
            cancellation, source = self._open(Cancellation, notice.document)
            return Headline(item_id(source, cancellation.nonce), cancellation.attempt)
        if notice.kind == Confirmation.kind:
            confirmation, device = self._open(Confirmation, notice.document)
            confirmed = documents.confirmation_id(confirmation.item, device.name)
            return Headline(confirmed, documents.RECEIPT_RANK)
        return None

    def _read(self, certificate: bytes) -> Member:
        member = read_member(certificate, self._authority)
        self.newly_read.append(certificate)
        return member

    def _open(self, kind: type[Document], signed: Signed) -> tuple[Document, Member]:
        signer = self.member(signed.certificate)
        if len(signed.body) > documents.MAX_BODY_BYTES and not signer.is_collector:
            raise NotAuthenticError(f"the {kind.kind} is too large")
        if not _holds(signer.key, signed.signature, _context(kind.kind) + signed.body):
            raise NotAuthenticError(f"the signature on the {kind.kind} is wrong")
        try:
            return schema.unpack(kind, signed.body), signer
        except schema.FormatError as error:
            raise NotAuthenticError(f"the {kind.kind} is malformed: {error}") from None


def _context(kind: str) -> bytes:
    """Keeps a signature on one kind of statement from passing for another."""
    return f"packmule/1/{kind}\0".encode()


def _piece_statement(item: bytes, number: int, data: bytes) -> bytes:
    return _context("piece") + item + number.to_bytes(8, "big") + hashlib.sha256(data).digest()


def _holds(key: Ed25519PublicKey, signature: bytes, statement: bytes) -> bool:
    try:
        key.verify(signature, statement)
    except InvalidSignature:
        return False
    return True
