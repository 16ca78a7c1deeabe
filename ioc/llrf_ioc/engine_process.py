"""The process that runs a service's engine. The services of a class share one."""

import asyncio
from dataclasses import asdict
from typing import Any

from llrf_emulator.wire.plan import Plan
from llrf_ioc.children import Child


class EngineProcess:
    """It starts its engines once it has been given a plan for each of its `stations`."""

    def __init__(self, stations: int = 1) -> None:
        self._stations = stations
        self._plans: list[Plan] = []
        self._child: Child | None = None
        self._report: dict[str, Any] | None = None
        self._turn = asyncio.Lock()
        self._is_ordered = asyncio.Event()

    async def take(self, plan: Plan) -> Child:
        async with self._turn:
            self._child = self._child or await Child.start("engine", "llrf_emulator.engine", None)
        self._plans.append(plan)
        if len(self._plans) == self._stations:
            self._child.order({"plans": [asdict(each) for each in self._plans]})
            self._is_ordered.set()
        return self._child

    async def ready(self, plan: Plan) -> dict[str, Any]:
        """The ports and the warnings of that plan's engine, once it runs."""
        await self._is_ordered.wait()
        async with self._turn:
            assert self._child
            self._report = self._report or await self._child.ready()
        return dict(self._report["engines"][self._plans.index(plan)])
