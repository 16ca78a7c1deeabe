"""`llrf-emu check`."""

import contextlib
from pathlib import Path
from typing import Annotated

import typer

from llrf_clients.cli import options
from llrf_emulator.errors import InputError
from llrf_emulator.wire.plan import DEFAULT_ZMQ_PORT, Clock, Plan
from llrf_tools.check.process import started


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

    from llrf_tools.check import reports
    from llrf_tools.check.bench import Bench
    from llrf_tools.check.trials import run_trials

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
            process = stack.enter_context(started(command, variables))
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
