"""Runs an engine: its plan comes as a line of JSON, and it stops when its input is closed."""

import gc
import os
import shutil
import signal
import threading
import time

from llrf_emulator.errors import InputError, LlrfError
from llrf_emulator.wire.children import await_parents_end, hear, tell
from llrf_emulator.wire.plan import Plan

_LONGEST_STOP_S = 1.2


def main() -> None:
    # A terminal's Ctrl-C reaches the whole group, and the service decides the order of stopping.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    plan = Plan.from_dict(hear())
    must_stop, is_running = threading.Event(), threading.Event()
    signal.signal(signal.SIGTERM, lambda *_: must_stop.set())
    threading.Thread(target=_await_the_end, args=(plan, must_stop, is_running), daemon=True).start()

    from llrf_emulator.engine.engine import Engine

    try:
        engine = Engine(plan)
    except LlrfError as error:
        tell({"error": str(error), "is_bad_input": isinstance(error, InputError)})
        os._exit(1)
    # Or the collector would walk all of numba now and then, for tens of milliseconds.
    gc.freeze()
    is_running.set()
    tell({"ports": engine.ports, "warnings": engine.acquisition.warnings})
    while not must_stop.is_set():
        engine.turn()
    engine.close()
    _leave(plan)


def _await_the_end(plan: Plan, must_stop: threading.Event, is_running: threading.Event) -> None:
    """The input closes however the parent ends, and this works while the kernel compiles too."""
    await_parents_end()
    must_stop.set()
    if is_running.is_set():
        time.sleep(_LONGEST_STOP_S)
    _leave(plan)


def _leave(plan: Plan) -> None:
    shutil.rmtree(plan.private_folder, ignore_errors=True)
    os._exit(0)


if __name__ == "__main__":
    main()
