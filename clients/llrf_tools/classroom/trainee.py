"""One trainee's station, as the instructor follows it."""

import asyncio
import contextlib
from typing import Any

from llrf_emulator.errors import LlrfError
from llrf_emulator.wire.status import Status
from llrf_ioc.mirror import Mirror
from llrf_ioc.service import Service


class Trainee:
    mirror: Mirror

    def __init__(self, name: str, service: Service, token: str) -> None:
        self.name, self.service, self._token = name, service, token
        self.results: list[dict[str, Any]] = []
        self.is_answering = True
        self._catching_up = asyncio.Lock()

    async def start(self) -> None:
        await self.service.start()
        self.mirror = Mirror(self.service.plan, is_instructor=True)
        await self.mirror.refresh()

    async def close(self) -> None:
        with contextlib.suppress(AttributeError):
            self.mirror.close()
        await self.service.close()

    @property
    def status(self) -> Status:
        return self.mirror.status

    @property
    def drill(self) -> dict[str, Any]:
        return self.status.drill or {}

    def link(self, host: str) -> str:
        """The trainee's own address, which opens no other station."""
        return f"{self.root(host)}drill?token={self._token}"

    def root(self, host: str) -> str:
        return f"http://{host}:{self.service.facts['web'].rpartition(':')[2]}"

    async def catch_up(self) -> None:
        """Read the station's state, and fetch the attempts that have ended."""
        try:
            async with self._catching_up:
                await self.mirror.refresh()
                while len(self.results) < (self.status.instructor or {})["results"]:
                    reply = await self.mirror.ask("result", number=len(self.results) + 1)
                    self.results.append(reply[0])
            self.is_answering = True
        except LlrfError:
            self.is_answering = False
