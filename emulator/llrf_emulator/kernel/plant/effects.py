"""Calls a user's effects, which are compiled apart. `llrf_emulator.effects` has the rules."""

import functools
from typing import Any

import numba
import numpy as np
from numba import types

from llrf_emulator import effects
from llrf_emulator.effects import MEMORY_DOUBLES, Effect
from llrf_emulator.errors import InputError
from llrf_emulator.kernel.blocks.signals import squared
from llrf_emulator.kernel.jit.compiler import stage
from llrf_emulator.kernel.jit.structs import Pointer, Struct, call_plugin, pointer_caster


class Call(Struct):
    """The memory behind `EffectCavity`."""

    index: int
    time_s: float
    step_s: float
    voltage_mv: float
    field: complex
    forward: complex
    reverse: complex
    detuning_hz: float
    wall_loss_w: float
    forward_factor: complex
    beam_a: complex


class UserEffect(Struct):
    memory: Pointer[float]  # a row for each cavity
    failed_sample: int  # or −1
    # These three are addresses, and so are written again after a snapshot is restored.
    function: int
    call_address: int
    memory_address: int


_RECORD = np.dtype(list(Call.__annotations__.items()))
_record_at, _doubles_at = pointer_caster(_RECORD), pointer_caster(float)


def set_up(effect: UserEffect, cavities: int) -> None:
    effect.memory, effect.failed_sample = np.zeros(cavities * MEMORY_DOUBLES), -1


def link(effect: UserEffect, described: Effect, call: Call) -> None:
    memory: Any = effect.memory
    effect.function = compiled(described).address
    effect.call_address, effect.memory_address = call.address, memory.ctypes.data


@functools.cache
def compiled(effect: Effect) -> Any:
    function = effect.function
    if not numba.extending.is_jitted(function):
        function = numba.njit(function, boundscheck=True)

    def shim(call: int, memory: int, _: int) -> int:
        cavity = numba.carray(_record_at(call), 1)[0]
        try:
            function(cavity, numba.carray(_doubles_at(memory), MEMORY_DOUBLES))
        except Exception:
            return 1
        return 0

    try:
        return numba.cfunc(types.int32(types.int64, types.int64, types.int64))(shim)
    # numba raises a plain KeyError for a field that the cavity does not have.
    except Exception as error:
        raise InputError(
            f"numba cannot compile the effect {effect.name} as effect(cavity, memory), where "
            f"cavity has {', '.join(_RECORD.names or ())}: {error}"
        ) from None


@stage
def apply(effect: UserEffect, call: Call, cavity: int, sample: int) -> bool:
    """Whether `call` now holds good results. An effect that has failed is not called again."""
    if effect.failed_sample >= 0:
        return False
    call.detuning_hz, call.wall_loss_w, call.forward_factor, call.beam_a = 0.0, 0.0, 1 + 0j, 0j
    memory = effect.memory_address + 8 * MEMORY_DOUBLES * cavity
    is_good = (
        call_plugin(effect.function, effect.call_address, memory, 0) == 0
        and abs(call.detuning_hz) <= effects.LARGEST_DETUNING_HZ
        and 0 <= call.wall_loss_w <= effects.LARGEST_LOSS_W
        and squared(call.forward_factor) <= effects.LARGEST_FACTOR**2
        and squared(call.beam_a) <= effects.LARGEST_BEAM_A**2
    )
    if not is_good:
        effect.failed_sample = sample
    return is_good
