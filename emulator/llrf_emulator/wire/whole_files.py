"""Replaces a file in one step, so that a reader finds the old text or the new, and never a part."""

import contextlib
import os
from pathlib import Path


def write_whole(path: Path, text: str, is_durable: bool = False) -> None:
    """With `is_durable`, that holds through a power cut too."""
    unfinished = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        with unfinished.open("w", encoding="utf-8") as file:
            file.write(text)
            if is_durable:
                file.flush()
                os.fsync(file.fileno())
        unfinished.replace(path)
    except OSError:
        with contextlib.suppress(OSError):
            unfinished.unlink()
        raise
