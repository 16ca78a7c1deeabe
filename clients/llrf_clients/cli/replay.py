"""`llrf-emu replay`."""

from pathlib import Path
from typing import Annotated

import typer

from llrf_clients.cli import options


def replay(
    file: Annotated[Path, typer.Argument(help="A recording made by `serve --record`.")],
    whole: Annotated[
        bool,
        typer.Option(
            "--whole",
            help="Also fail if the recording has a gap, or was not closed.",
        ),
    ] = False,
    effect: options.Effects = None,
) -> None:
    """Run a recording's inputs again. Exit with status 1 if a recorded sample differs."""
    from llrf_emulator.recording import replay as replaying

    with options.progress("Replaying") as on_progress:
        found = replaying.replay(file, on_progress, effect or ())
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
    print(found.coverage)
    raise typer.Exit(found.compared_samples == 0 or (whole and not found.is_whole))
