"""The members that the collector has invited, by the certificates that it kept."""

import contextlib
import os
from collections.abc import Callable
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding

from agent.security.certificates import Member, NotAuthenticError

CURRENT, REPLACED = ".pem", ".replaced"


def certificate_in(record: Path) -> bytes:
    return x509.load_pem_x509_certificate(record.read_bytes()).public_bytes(Encoding.DER)


class Roster:
    """The invited members, read from the folder of their certificates.

    Each call lists the folder afresh, since `invite` adds to it while the daemon runs. A
    certificate is checked again only when its file has changed.
    """

    def __init__(self, folder: Path, member: Callable[[bytes], Member]) -> None:
        self._folder, self._member = folder, member
        self._read: dict[tuple[str, int], Member] = {}

    def members(self, ending: str = CURRENT) -> list[Member]:
        """The members whose records have this ending. An unreadable record is left out."""
        found = []
        with contextlib.suppress(OSError), os.scandir(self._folder) as entries:
            for entry in (entry for entry in entries if entry.name.endswith(ending)):
                with contextlib.suppress(OSError, ValueError, NotAuthenticError):
                    if (key := (entry.name, entry.stat().st_ctime_ns)) not in self._read:
                        self._read[key] = self._member(certificate_in(Path(entry)))
                    found.append(self._read[key])
        return found
