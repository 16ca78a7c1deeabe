"""The process of a controller that is under test."""

import contextlib
import os
import shlex
import subprocess
from collections.abc import Iterator
from typing import Any

from llrf_emulator.errors import InputError, shown


@contextlib.contextmanager
def started(command: str, variables: dict[str, str]) -> Iterator[Any]:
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
