"""The carrier's page, by which a phone or a laptop carries packs with only a browser."""

import asyncio

from agent.daemon.carrying import CarrierService
from agent.daemon.service import Service


async def serve_carriers(service: Service) -> None:
    """Serve sticks, and also the carrier's page if that is set."""
    carrying = CarrierService(service)
    async with asyncio.TaskGroup() as group:
        group.create_task(carrying.run())
        if service.node.config.carrier_page is not None:
            # Imported late, since aiohttp costs memory and most devices do not need it.
            from agent.daemon.phones.site import CarrierSite

            await CarrierSite(service, carrying).run()
