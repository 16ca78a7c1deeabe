"""The compiled functions that Python calls. Each has one fixed signature, so none recompiles."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
from numba import types
from numpy.typing import NDArray

from llrf_emulator import block
from llrf_emulator.config.derived import LARGEST_DRIVE_SQRT_W
from llrf_emulator.kernel.jit.compiler import c_entry, entry, inline, on_the_side, second_compiler
from llrf_emulator.kernel.jit.structs import call, pointer_caster
from llrf_emulator.kernel.schedule import advance, segment
from llrf_emulator.kernel.schedule.state import State, state_at

ACCEPTED = -1
_singles_at, _complex_at = pointer_caster(np.complex64), pointer_caster(complex)
_doubles_at, _bytes_at = pointer_caster(float), pointer_caster(np.uint8)


@dataclass(frozen=True)
class Entries:
    loop: Any
    segment: Any
    advance: Any


@on_the_side(segment.start_segment)
def segment_entry() -> Any:
    return c_entry(segment.start_segment, types.int64(types.int64), is_in_vectors=True)


@functools.cache
def entries() -> Entries:
    integer = types.int64
    buffer = types.Array(types.uint8, 1, "C")
    drive = types.Array(types.complex128, 1, "C", readonly=True)
    # The loop takes about as long to compile as all the rest.
    with second_compiler():
        loop = c_entry(advance.advance, integer(integer), is_in_vectors=True)
        called = entry(
            _advance, integer(integer, integer, integer, drive, buffer, integer, integer)
        )
    return Entries(loop, segment_entry(), called)


@inline
def aim(state: State, buffer: int, capacity: int, position: int) -> None:
    """Point the loop's output at a block's buffer. A capacity of zero asks for none."""
    out, rows = state.destination, state.cavity_count * capacity
    out.is_wanted, out.capacity = capacity > 0, capacity
    out.field = _complex_at(buffer + block.FIELD_AT * rows)
    out.detuning_hz = _doubles_at(buffer + block.DETUNING_AT * rows)
    out.probe = _singles_at(buffer + block.PROBE_AT * rows)
    out.forward = _singles_at(buffer + block.FORWARD_AT * rows)
    out.reverse = _singles_at(buffer + block.REVERSE_AT * rows)
    station = buffer + block.CAVITY_BYTES * rows
    out.vector_sum = _singles_at(station + block.VECTOR_SUM_AT * capacity)
    out.pickup = _singles_at(station + block.PICKUP_AT * capacity)
    out.reference = _singles_at(station + block.REFERENCE_AT * capacity)
    out.flags = _bytes_at(station + block.FLAGS_AT * capacity)
    state.request.first_position = position


def _advance(
    loop_address: int,
    state_address: int,
    samples: int,
    drive: NDArray[np.complex128],
    buffer: NDArray[np.uint8],
    capacity: int,
    position: int,
) -> int:
    """Returns ACCEPTED, or the index of a drive sample that is refused before anything moves."""
    values = _doubles_at(drive.ctypes.data)
    refused = 0
    for index in range(2 * drive.size):
        refused += not abs(values[index]) <= LARGEST_DRIVE_SQRT_W
    if refused:
        for index in range(2 * drive.size):
            if not abs(values[index]) <= LARGEST_DRIVE_SQRT_W:
                return index // 2
    state = state_at(state_address)
    state.request.samples = samples
    state.request.has_drive = drive.size > 0
    state.request.drive_sqrt_w = _complex_at(drive.ctypes.data)
    aim(state, np.int64(buffer.ctypes.data), capacity, position)  # type: ignore[arg-type]
    call(loop_address, state_address)
    return ACCEPTED
