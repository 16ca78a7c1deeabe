"""`check`, `replay` and `sweep`."""

import contextlib
import os
import shlex
import subprocess
import warnings
from collections.abc import Iterator
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from llrf_clients.cli import options
from llrf_emulator.config import loader
from llrf_emulator.errors import InputError, shown
from llrf_emulator.wire.plan import DEFAULT_ZMQ_PORT, Clock, Plan

_PRINTED_ROWS = 60


class Work(StrEnum):
    CHECK = "check"
    SIMULATE = "simulate"


def check(
    source: options.Source = "xfel",
    settings: options.Settings = None,
    ideal: options.Ideal = False,
    seed: options.Seed = 0,
    plugin: options.Plugin = "",
    external: Annotated[
        bool, typer.Option("--external", help="Wait for a controller on the default ports.")
    ] = False,
    command: Annotated[
        str | None,
        typer.Option(
            "--run",
            metavar="COMMAND",
            help="Start this controller. LLRF_ZMQ, LLRF_UDP and LLRF_SHM tell it the ports.",
        ),
    ] = None,
    timeout_s: Annotated[
        float,
        typer.Option(
            "--timeout", metavar="SECONDS", min=0.1, help="How long the controller may be silent."
        ),
    ] = 60.0,
    junit: Annotated[Path | None, typer.Option(metavar="FILE", help="Write JUnit XML.")] = None,
    html: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write a report with plots.")
    ] = None,
) -> None:
    """Test a controller against the limits of the station file. It exits 1 if a trial fails."""
    config = options.station(source, settings, ideal)
    if bool(plugin) + external + bool(command) > 1:
        raise InputError("--plugin, --external and --run exclude each other. Choose one.")
    options.check_writable(junit, html)

    from llrf_clients.check import reports
    from llrf_clients.check.bench import Bench
    from llrf_clients.check.trials import run_trials

    plan = Plan(
        config.to_dict(), seed, Clock.FREE, zmq_port=DEFAULT_ZMQ_PORT * external, plugin=plugin
    )
    with contextlib.closing(Bench(plan, timeout_s)) as bench, contextlib.ExitStack() as stack:
        ports = bench.engine.ports
        variables = {
            "LLRF_ZMQ": f"tcp://127.0.0.1:{ports['control']}",
            "LLRF_UDP": f"127.0.0.1:{ports['udp']}",
            "LLRF_SHM": ports.get("shared_memory", ""),
        }
        if command:
            process = stack.enter_context(_started(command, variables))
            bench.await_controller(lambda: process.poll() is not None)
        elif external:
            print(
                "Waiting for a controller:",
                *(f"{name}={value}" for name, value in variables.items()),
                flush=True,
            )
            bench.await_controller(lambda: False)
        with options.progress("Checking") as on_progress:
            results = run_trials(bench, on_progress)
    options.print_table(config["name"], reports.HEADER, [reports.row(result) for result in results])
    if junit:
        reports.write_junit(junit, config["name"], results)
    if html:
        reports.write_html(html, config["name"], results)
    raise typer.Exit(not all(result.has_passed for result in results))


def replay(file: Annotated[Path, typer.Argument(help="A file from `serve --record`.")]) -> None:
    """Run a recording's inputs again. It exits 1 if a recorded sample differs."""
    from llrf_emulator.recording import replay as replaying

    with options.progress("Replaying") as on_progress:
        found = replaying.replay(file, on_progress)
    how = "bit for bit"
    if not found.is_same_build:
        how = "within the tolerances"
        tolerances = ", ".join(f"{name} {part:g}" for name, part in replaying.TOLERANCES.items())
        print(
            "It was recorded on another build or processor, so it is compared within these parts "
            f"of each range: {tolerances}."
        )
    if found.first_difference is not None:
        print(
            f"The first recorded sample that differs is {found.first_difference}, in "
            f"{found.signal}."
        )
        raise typer.Exit(1)
    print(
        f"Replayed {found.end_sample} samples. The {found.compared_samples} that were recorded "
        f"agree {how}."
    )
    if found.end_sample < found.recorded_end_sample:
        print(
            f"The inputs have a gap there, so the rest up to sample {found.recorded_end_sample} "
            "cannot be replayed."
        )
    raise typer.Exit(found.compared_samples == 0)


