"""Serves the page on a socket that the service has opened."""

import asyncio
import contextlib
import os
import signal
import socket
import threading
from collections.abc import AsyncIterator, Callable
from typing import Any

from llrf_emulator.wire.children import BETWEEN_SIGNS_OF_LIFE_S, await_parents_end, hear, tell
from llrf_emulator.wire.plan import Plan
from llrf_ioc.web.server import page_server

_NICENESS = 5


def _end_with_parent() -> None:
    await_parents_end()
    os._exit(0)


async def _give_signs_of_life(report: Callable[[dict[str, Any]], None]) -> None:
    """From the event loop that serves the page, so that they stop when it hangs."""
    while True:
        await asyncio.sleep(BETWEEN_SIGNS_OF_LIFE_S)
        report({})


def main() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    order = hear()
    threading.Thread(target=_end_with_parent, daemon=True).start()

    from llrf_ioc.web.room import Room

    plan = Plan.from_dict(order["plan"])
    room = Room(plan, order["prefix"])

    @contextlib.asynccontextmanager
    async def lifespan(_: Any) -> AsyncIterator[None]:
        following = await room.open()
        living = asyncio.create_task(_give_signs_of_life(tell({})))
        os.nice(_NICENESS)
        yield
        following.cancel()
        living.cancel()

    def add_pages(app: Any) -> None:
        from llrf_ioc.web import metrics, views

        metrics.add_route(app, room.operator)
        views.add_pages(room)

    server = page_server(plan.access, add_pages, lifespan)
    asyncio.run(server.serve([socket.socket(fileno=order["descriptor"])]))


if __name__ == "__main__":
    main()
