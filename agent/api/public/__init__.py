"""Packmule's public Python API: exactly the names below. docs/python.md describes it."""

from agent.api.client import NotRunningError
from agent.api.library import AsyncClient, Client
from agent.api.records import Item, NotDeliveredError, Status
from agent.base.errors import PackmuleError

__all__ = [
    "AsyncClient",
    "Client",
    "Item",
    "NotDeliveredError",
    "NotRunningError",
    "PackmuleError",
    "Status",
]
