"""`llrf-emu watch`."""

import contextlib
import time
from typing import Annotated, Any

import typer

from llrf_clients.cli import options
from llrf_clients.client import Client
from llrf_emulator.wire.status import Status
from llrf_tools import remote


def watch(
    address: options.Address = None,
    count: Annotated[
        int,
        typer.Option(
            min=0, metavar="N", help="Stop after N updates. With 0, run until interrupted."
        ),
    ] = 0,
    timeout_s: options.Timeout = 5.0,
) -> None:
    """Show a running station live in the terminal."""
    from rich.console import Console
    from rich.live import Live

    console, views = Console(highlight=False), 0
    with (
        Client(address, timeout_s) as client,
        contextlib.suppress(KeyboardInterrupt),
        contextlib.ExitStack() as stack,
    ):
        first = _view(client.status())
        show: Any = (
            stack.enter_context(Live(first, console=console)).update
            if console.is_terminal
            else console.print
        )
        while True:
            show(_view(client.status()))
            if (views := views + 1) == count:
                return
            time.sleep(0.2 if console.is_terminal else 1)


def _view(status: Status) -> Any:
    title = f"{status.readings['station']} at {status.readings['time_s']:.1f} s"
    return options.table(title, ("", ""), remote.overview(status))
