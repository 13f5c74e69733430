"""Keeping an edge's allowance across restarts, and showing it."""

import asyncio
import math
import time

from agent.base.errors import PackmuleError
from agent.daemon.service import Service
from agent.engine.node import Node
from infra_gateway.mqtt.allowance import Allowance, Usage
from infra_gateway.mqtt.client import heartbeat_s

_FACT = "broker usage"
_LOOK_S = 0.5
_SAVE_S = 300.0
# Save after this share of a limit is used, which is about the most that a power cut leaves
# uncounted.
_SAVE_SHARE = 0.005


class Metering:
    """Owns an edge's `Allowance`: it saves the usage in the store, and reports it in `status`.

    `run` is for the event loop, and writes to the store through the engine.
    """

    def __init__(self, node: Node) -> None:
        """Read the saved usage from the store. Call this before the engine has its thread."""
        self._node = node
        self._saved = node.index.facts.get(_FACT, dict[str, Usage]) or {}
        beat_s = heartbeat_s(node.config)
        self.allowance = Allowance(node.config, beat_s, self._saved, node.clock.now, time.time)
        if self.allowance and not node.identity.is_edge:
            setting = self.allowance.report()[0]["setting"]
            raise PackmuleError(f"{setting} is for an edge gateway: set it there")

    async def run(self, service: Service) -> None:
        saved_at_s = time.monotonic()
        ration = self._node.local.ration

        def meter(share: float) -> float:
            """The collector may also be reached directly, which costs nothing."""
            return self.allowance.spare_bytes(share) if service.sessions.is_capped else math.inf

        ration.meter = meter if self.allowance else None
        try:
            while self.allowance:
                self.allowance.held_share = ration.held_share
                service.notes["broker_limits"] = self.allowance.report()
                if (problem := self.allowance.problem()) != self._node.problems.get("limit"):
                    await service.attempt(self._node.problems.note, "limit", problem)
                if self._has_moved() or time.monotonic() > saved_at_s + _SAVE_S:
                    saved_at_s = time.monotonic()
                    await self._save(service)
                await asyncio.sleep(_LOOK_S)
        finally:
            if self.allowance:
                await self._save(service)

    def _has_moved(self) -> bool:
        return any(
            abs(each["used_bytes"] - self._saved.get(each["setting"], Usage()).used_bytes)
            > _SAVE_SHARE * each["limit_bytes"]
            for each in self.allowance.report()
        )

    async def _save(self, service: Service) -> None:
        self._saved = self.allowance.usage()
        await service.attempt(self._node.index.facts.set, _FACT, self._saved)