def sweep(
    source: options.Source,
    vary: Annotated[
        list[str],
        typer.Option(
            metavar="KEY=VALUES", help="A,B,C or LOW:HIGH[:COUNT][:log]. Repeat it for a grid."
        ),
    ],
    draws: Annotated[
        int,
        typer.Option(
            "--random", min=0, metavar="N", help="Draw so many points in place of the grid."
        ),
    ] = 0,
    work: Annotated[
        Work, typer.Option("--run", case_sensitive=False, help="What to do at each point.")
    ] = Work.CHECK,
    seconds: Annotated[
        float, typer.Option(min=1e-9, max=1e6, help="What simulate judges, after check.warm_up_s.")
    ] = 0.1,
    metric: Annotated[str, typer.Option(help="The column to plot.")] = "phase error",
    output: Annotated[
        Path,
        typer.Option("--output", "-o", metavar="FOLDER", help="The same command resumes in it."),
    ] = Path("sweep"),
    jobs: Annotated[
        int | None, typer.Option(min=1, max=1024, metavar="N", help="By default one for each core.")
    ] = None,
    scheduler: Annotated[
        str | None,
        typer.Option(metavar="ADDRESS", help="A Dask scheduler, in place of local processes."),
    ] = None,
    settings: options.Settings = None,
    ideal: options.Ideal = False,
    seed: options.Seed = 0,
    plugin: options.Plugin = "",
) -> None:
    """Run check or simulate over many settings, to a table and a plot."""
    from llrf_clients.offline import sweep as sweeping

    if plugin and work is Work.SIMULATE:
        raise InputError("--plugin goes with --run check.")
    axes = [sweeping.Axis.parse(*options.split_assignment(text, "--vary")) for text in vary]
    points, base, overrides = (
        sweeping.points_of(axes, draws, seed),
        options.station(source, settings, ideal),
        options.overrides(settings),
    )
    shared = (seed, seconds if work is Work.SIMULATE else None, plugin)

    def arguments(index: int) -> tuple:
        with warnings.catch_warnings(action="ignore"):
            return loader.load(source, overrides | points[index], ideal).to_dict(), *shared

    output.mkdir(parents=True, exist_ok=True)
    journal = sweeping.Journal(output / "journal.jsonl", [base.to_dict(), points, shared])
    if journal.results:
        print(f"Resuming, with {len(journal.results)} of {len(points)} points done.", flush=True)
    with (
        sweeping.executor_for(scheduler, jobs) as executor,
        options.progress("Sweeping") as on_progress,
    ):
        sweeping.run(journal, len(points), arguments, executor, on_progress)
    rows = [point | journal.results[index] for index, point in enumerate(points)]
    sweeping.write_table(output / "results.csv", rows)
    keys = [axis.key for axis in axes]
    if not any(isinstance(row.get(metric), float) for row in rows):
        raise InputError(
            f"No point has a number for --metric {shown(metric)}. See {output / 'results.csv'}."
        )
    columns = (*keys, "passed", metric, "error")[
        : None if any("error" in row for row in rows) else -1
    ]
    options.print_table(
        base["name"],
        columns,
        [tuple(row.get(name, "") for name in columns) for row in rows[:_PRINTED_ROWS]],
    )

    from llrf_clients.offline import plots

    plots.sweep(f"{base['name']}: {work}", keys, rows, metric).savefig(output / "results.png")
    print(
        f"{sum(row['passed'] for row in rows)} of {len(rows)} points passed. Wrote results.csv "
        f"and results.png to {output}"
    )


@contextlib.contextmanager
def _started(command: str, variables: dict[str, str]) -> Iterator[Any]:
    try:
        process = subprocess.Popen(shlex.split(command), env=os.environ | variables)
    except (OSError, ValueError, IndexError) as error:
        raise InputError(f"--run cannot start {shown(command)}: {error}") from None
    try:
        yield process
    finally:
        process.terminate()
        with contextlib.suppress(subprocess.TimeoutExpired):
            process.wait(2)
        process.kill()
        process.wait()
