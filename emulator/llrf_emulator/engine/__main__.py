"""Runs engines: their plans come as a line of JSON, and it stops when its input is closed."""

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
_SHARED_REST_S = 0.025


def main() -> None:
    # A terminal's Ctrl-C reaches the whole group, and the service decides the order of stopping.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    plans = [Plan.from_dict(plan) for plan in hear()["plans"]]
    must_stop, is_running = threading.Event(), threading.Event()
    signal.signal(signal.SIGTERM, lambda *_: must_stop.set())
    threading.Thread(
        target=_await_the_end, args=(plans, must_stop, is_running), daemon=True
    ).start()

    from llrf_emulator.engine.engine import Engine

    try:
        engines = [Engine(plan, len(plans)) for plan in plans]
    except LlrfError as error:
        tell({"error": str(error), "is_bad_input": isinstance(error, InputError)})
        os._exit(1)
    # Or the collector would walk all of numba now and then, for tens of milliseconds.
    gc.freeze()
    is_running.set()
    tell({"engines": [{"ports": e.ports, "warnings": e.acquisition.warnings} for e in engines]})
    while not must_stop.is_set():
        busy = [engine.turn() for engine in engines]
        # A lone engine waits on its own sockets.
        if len(engines) > 1 and not any(busy):
            time.sleep(_SHARED_REST_S)
            for engine in engines:
                engine.pace.idle_s += _SHARED_REST_S
    for engine in engines:
        engine.close()
    _leave(plans)


def _await_the_end(
    plans: list[Plan], must_stop: threading.Event, is_running: threading.Event
) -> None:
    """The input closes however the parent ends, and this works while the kernel compiles too."""
    await_parents_end()
    must_stop.set()
    if is_running.is_set():
        time.sleep(_LONGEST_STOP_S)
    _leave(plans)


def _leave(plans: list[Plan]) -> None:
    for plan in plans:
        shutil.rmtree(plan.private_folder, ignore_errors=True)
    os._exit(0)


if __name__ == "__main__":
    main()
