"""The carrier's page, by which a phone or a laptop carries packs with only a browser."""

from collections.abc import Callable, Coroutine
from typing import Any

from agent.daemon.carrying import Carrying
from agent.daemon.service import Service
from agent.engine.node import Node


def carrier_duties(node: Node) -> list[Callable[[Service], Coroutine[Any, Any, None]]]:
    """For sticks, and for the page if it is set."""
    carrying = Carrying(node)
    if node.config.carrier_page is None:
        return [carrying.run]
    from agent.daemon.phones.site import CarrierSite  # aiohttp costs memory that most devices spare

    return [carrying.run, CarrierSite(node, carrying).run]
