"""What the fleet's signed list of revocations means.

An entry is a node's name, which shuts that name out for good and discards its files. The others are
about one key or one carrier's pass, and have a name's form so that nodes which know only names pass
them on.
"""

import secrets
from collections.abc import Collection, Container

from agent.security import passes
from agent.security.certificates import Member

_SHUT, _ENDED, _WITHDRAWN = "revoked-key.", "discarded-key.", "withdrawn-pass."


def shut(member: Member) -> str:
    """The entry that denies this key any session, but still lets its files in, kept apart."""
    return _SHUT + member.fingerprint


def ended(member: Member) -> str:
    """The entry that denies this key any session, and discards the files that it signed."""
    return _ENDED + member.fingerprint


def replaced(member: Member, mark: str) -> str:
    """The entry that says that the order with this mark gave the key a successor.

    By itself it denies nothing.
    """
    return f"{shut(member)}.by-{mark}"


def is_replaced(entries: Collection[str], member: Member) -> bool:
    prefix = replaced(member, "")
    return shuts_out(entries, member) and any(entry.startswith(prefix) for entry in entries)


def reprieved(member: Member) -> str:
    """The entry that says that this key's files were let in after its name had been revoked."""
    return f"{shut(member)}.reprieved"


def withdrawn(serial: str) -> str:
    """The entry that makes every carrier's page refuse the pass with this serial."""
    return _WITHDRAWN + serial


def new_withdrawal(carrier: str) -> str:
    """An entry that counts as one more withdrawal of this carrier's passes.

    Each is unlike any other, so one that a restored collector makes adds to those that it forgot.
    """
    return _withdrawal_prefix(carrier) + secrets.token_hex(8)


def withdrawals(entries: Collection[str], carrier: str) -> int:
    prefix = _withdrawal_prefix(carrier)
    return sum(entry.startswith(prefix) for entry in entries)


def refuses(entries: Collection[str], held: passes.Pass) -> bool:
    """Whether the pass is withdrawn, by its serial or by a later withdrawal of its name."""
    return withdrawn(held.serial) in entries or withdrawals(entries, held.name) > held.generation


def _withdrawal_prefix(carrier: str) -> str:
    return f"{_WITHDRAWN}{passes.tag(carrier)}."


def is_name(entry: str) -> bool:
    return not entry.startswith((_SHUT, _ENDED, _WITHDRAWN))


def shuts_out(entries: Container[str], member: Member) -> bool:
    return member.name in entries or shut(member) in entries or ended(member) in entries


def discards(entries: Container[str], member: Member) -> bool:
    """Whether the files that this member signed are to be dropped."""
    return ended(member) in entries or (member.name in entries and shut(member) not in entries)
