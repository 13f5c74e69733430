"""The operator's last order about each name, which also binds keys that turn up later.

A collector that was restored from a backup may hear of a key that it has no record of. That key
was admitted either after the last order on record, or before an order that was given since the
restore. No date can tell which. So each order has a random mark, and a certificate lists the marks
of the orders and keys that came before it. **An order binds every key that does not list it.**
"""

import secrets
import zlib
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass

from agent.base.errors import failing_as
from agent.host.state_folder import StateFolder
from agent.members.rolls import open_roll
from agent.security import revocations
from agent.security.certificates import Member

# The kinds: `revoke`, with `--keep-files`; and `invite --replace`, with `--drop-files`.
REVOKE, REVOKE_KEEPING, REPLACE, REPLACE_DROPPING = "revoke", "keep", "replace", "drop"
_MARK_DIGITS = 8
_MOST_MARKS = 128  # so many fit in a certificate, and each new card adds two


@dataclass(frozen=True)
class Order:
    """What `revoke` or `invite --replace` last asked for one name."""

    kind: str
    history: tuple[str, ...]  # the marks of the orders about this name, ending with its own

    @property
    def mark(self) -> str:
        return self.history[-1]

    def marks(self, keys: Sequence[Member]) -> tuple[str, ...]:
        """What the certificate of the successor to these keys must list, this order first."""
        newest_first = [*reversed(self.history), *map(_mark, keys)]
        newest_first += (mark for key in keys for mark in key.follows)
        return tuple(dict.fromkeys(newest_first))[:_MOST_MARKS]


def give(folder: StateFolder, name: str, kind: str) -> Order:
    """Record a new order about a name, in place of the last."""
    earlier = last.history if (last := load(folder, name)) else ()
    order = Order(kind, (*earlier, secrets.token_hex(_MARK_DIGITS // 2))[-_MOST_MARKS // 2 :])
    with open_roll(folder, folder.orders) as roll:
        roll.swap(name.lower(), _as_text([kind, *order.history]))
    return order


def load(folder: StateFolder, name: str) -> Order | None:
    """The last order about a name. A garbled one counts as none, since it could bind any key."""
    path = folder.orders / name.lower()
    with failing_as(f"cannot read {path}"):
        text = path.read_text(errors="replace") if path.exists() else ""
    words = text.split()[:-1]
    return Order(words[0], tuple(words[1:])) if words and text == _as_text(words) else None


def _as_text(words: Sequence[str]) -> str:
    line = " ".join(words)
    return f"{line} {zlib.crc32(line.encode())}\n"


def due(keys: Sequence[Member], order: Order | None, revoked: Collection[str]) -> list[str]:
    """The revocations that one name's keys and its last order call for, and that are not made."""
    entries: list[str] = []
    for key in keys:
        successor = next((other for other in keys if _mark(key) in other.follows), None)
        if order and order.mark not in key.follows:
            entries += _called_for(key, order, revoked)
        elif successor:  # its order is forgotten, but the successor's certificate tells of it
            entries += _called_for(key, Order(REPLACE, successor.follows[:1]), revoked)
    return [entry for entry in dict.fromkeys(entries) if entry not in revoked]


def _called_for(key: Member, order: Order, revoked: Collection[str]) -> Iterator[str]:
    shut, ended = revocations.shut(key), revocations.ended(key)
    if order.kind == REVOKE:
        yield key.name
        if shut in revoked and revocations.reprieved(key) not in revoked:
            yield ended
    elif order.kind == REVOKE_KEEPING:
        if shut not in revoked and ended not in revoked:
            yield from [revocations.reprieved(key), shut] if key.name in revoked else [shut]
    elif key.name not in revoked:
        if not revocations.is_replaced(revoked, key):
            yield revocations.replaced(key, order.mark)
        if not revocations.shuts_out(revoked, key):
            yield ended if order.kind == REPLACE_DROPPING else shut


def _mark(key: Member) -> str:
    return key.fingerprint[:_MARK_DIGITS]
