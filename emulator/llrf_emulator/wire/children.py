"""How the service talks to its own processes: one line of JSON down, and one line up when ready.

A child stops when its input closes, which happens however the parent ends.
"""

import json
import os
import sys
from typing import Any

READY_MARK = b"llrf-emu child: "


def hear() -> dict[str, Any]:
    line = sys.stdin.readline()
    if not line.endswith("\n"):
        sys.exit(0)
    return dict(json.loads(line))


def tell(values: dict[str, Any]) -> None:
    # On a line of its own, whatever a plugin may have printed.
    try:
        print(f"\n{READY_MARK.decode()}{json.dumps(values)}", flush=True)
    except BrokenPipeError:
        os._exit(0)
    os.dup2(2, 1)


def await_parents_end() -> None:
    while os.read(0, 1024):
        pass
