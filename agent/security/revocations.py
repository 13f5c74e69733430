"""What the fleet's signed list of revocations means.

An entry is a node's name, which shuts that name out for good and discards its files. The others are
about one key or one carrier's pass, and have a name's form so that nodes which know only names pass
them on.
"""

from collections.abc import Container

from agent.security.certificates import Member

_SHUT, _ENDED, _WITHDRAWN = "revoked-key.", "discarded-key.", "withdrawn-pass."


def shut(member: Member) -> str:
    """The key gets no session, but files that it signed are still let in, apart."""
    return _SHUT + member.fingerprint


def ended(member: Member) -> str:
    """And now they are not."""
    return _ENDED + member.fingerprint


def withdrawn(serial: str) -> str:
    """The pass with this serial opens no carrier's page."""
    return _WITHDRAWN + serial


def is_name(entry: str) -> bool:
    return not entry.startswith((_SHUT, _ENDED, _WITHDRAWN))


def shuts_out(entries: Container[str], member: Member) -> bool:
    return member.name in entries or shut(member) in entries or ended(member) in entries


def discards(entries: Container[str], member: Member) -> bool:
    """Whether the files that it signed are dropped."""
    return ended(member) in entries or (member.name in entries and shut(member) not in entries)
