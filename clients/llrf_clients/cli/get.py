"""`llrf-emu get`."""

import json
from typing import Annotated

import typer

from llrf_clients.cli import options
from llrf_clients.client import Client
from llrf_tools import remote


def get(
    names: Annotated[
        list[str],
        typer.Argument(
            metavar="KEY|PV...",
            help="Keys such as cavity.detuning_hz, or PVs such as CAV1:VOLTAGE.",
        ),
    ],
    address: options.Address = None,
    timeout_s: options.Timeout = 5.0,
) -> None:
    """Print settings or readings of a running station, one on each line."""
    with Client(address, timeout_s) as client:
        for name in names:
            pv = remote.find_pv(client, name)
            value = remote.shown_value(pv, client.status()) if pv else client.get(name)
            print(value if isinstance(value, str) else json.dumps(value))
