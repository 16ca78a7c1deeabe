"""`llrf-emu design`."""

import json
import math
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from llrf_clients.cli import options
from llrf_emulator.config import derived
from llrf_emulator.wire.messages import finite


def design(
    source: options.Source = "xfel",
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FOLDER", help="Where to put the plots.")
    ] = Path("design"),
    settings: options.Settings = None,
    ideal: options.Ideal = False,
    as_json: options.Json = False,
) -> None:
    """Plot the phasors, the transfer functions and the power, and print the loop's margins."""
    config = options.station(source, settings, ideal)

    from llrf_emulator.design import instability, margins
    from llrf_tools import plots

    output.mkdir(parents=True, exist_ok=True)
    drawings = plots.DESIGN | ({"ring": plots.ring} if derived.is_ring(config) else {})
    for name, draw in drawings.items():
        draw(config).savefig(output / f"{name}.png")
    found = margins(config)
    growing = None if found.is_stable else instability(config)
    if as_json:
        figures = {key: finite(value) for key, value in asdict(found).items()}
        cause = {"instability": asdict(growing) if growing else None}
        print(json.dumps({"format": 1} | figures | cause, indent=2))
        return
    crossover = "" if math.isnan(found.crossover_hz) else f" at {found.crossover_hz / 1e3:.4g} kHz"
    print(f"The loop is {'stable' if found.is_stable else 'UNSTABLE'}.")
    if growing:
        print(growing)
    if not config["controller.feedback"]:
        print("The feedback is off. These are the margins once it is on.")
    print(
        f"Gain margin {found.gain_margin_db:.2f} dB, phase margin "
        f"{found.phase_margin_deg:.1f}°{crossover}."
    )
    print(f"Wrote {', '.join(drawings)} to {output}")
