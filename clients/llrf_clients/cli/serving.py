"""The flags of the commands that start services, and how a service is run from them."""

import asyncio
import contextlib
import signal
import sys
import threading
from collections.abc import Awaitable, Callable
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from llrf_clients.cli import options
from llrf_emulator.config.station_config import StationConfig
from llrf_emulator.errors import InputError
from llrf_emulator.wire.access import Access
from llrf_emulator.wire.children import await_parents_end
from llrf_emulator.wire.plan import DEFAULT_ZMQ_PORT, Clock, Plan

_RECORDED_RATE_HZ = 10e3


class Ports(StrEnum):
    DEFAULT = "default"
    AUTO = "auto"


def _port(text: str) -> Any:
    return typer.Option(min=1, max=65532, metavar="PORT", help=text)


ClockOption = Annotated[
    Clock,
    typer.Option(
        case_sensitive=False,
        help="When simulated time advances: with the wall clock (realtime), when your "
        "controller answers (lockstep), or as fast as possible (free).",
    ),
]
Speed = Annotated[
    float | None, typer.Option(metavar="X", help="Run at this multiple of real time.")
]
Prefix = Annotated[str, typer.Option(help="The prefix of every PV name.")]
Profiles = Annotated[
    list[str] | None,
    typer.Option(
        "--profile",
        metavar="NAME=PREFIX",
        help="Also serve a site's own PV names under this prefix. NAME is a shipped profile, such "
        "as lcls2, or a file. Repeat it for each further cavity.",
    ),
]
SiteNames = Annotated[
    bool,
    typer.Option(
        "--site-names",
        help="Serve a profile's real names beyond loopback. Use it only on a network that has no "
        "client of the real machine.",
    ),
]
Bind = Annotated[
    str,
    typer.Option(
        metavar="ADDRESS",
        help="The address to listen on. Any address but loopback needs --keys or --open.",
    ),
]
Keys = Annotated[
    Path | None,
    typer.Option(
        "--keys",
        metavar="FILE",
        help="Restrict access with the server.toml that `llrf-emu keys` wrote.",
    ),
]
Open = Annotated[
    bool, typer.Option("--open", help="Let anyone who reaches the address drive the station.")
]
ReadOnly = Annotated[bool, typer.Option("--read-only", help="Refuse every write.")]
PortsOption = Annotated[
    Ports,
    typer.Option(
        case_sensitive=False, help="Use the `default` ports, or with `auto` any free ports."
    ),
]
CaPort = Annotated[
    int | None,
    _port(
        "The Channel Access port. The default is EPICS_CAS_SERVER_PORT, then "
        "EPICS_CA_SERVER_PORT, then 5064."
    ),
]
ZmqPort = Annotated[
    int | None,
    _port("The ZMQ control port, 7600 by default. The service also uses the next three ports."),
]
WebPort = Annotated[int | None, _port("The port of the control-room page, 7680 by default.")]
Web = Annotated[bool, typer.Option(help="Serve the control-room page.")]
Pva = Annotated[bool, typer.Option("--pva", help="Serve the PVs over pvAccess too.")]
ReadyFile = Annotated[
    Path | None,
    typer.Option(
        metavar="PATH",
        help="Write the service's addresses to this JSON file once every port answers.",
    ),
]
Record = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Record the run to a new HDF5 file.")
]
StopWithInput = Annotated[
    bool, typer.Option("--stop-with-input", help="Stop when standard input is closed.")
]


def run_service(
    config: StationConfig, given: dict[str, Any], record_every: int | None, extras: dict[str, Any]
) -> None:
    from llrf_ioc.ca.network import configured_port
    from llrf_ioc.service import DEFAULT_PVA_PORT, DEFAULT_WEB_PORT, Service, ServiceOptions
    from llrf_tools import announce

    speed, is_fixed = given["speed"], given["ports"] is Ports.DEFAULT
    if speed is not None and (given["clock"] is Clock.FREE or not 1e-9 <= speed <= 1e6):
        raise InputError("--speed must be from 1e-9 to 1e6, and has no meaning with --clock free.")
    options.check_writable(given["record"], given["ready_file"])
    if given["record"] and given["record"].exists():
        raise InputError(
            f"--record: {given['record']} exists. Name a new file, so that nothing is lost."
        )
    every = record_every or int(config["sample_rate_hz"] / _RECORDED_RATE_HZ) | 1
    plan = Plan(
        station=config.to_dict(),
        seed=given["seed"],
        clock=given["clock"],
        speed=speed,
        access=Access.chosen(
            given["bind"], given["keys_file"], given["is_open"], given["read_only"]
        ),
        zmq_port=given["zmq_port"] or DEFAULT_ZMQ_PORT * is_fixed,
        record_every=every if given["record"] else 0,
        **extras,
    )
    service_options = ServiceOptions(
        prefix=given["prefix"],
        ca_port=given["ca_port"] or (configured_port() if is_fixed else 0),
        web_port=given["web_port"] or DEFAULT_WEB_PORT * is_fixed if given["web"] else None,
        pva_port=DEFAULT_PVA_PORT * is_fixed if given["pva"] else None,
        record=given["record"],
        ready_file=given["ready_file"],
        profiles=given["profiles"],
        may_serve_site_names=given["site_names"],
        serves_shared_pvs=given.get("shared_pvs", True),
    )
    service = Service(plan, service_options, lambda text: print(text, file=sys.stderr, flush=True))
    coach = announce.Coach(service, given["stay"]) if plan.drill else None

    async def run() -> None:
        try:
            await service.start()
            announce.print_addresses(service.facts, plan)
            await (coach.run() if coach else service.run())
        finally:
            await service.close()

    asyncio.run(until_stopped(run, given["stop_with_input"]))
    if coach and coach.has_failed:
        raise typer.Exit(1)


async def until_stopped(work: Callable[[], Awaitable[None]], stop_with_input: bool) -> None:
    loop, task = asyncio.get_running_loop(), asyncio.ensure_future(work())

    def stop() -> None:
        # A second signal must not cut the cleaning up short.
        if not task.cancelling():
            task.cancel()

    def stop_at_the_end_of_input() -> None:
        await_parents_end()
        with contextlib.suppress(RuntimeError):
            loop.call_soon_threadsafe(stop)

    for number in (signal.SIGINT, signal.SIGTERM):
        loop.add_signal_handler(number, stop)
    if stop_with_input:
        threading.Thread(target=stop_at_the_end_of_input, daemon=True).start()
    with contextlib.suppress(asyncio.CancelledError):
        await task
