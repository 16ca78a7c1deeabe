"""The commands, in the order of the help."""

from importlib.metadata import version
from typing import Annotated

import typer

from llrf_clients.cli import info, offline, remote, serve, testing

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
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the release."),
    ] = False,
) -> None:
    pass


for _command in (
    serve.serve, serve.drill, serve.linac, serve.keys,
    remote.get, remote.set_, remote.watch, remote.health, remote.displays,
    info.info, info.files, offline.simulate, offline.design,
    testing.check, testing.replay, testing.sweep,
):  # fmt: skip
    # So that a negative number is a value.
    _settings = {"ignore_unknown_options": _command is remote.set_}
    app.command(_command.__name__.rstrip("_"), context_settings=_settings)(_command)
