"""`serve`, `drill`, `linac` and `keys`: the commands that start services."""

import asyncio
import contextlib
import json
import secrets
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
from llrf_emulator.errors import InputError, shown
from llrf_emulator.recording.layout import UNITS
from llrf_emulator.wire.access import Access, write_keys
from llrf_emulator.wire.children import await_parents_end
from llrf_emulator.wire.plan import DEFAULT_ZMQ_PORT, Clock, Plan
from llrf_ioc.pvs import DEFAULT_PREFIX

_RECORDED_RATE_HZ = 10e3


class Ports(StrEnum):
    DEFAULT = "default"
    AUTO = "auto"


def _port(text: str) -> Any:
    return typer.Option(min=1, max=65532, metavar="PORT", help=text)


ClockOption = Annotated[Clock, typer.Option(case_sensitive=False, help="Who waits for whom.")]
Speed = Annotated[
    float | None, typer.Option(metavar="X", help="Simulated seconds for each of the wall clock.")
]
Prefix = Annotated[str, typer.Option(help="The start of every PV's name.")]
Bind = Annotated[
    str, typer.Option(metavar="ADDRESS", help="Beyond loopback it needs --keys or --open.")
]
Keys = Annotated[
    Path | None,
    typer.Option("--keys", metavar="FILE", help="The server.toml from `llrf-emu keys`."),
]
Open = Annotated[
    bool, typer.Option("--open", help="Let anyone who reaches the address drive the station.")
]
ReadOnly = Annotated[bool, typer.Option("--read-only", help="Refuse every write.")]
PortsOption = Annotated[
    Ports, typer.Option(case_sensitive=False, help="`auto` takes any free ports.")
]
CaPort = Annotated[
    int | None, _port("By default EPICS_CAS_SERVER_PORT, EPICS_CA_SERVER_PORT or 5064.")
]
ZmqPort = Annotated[
    int | None, _port("The control port, 7600 by default. The next three are used too.")
]
WebPort = Annotated[int | None, _port("The page's, 7680 by default.")]
Web = Annotated[bool, typer.Option(help="Serve the page.")]
Pva = Annotated[bool, typer.Option("--pva", help="Serve the PVs over pvAccess too.")]
ReadyFile = Annotated[
    Path | None, typer.Option(metavar="PATH", help="Written as JSON once every port answers.")
]
Record = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Record the run to a new HDF5 file.")
]
StopWithInput = Annotated[
    bool, typer.Option("--stop-with-input", help="Stop when standard input is closed.")
]


def serve(
    source: options.Source = "xfel",
    ideal: options.Ideal = False,
    settings: options.Settings = None,
    seed: options.Seed = 0,
    clock: ClockOption = Clock.REALTIME,
    speed: Speed = None,
    prefix: Prefix = DEFAULT_PREFIX,
    bind: Bind = "127.0.0.1",
    keys_file: Keys = None,
    is_open: Open = False,
    read_only: ReadOnly = False,
    ports: PortsOption = Ports.DEFAULT,
    ca_port: CaPort = None,
    zmq_port: ZmqPort = None,
    web_port: WebPort = None,
    web: Web = True,
    pva: Pva = False,
    ready_file: ReadyFile = None,
    record: Record = None,
    record_every: Annotated[
        int | None,
        typer.Option(
            min=1,
            max=10**9,
            metavar="N",
            help="Keep every Nth sample of the waveforms. By default about 10,000 a second.",
        ),
    ] = None,
    record_signals: Annotated[
        str, typer.Option(metavar="NAMES", help=f"Some of {','.join(UNITS)}.")
    ] = "probe,forward,reverse,field",
    plugin: options.Plugin = "",
    on_the_second: Annotated[
        bool,
        typer.Option(
            "--on-the-second",
            help="Start on a whole second of the wall clock, as other stations can too.",
        ),
    ] = False,
    stop_with_input: StopWithInput = False,
) -> None:
    """Run a station, and serve it over EPICS, ZMQ and a page."""
    given = dict(locals())
    signals = list(
        dict.fromkeys(name.strip().lower() for name in record_signals.split(",") if name.strip())
    )
    if unknown := set(signals) - set(UNITS):
        raise InputError(
            f"--record-signals takes some of {', '.join(UNITS)}, not {shown(min(unknown))}."
        )
    config = options.station(source, settings, ideal)
    extras = {"plugin": plugin, "record_signals": signals, "starts_on_the_second": on_the_second}
    _run(config, given, record_every, extras)


