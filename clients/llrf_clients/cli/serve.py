"""`llrf-emu serve`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from llrf_clients.cli import options, serving
from llrf_emulator import effects
from llrf_emulator.config.autosave import restore
from llrf_emulator.errors import InputError, shown
from llrf_emulator.recording.layout import UNITS
from llrf_emulator.wire.plan import Clock
from llrf_ioc.profiles.profile import load_profiles, with_settings
from llrf_ioc.pvs import DEFAULT_PREFIX


def serve(
    source: options.Source = "xfel",
    ideal: options.Ideal = False,
    settings: options.Settings = None,
    seed: options.Seed = 0,
    clock: serving.ClockOption = Clock.REALTIME,
    speed: serving.Speed = None,
    prefix: serving.Prefix = DEFAULT_PREFIX,
    profile: serving.Profiles = None,
    site_names: serving.SiteNames = False,
    shared_pvs: Annotated[
        bool,
        typer.Option(
            help="Serve the profile's PVs that neighbouring cavities share. Only one of several "
            "services should."
        ),
    ] = True,
    bind: serving.Bind = "127.0.0.1",
    keys_file: serving.Keys = None,
    is_open: serving.Open = False,
    read_only: serving.ReadOnly = False,
    ports: serving.PortsOption = serving.Ports.DEFAULT,
    ca_port: serving.CaPort = None,
    zmq_port: serving.ZmqPort = None,
    web_port: serving.WebPort = None,
    web: serving.Web = True,
    pva: serving.Pva = False,
    ready_file: serving.ReadyFile = None,
    record: serving.Record = None,
    record_every: Annotated[
        int | None,
        typer.Option(
            min=1,
            max=10**9,
            metavar="N",
            help="Record every Nth sample of the waveforms. The default keeps about 10,000 "
            "samples a second.",
        ),
    ] = None,
    record_signals: Annotated[
        str, typer.Option(metavar="NAMES", help=f"The signals to record, from {','.join(UNITS)}.")
    ] = "probe,forward,reverse,field",
    plugin: options.Plugin = "",
    effect: options.Effects = None,
    on_the_second: Annotated[
        bool,
        typer.Option(
            "--on-the-second",
            help="Start on a whole second of the wall clock, so that several stations pulse "
            "together.",
        ),
    ] = False,
    spin: Annotated[
        bool,
        typer.Option(
            "--spin",
            help="Never let the engine sleep. It then answers a real-time controller sooner, and "
            "takes a whole core.",
        ),
    ] = False,
    stop_with_input: serving.StopWithInput = False,
    autosave: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="Keep every changed setting in this file, and restore them from it at the start.",
        ),
    ] = None,
) -> None:
    """Run a station, and serve it over EPICS, ZMQ and a control-room page."""
    given = dict(locals())
    signals = list(
        dict.fromkeys(name.strip().lower() for name in record_signals.split(",") if name.strip())
    )
    if unknown := set(signals) - set(UNITS):
        raise InputError(
            f"--record-signals takes some of {', '.join(UNITS)}, not {shown(min(unknown))}."
        )
    config = options.station(source, settings, ideal)
    given["profiles"] = load_profiles(profile or (), config.count)
    config = with_settings(config, given["profiles"])
    extras: dict[str, Any] = {
        "plugin": plugin,
        "effects": [effects.identity(source) for source in effect or ()],
        "record_signals": signals,
        "starts_on_the_second": on_the_second,
        "spins": spin,
    }
    if autosave:
        options.check_writable(autosave)
        if autosave.resolve() in [path.resolve() for path in (record, ready_file) if path]:
            raise InputError("--autosave needs a file of its own.")
        config, extras["autosave"] = restore(config, autosave)
        if count := len(extras["autosave"]["restored"]):
            print(f"Restored {count} setting{'s' * (count > 1)} from {autosave}.")
    serving.run_service(config, given, record_every, extras)
