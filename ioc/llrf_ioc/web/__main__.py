"""Serves the page on a socket that the service has opened."""

import asyncio
import contextlib
import logging
import os
import signal
import socket
import threading
from collections.abc import AsyncIterator, Callable
from typing import Any

from llrf_emulator.wire.children import BETWEEN_SIGNS_OF_LIFE_S, await_parents_end, hear, tell
from llrf_emulator.wire.plan import Plan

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
    # NiceGUI would import matplotlib, which takes a second and is not used here.
    os.environ["MATPLOTLIB"] = "false"

    import uvicorn
    from fastapi import FastAPI
    from nicegui import run, ui

    from llrf_ioc.web import metrics, views
    from llrf_ioc.web.guard import Guard
    from llrf_ioc.web.room import Room

    # Nor is its pool of processes, whose semaphores a kill would leave behind.
    run.setup = lambda: None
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

    class Server(uvicorn.Server):
        def capture_signals(self) -> Any:
            return contextlib.nullcontext()

    app = FastAPI(lifespan=lifespan, openapi_url=None)
    metrics.add_route(app, room.operator)
    views.add_pages(room)
    app.add_middleware(Guard, access=plan.access)
    ui.run_with(
        app,
        title="llrf-emulator",
        tailwind=False,
        show_welcome_message=False,
        message_history_length=0,
        binding_refresh_interval=None,
    )
    logging.getLogger("nicegui").setLevel(logging.ERROR)
    server = Server(
        uvicorn.Config(app, log_level="error", proxy_headers=False, ws_per_message_deflate=False)
    )
    asyncio.run(server.serve([socket.socket(fileno=order["descriptor"])]))


if __name__ == "__main__":
    main()