def drill(
    source: Annotated[
        str | None, typer.Argument(metavar="NAME|FILE", help="Without one, the drills are listed.")
    ] = None,
    seed: Annotated[
        int | None,
        typer.Option(min=0, max=2**63 - 1, metavar="N", help="By default a new one each time."),
    ] = None,
    clock: ClockOption = Clock.REALTIME,
    speed: Speed = None,
    prefix: Prefix = DEFAULT_PREFIX,
    bind: Bind = "127.0.0.1",
    keys_file: Keys = None,
    is_open: Open = False,
    ports: PortsOption = Ports.DEFAULT,
    ca_port: CaPort = None,
    zmq_port: ZmqPort = None,
    web_port: WebPort = None,
    web: Web = True,
    pva: Pva = False,
    ready_file: ReadyFile = None,
    record: Record = None,
    stay: Annotated[
        bool | None,
        typer.Option(help="Keep serving after the debrief. By default, if the page is on."),
    ] = None,
    stop_with_input: StopWithInput = False,
) -> None:
    """Run a drill for an operator in training. It exits 1 if the drill ends and is failed."""
    given = dict(locals())
    from llrf_emulator.config.drill import drill_names, load_drill

    if source is None:
        options.print_table(
            "Drills", ("", ""), [(name, load_drill(name, 0)[1]["title"]) for name in drill_names()]
        )
        return
    given |= {
        "seed": secrets.randbelow(10**6) if seed is None else seed,
        "read_only": False,
        "stay": web if stay is None else stay,
    }
    config, script = load_drill(source, given["seed"])
    _run(
        config,
        given,
        None,
        {"drill": script, "record_signals": ["probe", "forward", "reverse", "field"]},
    )


def linac(
    file: Annotated[Path, typer.Argument(help="A linac file.")],
    host: Annotated[
        str,
        typer.Option(metavar="ADDRESS", help="Serve the stations that the file puts on this host."),
    ] = "127.0.0.1",
    keys_file: Keys = None,
    is_open: Open = False,
    ports: PortsOption = Ports.DEFAULT,
    web: Web = False,
    ready_file: ReadyFile = None,
    stop_with_input: StopWithInput = False,
    trigger: Annotated[
        bool,
        typer.Option(
            "--trigger", help="Fire one beam pulse in all stations of a linac that is running."
        ),
    ] = False,
) -> None:
    """Serve several stations on a common trigger and beam permit."""
    from llrf_clients import linac as linacs

    if trigger:
        addresses = [member.address for member in linacs.read_linac(file)]
        if ready_file:
            addresses = [
                station["zmq"] for station in json.loads(ready_file.read_text())["stations"]
            ]
        for address, sample in zip(addresses, linacs.trigger(addresses), strict=True):
            print(f"{address} fires at sample {sample}")
        return
    Access.chosen(host, keys_file, is_open, False)
    flags = [f"--keys={keys_file}"] * bool(keys_file) + ["--open"] * is_open
    made = linacs.Linac(file, host, flags, web, ports is Ports.AUTO, ready_file)
    asyncio.run(_until_stopped(made.run, stop_with_input))


def keys(
    folder: Annotated[Path, typer.Argument(help="Where to put server.toml and client.toml.")],
) -> None:
    """Make the keys and tokens for a service that listens beyond this machine."""
    server, client = write_keys(folder)
    print(f"Serve with:     llrf-emu serve --bind ADDRESS --keys {server}")
    print(f"Clients need:   export LLRF_KEYS={client}")


def _run(
    config: StationConfig, given: dict[str, Any], record_every: int | None, extras: dict[str, Any]
) -> None:
    from llrf_clients.cli import announce
    from llrf_ioc.ca.network import configured_port
    from llrf_ioc.service import DEFAULT_PVA_PORT, DEFAULT_WEB_PORT, Offer, Service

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
    offer = Offer(
        prefix=given["prefix"],
        ca_port=given["ca_port"] or (configured_port() if is_fixed else 0),
        web_port=given["web_port"] or DEFAULT_WEB_PORT * is_fixed if given["web"] else None,
        pva_port=DEFAULT_PVA_PORT * is_fixed if given["pva"] else None,
        record=given["record"],
        ready_file=given["ready_file"],
    )
    service = Service(plan, offer, lambda text: print(text, file=sys.stderr, flush=True))
    coach = announce.Coach(service, given["stay"]) if plan.drill else None

    async def run() -> None:
        try:
            await service.start()
            announce.print_addresses(service.facts, plan)
            await (coach.run() if coach else service.run())
        finally:
            await service.close()

    asyncio.run(_until_stopped(run, given["stop_with_input"]))
    if coach and coach.has_failed:
        raise typer.Exit(1)


async def _until_stopped(work: Callable[[], Awaitable[None]], stop_with_input: bool) -> None:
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
