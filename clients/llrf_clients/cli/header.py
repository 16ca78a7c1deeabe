"""`llrf-emu header`."""

from pathlib import Path
from typing import Annotated

import typer

from llrf_clients.cli import options


def header(
    source: options.Source,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output", "-o", metavar="FILE", help="Write it to this file, and not to the terminal."
        ),
    ] = None,
    settings: options.Settings = None,
    force: options.Force = False,
) -> None:
    """Write llrf_pins.vh, the Verilog header with a station's pins for the FPGA bridge."""
    from llrf_tools.pin_header import verilog_header

    options.check_writable(output, replaces=force)
    text = verilog_header(options.station(source, settings, False))
    if output:
        output.write_text(text)
    else:
        print(text, end="")
