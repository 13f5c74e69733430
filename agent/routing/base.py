"""The interface between a node and its policy.

A policy decides only between devices. At a gateway every node sends all that the gateway lacks.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, NamedTuple, Protocol

from agent.model.hop import Path
from agent.model.summary import Route
from agent.schema import ByteCount, Limit, NodeName

MAX_GIVERS = 64


class Share(NamedTuple):
    """Bytes of an item that its holder means to send along one route."""

    route: Annotated[tuple[NodeName, ...], Limit(0, 16)]
    size_bytes: ByteCount


Plan = Annotated[tuple[Share, ...], Limit(0, 256)]


class Load(NamedTuple):
    """The part of an item that one node answers for.

    The plan is as the policy last left it, so it may cover more or fewer bytes than are there.
    """

    size_bytes: ByteCount = 0
    plan: Plan = ()
    givers: Annotated[tuple[NodeName, ...], Limit(0, MAX_GIVERS)] = ()


@dataclass(frozen=True)
class Side:
    """One of the two nodes at an encounter."""

    name: str
    policy: str
    paths: Mapping[Route, Path]
    at_gateway: bool = False


@dataclass(frozen=True)
class Cargo:
    """An item at an encounter, seen from the deciding node."""

    item_id: bytes
    source: str
    remaining_s: float
    mine: Load
    theirs: Load = Load()  # noqa: RUF009 (immutable)
    spare_bytes: int = 0  # at the source: bytes that relays carry, of which it keeps a copy


@dataclass(frozen=True)
class Decision:
    item_id: bytes
    size_bytes: int  # to hand over; what goes beyond the node's load comes from its spare bytes
    plan: Plan  # the node's own plan, before anything moves
    peer_plan: Plan  # the peer's plan, should all of it move


class Policy(Protocol):
    name: str

    def decide(self, me: Side, peer: Side, cargo: Sequence[Cargo]) -> list[Decision]:
        """Decisions in the order in which to use the contact. Items left out stay as they are."""
        ...
