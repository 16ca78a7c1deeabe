"""`llrf-emu drill`."""

import secrets
from typing import Annotated

import typer

from llrf_clients.cli import options, serving
from llrf_emulator.wire.plan import Clock
from llrf_ioc.profiles.profile import load_profiles
from llrf_ioc.pvs import DEFAULT_PREFIX


def drill(
    source: Annotated[
        str | None,
        typer.Argument(
            metavar="NAME|FILE",
            help="A built-in drill or a drill file. Leave it out to list the built-in drills.",
        ),
    ] = None,
    seed: Annotated[
        int | None,
        typer.Option(
            min=0,
            max=2**63 - 1,
            metavar="N",
            help="The seed for the hidden errors. By default, each run draws a new seed.",
        ),
    ] = None,
    settings: options.Settings = None,
    wait: Annotated[
        bool | None,
        typer.Option(
            help="Wait for Start, or for the trainee's first action. This is the default when the "
            "page is served."
        ),
    ] = None,
    clock: serving.ClockOption = Clock.REALTIME,
    speed: serving.Speed = None,
    prefix: serving.Prefix = DEFAULT_PREFIX,
    profile: serving.Profiles = None,
    site_names: serving.SiteNames = False,
    bind: serving.Bind = "127.0.0.1",
    keys_file: serving.Keys = None,
    is_open: serving.Open = False,
    ports: serving.PortsOption = serving.Ports.DEFAULT,
    ca_port: serving.CaPort = None,
    zmq_port: serving.ZmqPort = None,
    web_port: serving.WebPort = None,
    web: serving.Web = True,
    pva: serving.Pva = False,
    ready_file: serving.ReadyFile = None,
    record: serving.Record = None,
    stay: Annotated[
        bool | None,
        typer.Option(
            help="Keep serving after the debrief. This is the default when the page is served."
        ),
    ] = None,
    stop_with_input: serving.StopWithInput = False,
) -> None:
    """Run a drill for an operator in training. Exit with status 1 if the trainee fails."""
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
    config, script = load_drill(source, given["seed"], options.overrides(settings))
    given["profiles"] = load_profiles(profile or (), config.count)
    script["started_by"] = "trainee" if (web if wait is None else wait) else ""
    serving.run_service(
        config,
        given,
        None,
        {"drill": script, "record_signals": ["probe", "forward", "reverse", "field"]},
    )
