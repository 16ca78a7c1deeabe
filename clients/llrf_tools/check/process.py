"""The process of a controller that is under test, with everything that it starts."""

import collections
import contextlib
import os
import shlex
import signal
import subprocess
import sys
import threading
import time

from llrf_emulator.errors import InputError, shown

_KEPT_LINES, _LONGEST_LINE_BYTES = 40, 1000
_GRACE_S = 2.0
# Its input closes however the check ends, even by SIGKILL, and it then ends the group.
_GUARD = 'read _; kill -s KILL -- "-$0" 2>/dev/null'


class ControllerProcess:
    """Runs a command in a process group of its own, and keeps the last of its output."""

    def __init__(self, command: str, variables: dict[str, str], is_echoed: bool) -> None:
        try:
            self._process = subprocess.Popen(
                shlex.split(command),
                # So that the last words of a Python controller are not lost in its buffer.
                env={"PYTHONUNBUFFERED": "1"} | dict(os.environ) | variables,
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                start_new_session=True,
            )
        except (OSError, ValueError, IndexError) as error:
            raise InputError(f"--run cannot start {shown(command)}: {error}") from None
        self._guard = subprocess.Popen(
            ["/bin/sh", "-c", _GUARD, str(self._process.pid)],
            stdin=subprocess.PIPE,
            start_new_session=True,
        )
        self._lines: collections.deque[str] = collections.deque(maxlen=_KEPT_LINES)
        self._is_echoed = is_echoed
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._reader.start()

    @property
    def has_gone(self) -> bool:
        """A wrapper that starts the controller in the background may itself be gone."""
        return self._process.poll() is not None and not self._reader.is_alive()

    @property
    def last_output(self) -> str:
        return "".join(self._lines.copy()).rstrip()

    def ending(self, has_left: bool) -> str:
        """How it ended by itself, or that it has not. One that left its port gets time to end."""
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._process.wait(_GRACE_S if has_left else 0)
        if (status := self._process.returncode) is None:
            return "was still running, and was stopped"
        if status >= 0:
            return f"exited with status {status}"
        return f"was killed by signal {-status} ({signal.strsignal(-status)})"

    def stop(self) -> None:
        self._signal(signal.SIGTERM)
        deadline_s = time.monotonic() + _GRACE_S
        while not self.has_gone and time.monotonic() < deadline_s:
            time.sleep(0.01)
        self._guard.communicate()
        self._process.wait()
        self._reader.join(_GRACE_S)

    def _signal(self, number: int) -> None:
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(self._process.pid, number)

    def _read(self) -> None:
        assert self._process.stdout
        with self._process.stdout as output:
            while line := output.readline(_LONGEST_LINE_BYTES).decode(errors="replace"):
                self._lines.append(line)
                if self._is_echoed:
                    with contextlib.suppress(OSError):
                        print(line, end="", file=sys.stderr, flush=True)
