"""How the service talks to its own processes: one line of JSON down, and one line up when ready.

Further lines up are signs of life. A child stops when its input closes, which happens however the
parent ends.
"""

import contextlib
import json
import os
import sys
from collections.abc import Callable
from typing import Any

READY_MARK = b"llrf-emu child: "
BETWEEN_SIGNS_OF_LIFE_S = 0.5


def hear() -> dict[str, Any]:
    line = sys.stdin.readline()
    if not line.endswith("\n"):
        sys.exit(0)
    return dict(json.loads(line))


def tell(values: dict[str, Any]) -> Callable[[dict[str, Any]], None]:
    """Returns the way to send further reports, which never waits."""
    # On a line of its own, whatever a plugin may have printed.
    try:
        print(f"\n{READY_MARK.decode()}{json.dumps(values)}", flush=True)
    except BrokenPipeError:
        os._exit(0)
    upward = os.dup(1)
    os.set_blocking(upward, False)
    os.dup2(2, 1)

    def report(values: dict[str, Any]) -> None:
        with contextlib.suppress(OSError):
            os.write(upward, READY_MARK + f"{json.dumps(values)}\n".encode())

    return report


def await_parents_end() -> None:
    while os.read(0, 1024):
        pass
