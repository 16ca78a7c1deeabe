"""`llrf-emu files`."""

import shutil
from pathlib import Path
from typing import Annotated

import typer

from llrf_emulator.config import loader
from llrf_emulator.errors import InputError


def files(
    folder: Annotated[Path, typer.Argument(help="The folder to create.")],
) -> None:
    """Copy the presets, drills, C header and HDL examples into a new folder."""
    package, config = Path(__file__).parents[1], Path(loader.__file__).parent
    # A wheel has the C and HDL sources inside the package, and a checkout beside it.
    sources = [
        (package if (package / name).is_dir() else package.parent) / name for name in ("c", "hdl")
    ]
    if folder.exists():
        raise InputError(f"{folder} exists. Name a new folder, so that nothing is overwritten.")
    for source in (*sources, config / "presets", config / "drills"):
        shutil.copytree(source, folder / source.name, ignore=shutil.ignore_patterns("__pycache__"))
    print(f"Wrote c, hdl, presets and drills to {folder}")
