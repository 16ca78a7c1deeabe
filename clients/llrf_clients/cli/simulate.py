"""`llrf-emu simulate`."""

from pathlib import Path
from typing import Annotated

import typer

from llrf_clients.cli import options
from llrf_emulator.errors import InputError

_PLOT_SUFFIXES = (".png", ".svg", ".pdf")


def simulate(
    source: options.Source = "xfel",
    seconds: Annotated[
        float | None, typer.Option(help="By default one pulse, or twice a CW fill.")
    ] = None,
    skip: Annotated[
        float, typer.Option(metavar="SECONDS", help="Run so long first, and keep nothing of it.")
    ] = 0.0,
    output: Annotated[
        Path,
        typer.Option("--output", "-o", metavar="FILE", help="HDF5, or CSV if it ends in .csv."),
    ] = Path("simulation.h5"),
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="By default the output's name with .png.")
    ] = None,
    decimate: Annotated[
        int, typer.Option(min=1, max=10**6, metavar="N", help="Write the mean of each N samples.")
    ] = 1,
    settings: options.Settings = None,
    ideal: options.Ideal = False,
    seed: options.Seed = 0,
    plugin: options.Plugin = "",
    force: options.Force = False,
) -> None:
    """Run a station as fast as it goes, to a file and a plot."""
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
    station = Station(config, seed)
    if plugin:
        station.plug_in(plugin)
    with options.progress("Simulating") as on_progress:
        for part in range(100):
            station.advance(
                max(skip * (part + 1) / 100 - station.sample / station.sample_rate_hz, 0)
            )
            on_progress(skip * part / 100 / (skip + seconds))
        columns = simulating.simulate(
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
