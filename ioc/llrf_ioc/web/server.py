"""A guarded web server for NiceGUI pages. A process can have only one."""

import contextlib
import logging
import os
from collections.abc import Callable
from typing import Any

from llrf_emulator.wire.access import Access


def page_server(access: Access, add_pages: Callable[[Any], None], lifespan: Any = None) -> Any:
    """A uvicorn server that leaves signals alone. `add_pages` gets its FastAPI application."""
    # NiceGUI would import matplotlib, which takes a second and is not used here.
    os.environ["MATPLOTLIB"] = "false"

    import uvicorn
    from fastapi import FastAPI
    from nicegui import run, ui

    from llrf_ioc.web.guard import Guard

    # Nor is its pool of processes, whose semaphores a kill would leave behind.
    run.setup = lambda: None

    class Server(uvicorn.Server):
        def capture_signals(self) -> Any:
            return contextlib.nullcontext()

    app = FastAPI(lifespan=lifespan, openapi_url=None)
    add_pages(app)
    app.add_middleware(Guard, access=access)
    ui.run_with(
        app,
        title="llrf-emulator",
        tailwind=False,
        show_welcome_message=False,
        message_history_length=0,
        # On a busy machine, a shorter one reloads pages, and loses the click that was under way.
        reconnect_timeout=30,
        binding_refresh_interval=None,
    )
    logging.getLogger("nicegui").setLevel(logging.ERROR)
    return Server(
        uvicorn.Config(app, log_level="error", proxy_headers=False, ws_per_message_deflate=False)
    )
