"""`llrf-emu displays`."""

from pathlib import Path
from typing import Annotated

import typer

from llrf_clients.cli import options
from llrf_clients.client import Client
from llrf_emulator.config import loader
from llrf_ioc.pvs import DEFAULT_PREFIX, PvTable


def displays(
    folder: Annotated[Path, typer.Argument(help="Where to write the screens.")] = Path("displays"),
    address: options.Address = None,
    station: Annotated[
        str | None,
        typer.Option(
            metavar="PRESET|FILE",
            help="Write screens for this station, without asking a running service.",
        ),
    ] = None,
    prefix: Annotated[
        str, typer.Option(help="The PV prefix to use with --station.")
    ] = DEFAULT_PREFIX,
    force: options.Force = False,
) -> None:
    """Write Phoebus and PyDM screens for the running station."""
    from llrf_ioc.displays import write_displays

    if station:
        config = loader.load(station)
        name, cavities = config["name"], config.count
    else:
        with Client(address) as client:
            description = client.describe()
        name, cavities, prefix = (
            description["name"],
            description["cavities"],
            description["served"]["prefix"],
        )
    for path in write_displays(folder, name, PvTable(prefix, cavities), force):
        print(path)
