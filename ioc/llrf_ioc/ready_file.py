"""The file that says that a service is up. A process removes none that another has need of."""

import contextlib
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from llrf_emulator.errors import InputError
from llrf_emulator.wire.whole_files import write_whole as _write_whole


class ReadyFile:
    """With a path of None it does nothing."""

    def __init__(self, path: Path | None) -> None:
        self._path, self._is_written = path, False

    def remove_if_stale(self) -> None:
        """That of a service that was killed would tell a script that this one is ready."""
        if (pid := self._owner()) and (pid == os.getpid() or not _is_running(pid)):
            self._remove()

    def write(self, facts: Mapping[str, Any]) -> None:
        if self._path:
            write_whole(self._path, json.dumps({**facts, "pid": os.getpid()}, indent=2))
            self._is_written = True

    def remove_if_own(self) -> None:
        if self._is_written and self._owner() == os.getpid():
            self._remove()

    def _owner(self) -> int:
        with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
            if self._path and self._path.is_file():
                return max(int(json.loads(self._path.read_bytes())["pid"]), 0)
        return 0

    def _remove(self) -> None:
        with contextlib.suppress(OSError):
            if self._path:
                self._path.unlink()


def write_whole(path: Path, text: str) -> None:
    """A reader finds the whole ready file, or none."""
    try:
        _write_whole(path, f"{text}\n")
    except OSError as error:
        raise InputError(f"Cannot write the ready file {path}: {error.strerror}.") from None


def _is_running(pid: int) -> bool:
    try:
        os.kill(pid, 0)
    except PermissionError:
        return True
    except (OSError, OverflowError):
        return False
    with contextlib.suppress(OSError):
        # A process that was killed stays a zombie until its parent asks after it.
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    return True
