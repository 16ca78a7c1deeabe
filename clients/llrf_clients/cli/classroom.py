"""`llrf-emu class`."""

import asyncio
import secrets
import time
from pathlib import Path
from typing import Annotated

import typer

from llrf_clients.cli import options, serving
from llrf_emulator.config.text_files import decode, read_bytes
from llrf_emulator.wire.access import Access


def class_(
    source: Annotated[
        str, typer.Argument(metavar="DRILL", help="A built-in drill or a drill file.")
    ],
    trainees: Annotated[
        list[str] | None,
        typer.Option(metavar="NAMES", help="The trainees' names, with commas between them."),
    ] = None,
    trainees_file: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A text file with one name on each line.")
    ] = None,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output",
            "-o",
            metavar="FOLDER",
            help="The folder for results.csv and report.html. The default is class-DATE-TIME.",
        ),
    ] = None,
    seed: Annotated[
        int | None,
        typer.Option(
            min=0,
            max=2**63 - 1,
            metavar="N",
            help="The first trainee's seed. Each further trainee gets the next one. By default, "
            "each class draws a new seed.",
        ),
    ] = None,
    settings: options.Settings = None,
    profile: serving.Profiles = None,
    site_names: serving.SiteNames = False,
    bind: serving.Bind = "127.0.0.1",
    keys_file: serving.Keys = None,
    is_open: serving.Open = False,
    ports: serving.PortsOption = serving.Ports.DEFAULT,
    web_port: Annotated[
        int | None,
        typer.Option(
            min=1,
            max=65534,
            metavar="PORT",
            help="The console's port, 7680 by default. The trainees' pages take the next ports.",
        ),
    ] = None,
    ready_file: serving.ReadyFile = None,
    stop_with_input: serving.StopWithInput = False,
) -> None:
    """Run a drill for a class, with a station for each trainee and a console for the instructor."""
    from llrf_ioc.service import DEFAULT_WEB_PORT
    from llrf_tools.classroom.session import ClassOptions, Classroom

    names = [name for listed in trainees or () for name in listed.split(",")]
    if trainees_file:
        names += decode(read_bytes(trainees_file, 1 << 20), str(trainees_file)).splitlines()
    options.check_writable(ready_file)
    chosen = ClassOptions(
        seed=secrets.randbelow(10**6) if seed is None else seed,
        overrides=options.overrides(settings),
        access=Access.chosen(bind, keys_file, is_open, read_only=False),
        web_port=web_port or DEFAULT_WEB_PORT * (ports is serving.Ports.DEFAULT),
        output=output or Path(time.strftime("class-%Y%m%d-%H%M%S")),
        ready_file=ready_file,
        profiles=tuple(profile or ()),
        may_serve_site_names=site_names,
    )
    asyncio.run(serving.until_stopped(Classroom(source, names, chosen).run, stop_with_input))
