"""A user's compiled controller, which the kernel calls for each block with no Python in between.

In C:      int32_t llrf_control(const llrf_header *samples, llrf_header *drive, void *memory)
In numba:  def control(first_sample, samples, drive, memory)

`memory` starts as zeros and is the plugin's own. `drive` starts as the drive that was in force.
"""

import copy
import ctypes
from collections.abc import Callable
from os import PathLike
from typing import Any

import numba
import numpy as np
from numba import types

from llrf_emulator import sources
from llrf_emulator.config import derived
from llrf_emulator.config.station_config import StationConfig
from llrf_emulator.errors import InputError
from llrf_emulator.kernel.jit.structs import aligned, pointer_caster
from llrf_emulator.loop_port.port import LoopPort
from llrf_emulator.wire.frames import HEADER, AttachRequest, Option, Terms

Source = str | PathLike[str] | Callable[..., Any]
_MEMORY_DOUBLES = 8192
_longs_at, _doubles_at = pointer_caster(int), pointer_caster(float)


class Plugin:
    """`source` is a function, or `FILE[:NAME]` of a Python file or a shared library."""

    def __init__(self, source: Source, terms: Terms) -> None:
        self._terms, self._memory = terms, aligned(_MEMORY_DOUBLES, float)
        self._function = _compiled(source, terms) if callable(source) else _loaded(source, terms)

    def afresh(self, terms: Terms) -> "Plugin":
        """The same compiled function with empty memory, for a station like this one's."""
        other = copy.copy(self)
        other._terms, other._memory = terms, aligned(_MEMORY_DOUBLES, float)
        return other

    def attach(self, port: LoopPort) -> None:
        terms = self._terms
        request = aligned(HEADER.size + terms.rows * terms.drive_dtype.itemsize, np.uint8)
        if not terms.options & Option.WORDS:
            rows = request[HEADER.size :].view(terms.drive_dtype)
            rows["drive"] = complex(terms.drive_i, terms.drive_q)
        port.attach(terms, request)
        port.exchange.plugin = ctypes.cast(self._function, ctypes.c_void_p).value or 0
        port.exchange.plugin_memory = self._memory.ctypes.data


def plugin_request(config: StationConfig, source: Source) -> AttachRequest:
    """A plugin gets words if the station has converters, and else physical units.

    A C library knows the rows' layout by itself, so only a numba function gets the monitors.
    """
    words = bool(config["frontend.adc"])
    is_python = callable(source) or sources.split(source, "plugin")[0].suffix == ".py"
    monitors = is_python and derived.has_monitors(config) and not words
    return AttachRequest(words=words, monitors=monitors)


def _loaded(source: str | PathLike[str], terms: Terms) -> Any:
    path, name = sources.split(source, "plugin")
    if path.suffix == ".py":
        return _compiled(sources.function_in(path, name or "control", "plugin"), terms)
    try:
        return ctypes.CDLL(str(path.resolve()))[name or "llrf_control"]
    except (OSError, AttributeError) as error:
        raise InputError(f"The plugin {path} cannot be loaded: {error}") from None


def _compiled(function: Callable[..., Any], terms: Terms) -> Any:
    control = function if numba.extending.is_jitted(function) else numba.njit(function)
    samples_at, drive_at = pointer_caster(terms.samples_dtype), pointer_caster(terms.drive_dtype)
    rows, header_bytes = terms.rows, HEADER.size

    def shim(samples: int, drive: int, memory: int) -> int:
        measured = numba.carray(samples_at(samples + header_bytes), rows)
        answer = numba.carray(drive_at(drive + header_bytes), rows)
        try:
            kept = numba.carray(_doubles_at(memory), _MEMORY_DOUBLES)
            control(_longs_at(samples)[2], measured, answer, kept)
        except Exception:
            return 1
        return 0

    try:
        compiled = numba.cfunc(types.int32(types.int64, types.int64, types.int64))(shim)
    except numba.core.errors.NumbaError as error:
        raise InputError(
            "numba cannot compile the plugin as control(first_sample, samples, drive, "
            f"memory): {error}"
        ) from None
    pointer = compiled.ctypes
    pointer.keeps_alive = compiled
    return pointer
