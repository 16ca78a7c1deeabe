"""`llrf-emu twin`."""

from pathlib import Path
from typing import Annotated

import typer

from llrf_clients.cli import options
from llrf_emulator.errors import shown


def twin(
    source: options.Source,
    output: Annotated[
        Path,
        typer.Option(
            "--output", "-o", metavar="FOLDER", help="Where the twin's four files are written."
        ),
    ] = Path("twin"),
    settings: options.Settings = None,
    ideal: options.Ideal = False,
    seed: options.Seed = 0,
) -> None:
    """Generate the station's plant as Verilog, to close a loop inside an FPGA."""
    from llrf_emulator.twin import FILES, Twin

    made = Twin(options.station(source, settings, ideal), seed)
    made.write(output)
    print(f"Wrote {', '.join(FILES)} to {output}")
    print(
        f"The pipeline takes {made.latency_samples} samples of the loop delay, and "
        f"{made.multipliers} multipliers."
    )
    for key, value in made.left_out.items():
        print(f"Left out: {key} = {shown(value)}")
