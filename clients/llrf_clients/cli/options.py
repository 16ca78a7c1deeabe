"""Arguments that several commands share."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

from llrf_emulator.config import loader
from llrf_emulator.config.station_config import StationConfig
from llrf_emulator.errors import InputError, shown

Source = Annotated[
    str, typer.Argument(metavar="PRESET|FILE", help="The name of a preset, or a station file.")
]
Ideal = Annotated[
    bool,
    typer.Option(
        "--ideal",
        help="Remove every imperfection and detune optimally, so that only the cavity "
        "equation remains.",
    ),
]
Settings = Annotated[
    list[str] | None,
    typer.Option(
        "--set", metavar="KEY=VALUE", help="Override one setting. You can repeat this flag."
    ),
]
Seed = Annotated[
    int,
    typer.Option(
        min=0,
        max=2**63 - 1,
        show_default=False,
        metavar="N",
        help="The seed for all noise and random faults.",
    ),
]
Json = Annotated[bool, typer.Option("--json", help="Print JSON.")]
Force = Annotated[bool, typer.Option("--force", help="Replace files that already exist.")]
Plugin = Annotated[
    str,
    typer.Option(
        metavar="FILE[:NAME]", help="Drive the station with this numba function or C library."
    ),
]
Effects = Annotated[
    list[str] | None,
    typer.Option(
        "--effect",
        metavar="FILE[:NAME]",
        help="Add the physics of this numba function. Give the option once for each.",
    ),
]
Address = Annotated[
    str | None,
    typer.Option(
        "--zmq",
        metavar="ADDRESS",
        help="The service's address. The default is LLRF_ZMQ, or else tcp://127.0.0.1:7600.",
    ),
]
Timeout = Annotated[
    float,
    typer.Option(
        "--timeout",
        metavar="SECONDS",
        min=0.001,
        max=1e6,
        help="How long to wait for the service to answer.",
    ),
]


def split_assignment(text: str, flag: str) -> tuple[str, str]:
    key, has_sign, value = text.partition("=")
    if not has_sign:
        raise InputError(
            f"{flag} takes KEY=VALUE, as in cavity.detuning_hz=150, not {shown(text)}."
        )
    return key.strip(), value


def overrides(settings: list[str] | None) -> dict[str, Any]:
    pairs = (split_assignment(text, "--set") for text in settings or ())
    return {key: loader.parse_value(value) for key, value in pairs}


def station(source: str, settings: list[str] | None, ideal: bool) -> StationConfig:
    return loader.load(source, overrides(settings), ideal)


def check_writable(*paths: Path | None, replaces: bool = True) -> None:
    """Before the work is done, so that it is not lost."""
    for path in filter(None, paths):
        if path.is_dir() or not path.resolve().parent.is_dir():
            raise InputError(f"Cannot write {path}: it is a folder, or its folder does not exist.")
        if path.exists() and not replaces:
            raise InputError(f"{path} exists. Name another file, or add --force to replace it.")


@contextlib.contextmanager
def progress(label: str) -> Iterator[Callable[[float], None]]:
    """A bar that a terminal shows while the work lasts. It is told the part that is done."""
    from rich.console import Console
    from rich.progress import Progress

    with Progress(
        console=Console(stderr=True), transient=True, disable=not sys.stderr.isatty()
    ) as bar:
        task = bar.add_task(label, total=1)
        yield lambda part: bar.update(task, completed=part)


def print_table(title: str, header: tuple[str, ...], rows: list[tuple[Any, ...]]) -> None:
    from rich.console import Console

    console = Console(highlight=False)
    if not console.is_terminal:
        console.width = 200
    console.print(table(title, header, rows))


def table(title: str, header: tuple[str, ...], rows: list[tuple[Any, ...]]) -> Any:
    from rich import box
    from rich.table import Table
    from rich.text import Text

    # As Text, so that brackets in a user's names are not taken for markup.
    made = Table(
        title=Text(title), box=box.SIMPLE_HEAD, title_justify="left", show_header=any(header)
    )
    for name in header:
        made.add_column(Text(name))
    for row in rows:
        made.add_row(
            *(Text(f"{cell:.6g}" if isinstance(cell, float) else str(cell)) for cell in row)
        )
    return made
