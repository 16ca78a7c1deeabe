"""A user's code that is named as FILE[:NAME]."""

import runpy
from os import PathLike
from pathlib import Path
from typing import Any

from llrf_emulator.errors import InputError


def split(source: str | PathLike[str], role: str) -> tuple[Path, str]:
    """The file, which exists, and the name, which may be empty. `role` is what messages call it."""
    file, _, name = str(source).rpartition(":")
    if not (file and name.isidentifier()):
        file, name = str(source), ""
    if not Path(file).is_file():
        raise InputError(f"The {role} {file} does not exist.")
    return Path(file), name


def function_in(path: Path, name: str, role: str) -> Any:
    try:
        names = runpy.run_path(str(path.resolve()))
    # A user's file can raise anything.
    except Exception as error:
        raise InputError(f"The {role} {path} cannot be loaded: {error}") from None
    if not callable(names.get(name)):
        raise InputError(f"The {role} {path} has no function {name!r}. Name it as FILE:NAME.")
    return names[name]
