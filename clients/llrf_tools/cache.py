"""Fills the cache of compiled code, as for a container's image."""

from pathlib import Path

from llrf_emulator import LlrfError
from llrf_emulator.kernel.jit import compiler
from llrf_emulator.kernel.schedule.entries import entries
from llrf_emulator.kernel.schedule.extras import settings as extras
from llrf_emulator.loop_port.port import compiled_exchange


def fill() -> Path:
    folder = compiler.cache_folder()
    if not compiler.can_write(folder):
        raise LlrfError(f"{folder} cannot be written. Name another folder in LLRF_CACHE_DIR.")
    entries()
    compiled_exchange()
    for hook in extras.HOOKS:
        extras.compiled(hook)
    return folder
