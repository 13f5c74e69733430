"""The members that the collector knows of, by the certificates that it keeps."""

import contextlib
import os
from collections.abc import Callable, Collection, Sequence
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding

from agent.security import revocations
from agent.security.certificates import Member, NotAuthenticError

# Each name has one current record. Its other keys were learned from the fleet, or were replaced.
CURRENT, LEARNED, REPLACED = _ENDINGS = ".pem", ".learned", ".replaced"


def certificate_in(record: Path) -> bytes:
    return _from_text(record.read_bytes())


def as_text(certificate: bytes) -> str:
    return x509.load_der_x509_certificate(certificate).public_bytes(Encoding.PEM).decode()


def _from_text(text: bytes) -> bytes:
    return x509.load_pem_x509_certificate(text).public_bytes(Encoding.DER)


def file_name(member: Member, ending: str) -> str:
    """The name of a record other than the current one."""
    return f"{member.name.lower()}.{member.fingerprint}{ending}"


def in_use(keys: Sequence[Member], revoked: Collection[str]) -> Member:
    """Of one name's keys, the first that is not shut out, or else the first with no successor."""
    if len(keys) == 1:
        return keys[0]
    return min(
        keys, key=lambda k: (revocations.shuts_out(revoked, k), revocations.is_replaced(revoked, k))
    )


class Roster:
    """The members, read from the folder of their certificates.

    Each call reads the folder afresh, since `invite` adds to it while the daemon runs. A
    certificate is checked again only when its file's content has changed.
    """

    def __init__(
        self,
        folder: Path,
        member: Callable[[bytes], Member],
        revoked: Callable[[], Collection[str]] = frozenset,
    ) -> None:
        self._folder, self._member, self._revoked = folder, member, revoked
        self._read: dict[bytes, Member] = {}

    def members(self) -> list[Member]:
        """The key that is in use under each name."""
        return [in_use(keys, self._revoked()) for keys in self.keys().values()]

    def keys(self) -> dict[str, list[Member]]:
        """Every key of each name, by the name in lower case, with the current record's first.

        An unreadable record is left out.
        """
        files, found = list[str](), dict[str, list[Member]]()
        with contextlib.suppress(OSError):
            files = sorted(os.listdir(self._folder))
        for file in (file for ending in _ENDINGS for file in files if file.endswith(ending)):
            with contextlib.suppress(OSError, ValueError, NotAuthenticError):
                if (text := (self._folder / file).read_bytes()) not in self._read:
                    self._read[text] = self._member(_from_text(text))
                member = self._read[text]
                if member not in (keys := found.setdefault(member.name.lower(), [])):
                    keys.append(member)
        return found
