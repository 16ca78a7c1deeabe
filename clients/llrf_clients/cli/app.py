"""The commands, in the order of the help."""

from importlib.metadata import version
from typing import Annotated

import typer

from llrf_clients.cli.check import check
from llrf_clients.cli.classroom import class_
from llrf_clients.cli.compile import compile_
from llrf_clients.cli.design import design
from llrf_clients.cli.displays import displays
from llrf_clients.cli.drill import drill
from llrf_clients.cli.files import files
from llrf_clients.cli.fit import fit
from llrf_clients.cli.get import get
from llrf_clients.cli.header import header
from llrf_clients.cli.health import health
from llrf_clients.cli.info import info
from llrf_clients.cli.keys import keys
from llrf_clients.cli.linac import linac
from llrf_clients.cli.replay import replay
from llrf_clients.cli.serve import serve
from llrf_clients.cli.set import set_
from llrf_clients.cli.simulate import simulate
from llrf_clients.cli.sweep import sweep
from llrf_clients.cli.twin import twin
from llrf_clients.cli.watch import watch

app = typer.Typer(
    help="An accelerator's RF station in real time, served over EPICS and ZMQ.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _show_version(is_asked: bool) -> None:
    if is_asked:
        print(version("llrf-emulator"))
        raise typer.Exit


@app.callback()
def _options(
    _: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Print the version."),
    ] = False,
) -> None:
    pass


for _command in (
    serve, drill, class_, linac, keys,
    get, set_, watch, health, displays,
    info, files, header, twin, simulate, design, fit,
    check, replay, sweep, compile_,
):  # fmt: skip
    # So that a negative number is a value.
    _settings = {"ignore_unknown_options": _command is set_}
    app.command(_command.__name__.rstrip("_"), context_settings=_settings)(_command)
