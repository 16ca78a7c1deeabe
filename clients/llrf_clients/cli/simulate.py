"""`llrf-emu simulate`."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from llrf_clients.cli import options
from llrf_emulator.errors import InputError

_PLOT_SUFFIXES = (".png", ".svg", ".pdf")


class Model(StrEnum):
    KERNEL = "kernel"
    REFERENCE = "reference"


def simulate(
    source: options.Source = "xfel",
    seconds: Annotated[
        float | None,
        typer.Option(
            help="How long to simulate. The default is one pulse, or twice the fill time of a "
            "CW station."
        ),
    ] = None,
    skip: Annotated[
        float, typer.Option(metavar="SECONDS", help="Run for this long before saving any samples.")
    ] = 0.0,
    output: Annotated[
        Path,
        typer.Option(
            "--output",
            "-o",
            metavar="FILE",
            help="The output file. It is CSV if its name ends in .csv, and HDF5 otherwise.",
        ),
    ] = Path("simulation.h5"),
    plot: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="The plot's file. The default is the output's name with .png."
        ),
    ] = None,
    decimate: Annotated[
        int, typer.Option(min=1, max=10**6, metavar="N", help="Write the mean of every N samples.")
    ] = 1,
    settings: options.Settings = None,
    ideal: options.Ideal = False,
    seed: options.Seed = 0,
    plugin: options.Plugin = "",
    effect: options.Effects = None,
    model: Annotated[
        Model,
        typer.Option(
            case_sensitive=False,
            help="The compiled kernel, or the far slower reference model in plain Python.",
        ),
    ] = Model.KERNEL,
    force: options.Force = False,
) -> None:
    """Simulate a station offline, save its signals and a plot, and say whether it locked."""
    config, plot = options.station(source, settings, ideal), plot or output.with_suffix(".png")
    if plot.suffix.lower() not in _PLOT_SUFFIXES or plot == output:
        raise InputError(
            f"--plot must be a file of its own that ends in {', '.join(_PLOT_SUFFIXES)}."
        )
    if not all(0 <= time_s <= 1e6 for time_s in (skip, seconds or 0)):
        raise InputError("--seconds and --skip must be from 0 to 1e6.")
    options.check_writable(output, plot, replaces=force)

    from llrf_emulator import Station
    from llrf_tools import plots
    from llrf_tools import simulate as simulating

    seconds = simulating.usual_seconds(config) if seconds is None else seconds
    simulating.check_fits(config, seconds, decimate, output)
    station = Station(config, seed, model)
    for each in effect or ():
        station.add_effect(each)
    if plugin:
        station.plug_in(plugin)
    with options.progress("Simulating") as on_progress:
        for part in range(100):
            station.advance(
                max(skip * (part + 1) / 100 - station.sample / station.sample_rate_hz, 0)
            )
            on_progress(skip * part / 100 / (skip + seconds))
        columns, verdict = simulating.simulate(
            station,
            seed,
            seconds,
            decimate,
            output,
            lambda part: on_progress((skip + part * seconds) / (skip + seconds)),
        )
    plots.waveforms(config["name"], columns).savefig(plot)
    print(
        f"Wrote {output} and {plot}"
        + f". It tripped: {station.first_fault}" * bool(station.first_fault)
    )
    print(verdict)
