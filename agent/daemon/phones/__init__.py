"""The carrier's page, by which a phone or a laptop carries packs with only a browser."""

from collections.abc import Callable, Coroutine
from typing import Any

from agent.daemon.carrying import CarrierService
from agent.daemon.parts import NodeParts
from agent.daemon.service import Service


def carrier_duties(parts: NodeParts) -> list[Callable[[Service], Coroutine[Any, Any, None]]]:
    """For sticks, and for the page if it is set."""
    carrying, node = CarrierService(parts), parts.node
    if node.config.carrier_page is None:
        return [carrying.run]
    # Imported late, since aiohttp costs memory and most devices do not need it.
    from agent.daemon.phones.site import CarrierSite

    return [carrying.run, CarrierSite(node, carrying).run]
