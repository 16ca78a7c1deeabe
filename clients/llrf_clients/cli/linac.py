"""`llrf-emu linac`."""

import asyncio
import json
from pathlib import Path
from typing import Annotated

import typer

from llrf_clients.cli import serving
from llrf_emulator.wire.access import Access


def linac(
    file: Annotated[Path, typer.Argument(help="A linac file.")],
    host: Annotated[
        str,
        typer.Option(metavar="ADDRESS", help="Serve the stations that the file puts on this host."),
    ] = "127.0.0.1",
    keys_file: serving.Keys = None,
    is_open: serving.Open = False,
    site_names: serving.SiteNames = False,
    ports: serving.PortsOption = serving.Ports.DEFAULT,
    web: serving.Web = False,
    ready_file: serving.ReadyFile = None,
    stop_with_input: serving.StopWithInput = False,
    trigger: Annotated[
        bool,
        typer.Option(
            "--trigger", help="Fire one beam pulse in all stations of a linac that is running."
        ),
    ] = False,
) -> None:
    """Serve several stations that share a trigger and a beam permit."""
    from llrf_tools import linac as linacs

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
    flags += ["--site-names"] * site_names
    made = linacs.Linac(file, host, flags, web, ports is serving.Ports.AUTO, ready_file)
    asyncio.run(serving.until_stopped(made.run, stop_with_input))
