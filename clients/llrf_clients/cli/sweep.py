"""`llrf-emu sweep`."""

import warnings
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from llrf_clients.cli import options
from llrf_emulator.config import loader
from llrf_emulator.errors import InputError, shown

_PRINTED_ROWS = 60


class Require(StrEnum):
    ANY = "any"
    ALL = "all"


def sweep(
    source: options.Source,
    vary: Annotated[
        list[str],
        typer.Option(
            metavar="KEY=VALUES",
            help="A setting and its values, as `A,B,C` or `LOW:HIGH[:COUNT][:log]`. Repeat this "
            "flag for a grid.",
        ),
    ],
    draws: Annotated[
        int,
        typer.Option(
            "--random", min=0, metavar="N", help="Draw N points at random, in place of the grid."
        ),
    ] = 0,
    work: Annotated[
        str,
        typer.Option(
            "--run",
            metavar="check|simulate|COMMAND",
            help="Whether to `check` or only `simulate` each point. Any other text is the command "
            "of a controller, which is started and checked at each point.",
        ),
    ] = "check",
    require: Annotated[
        Require | None,
        typer.Option(
            case_sensitive=False, help="Exit with status 1 unless any, or all, of the points pass."
        ),
    ] = None,
    is_fresh: Annotated[
        bool, typer.Option("--fresh", help="Run every point again, and reuse no earlier result.")
    ] = False,
    timeout_s: Annotated[
        float,
        typer.Option(
            "--timeout",
            metavar="SECONDS",
            min=0.1,
            help="How long to wait for a controller to attach, or to answer.",
        ),
    ] = 60.0,
    seconds: Annotated[
        float,
        typer.Option(
            min=1e-9,
            max=1e6,
            help="How long --run simulate measures the errors, after check.warm_up_s.",
        ),
    ] = 0.1,
    metric: Annotated[str, typer.Option(help="The column of the results to plot.")] = "phase error",
    output: Annotated[
        Path,
        typer.Option(
            "--output",
            "-o",
            metavar="FOLDER",
            help="The folder for the results. Running the same command again resumes the sweep.",
        ),
    ] = Path("sweep"),
    jobs: Annotated[
        int | None,
        typer.Option(
            min=1,
            max=1024,
            metavar="N",
            help="The number of worker processes. The default is one for each core.",
        ),
    ] = None,
    scheduler: Annotated[
        str | None,
        typer.Option(
            metavar="ADDRESS",
            help="Run the points on this Dask scheduler, in place of local processes.",
        ),
    ] = None,
    settings: options.Settings = None,
    ideal: options.Ideal = False,
    seed: options.Seed = 0,
    plugin: options.Plugin = "",
) -> None:
    """Check or simulate a station over a range of settings, and write a table and a plot."""
    from llrf_tools import sweep as sweeping
    from llrf_tools.spreadsheet import write_table

    is_command, is_simulated = work.lower() not in ("check", "simulate"), work.lower() == "simulate"
    task = sweeping.Work(
        seed, seconds if is_simulated else None, plugin, work if is_command else "", timeout_s
    )
    axes = [sweeping.Axis.parse(*options.split_assignment(text, "--vary")) for text in vary]
    points, base, overrides = (
        sweeping.points_of(axes, draws, seed),
        options.station(source, settings, ideal),
        options.overrides(settings),
    )

    def arguments(index: int) -> tuple:
        with warnings.catch_warnings(action="ignore"):
            return loader.load(source, overrides | points[index], ideal).to_dict(), task

    output.mkdir(parents=True, exist_ok=True)
    if is_fresh:
        sweeping.put_aside(output)
    journal = sweeping.open_journal(output, base, points, task)
    if journal.changed:
        print(f"Starting again, because of a change in {', '.join(journal.changed)}.", flush=True)
    if journal.results:
        print(f"Resuming, with {len(journal.results)} of {len(points)} points done.", flush=True)
    with (
        sweeping.executor_for(scheduler, jobs) as executor,
        options.progress("Sweeping") as on_progress,
    ):
        sweeping.run(journal, len(points), arguments, executor, on_progress)
    rows = [point | journal.results[index] for index, point in enumerate(points)]
    write_table(output / sweeping.TABLE, rows)
    keys = [axis.key for axis in axes]
    if not any(isinstance(row.get(metric), float) for row in rows):
        raise InputError(
            f"No point has a number for --metric {shown(metric)}. See {output / sweeping.TABLE}."
        )
    remarks = [name for name in ("causes", "error") if any(row.get(name) for row in rows)]
    columns = (*keys, "passed", metric, *remarks)
    options.print_table(
        base["name"],
        columns,
        [tuple(row.get(name, "") for name in columns) for row in rows[:_PRINTED_ROWS]],
    )

    from llrf_tools import plots

    title = f"{base['name']}: {'simulate' if is_simulated else 'check'}"
    plots.sweep(title, keys, rows, metric).savefig(output / sweeping.PLOT)
    passed = sum(row["passed"] for row in rows)
    print(f"{passed} of {len(rows)} points passed. Wrote results.csv and results.png to {output}")
    if passed < {None: 0, Require.ANY: 1, Require.ALL: len(rows)}[require]:
        raise typer.Exit(1)
