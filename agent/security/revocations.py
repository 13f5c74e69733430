"""What the fleet's signed list of revocations means.

An entry is a node's name, which shuts that name out for good and discards its files. The others are
about one key or one carrier's pass, and have a name's form so that nodes which know only names pass
them on.
"""

from collections.abc import Container

from agent.security.certificates import Member

_SHUT, _ENDED, _WITHDRAWN = "revoked-key.", "discarded-key.", "withdrawn-pass."


def shut(member: Member) -> str:
    """The entry that denies this key any session, but still lets its files in, kept apart."""
    return _SHUT + member.fingerprint


def ended(member: Member) -> str:
    """The entry that denies this key any session, and discards the files that it signed."""
    return _ENDED + member.fingerprint


def withdrawn(serial: str) -> str:
    """The entry that makes every carrier's page refuse the pass with this serial."""
    return _WITHDRAWN + serial


def is_name(entry: str) -> bool:
    return not entry.startswith((_SHUT, _ENDED, _WITHDRAWN))


def shuts_out(entries: Container[str], member: Member) -> bool:
    return member.name in entries or shut(member) in entries or ended(member) in entries


def discards(entries: Container[str], member: Member) -> bool:
    """Whether the files that this member signed are to be dropped."""
    return ended(member) in entries or (member.name in entries and shut(member) not in entries)
