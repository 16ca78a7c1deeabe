"""`llrf-emu check`."""

import shlex
import sys
import warnings
from pathlib import Path
from typing import Annotated

import typer

from llrf_clients.cli import options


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
            help="Start this command as the controller. The variables LLRF_ZMQ, LLRF_UDP and "
            "LLRF_SHM tell it the ports.",
        ),
    ] = None,
    timeout_s: Annotated[
        float,
        typer.Option(
            "--timeout",
            metavar="SECONDS",
            min=0.1,
            help="How long to wait for the controller to attach, or to answer.",
        ),
    ] = 60.0,
    junit: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the results as JUnit XML.")
    ] = None,
    html: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write an HTML report with plots.")
    ] = None,
) -> None:
    """Test a controller against the station file's limits, and say why it fails.

    The exit status is 1 if a trial fails.
    """
    from llrf_tools.check import reports
    from llrf_tools.check.publishing import published
    from llrf_tools.check.results import Outcome

    options.check_writable(junit, html)
    outcome = Outcome(shlex.join(["llrf-emu", *sys.argv[1:]]), seed)
    with published(outcome, junit, html, inputs=[source, plugin, command or ""]):
        from llrf_tools.check.session import Subject, run_check

        if plugin or command or external:
            # That warning is about the built-in controller's gains.
            warnings.filterwarnings("ignore", "The loop is unstable")
        config = options.station(source, settings, ideal)
        subject = Subject(plugin, command or "", external, timeout_s, is_echoed=True)
        with options.progress("Checking") as on_progress:
            run_check(config, subject, outcome, on_progress)
    if outcome.found:
        options.print_table(outcome.name, reports.HEADER, list(map(reports.row, outcome.results)))
    if not outcome.has_passed:
        why = reports.wrapped(reports.explanation(outcome))
        print(why, file=sys.stderr if outcome.error else sys.stdout)
        raise typer.Exit(1)
