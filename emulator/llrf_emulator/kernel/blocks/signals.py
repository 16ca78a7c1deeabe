"""The run that the stages work on, and the tiles that they hand to each other."""

from llrf_emulator.kernel.jit.compiler import inline
from llrf_emulator.kernel.jit.structs import Pointer, Struct, doubles, tiles
from llrf_emulator.kernel.jit.vector_types import LANES, Complex64x8, Complex128x8
from llrf_emulator.physics.grid import GRID_POINTS_PER_TICK, LONGEST_SEGMENT_SAMPLES, step_samples


class Grid(Struct):
    sample_s: float
    step_s: float
    tick_s: float
    step_samples: int
    span_tiles: int  # see `sections`


class Run(Struct):
    segment_start: int  # absolute; the rest count from it
    begin: int
    stop: int
    first_tile: int
    end_tile: int
    is_last: bool  # a segment may start after it


class Signals(Struct):
    drive: Pointer[Complex64x8]  # √W into the amplifier
    exact_drive: Pointer[Complex128x8]  # the same, when it comes from outside
    forward: Pointer[Complex64x8]  # √W out of the amplifier
    exact_forward: Pointer[Complex128x8]
    beam: Pointer[Complex128x8]  # A
    vector_sum: Pointer[Complex64x8]  # √J
    exact_vector_sum: Pointer[Complex128x8]  # where the measurement has neither noise nor ADC
    error: Pointer[Complex64x8]  # of the built-in controller
    direction: Pointer[Complex64x8]  # of the field, for the self-excited loop
    # Of the cavity in hand, all in √J: the π mode, and the others as the coupler sees them, by the
    # sign with which the probe does.
    field: Pointer[Complex128x8]
    alike_modes: Pointer[Complex64x8]
    opposite_modes: Pointer[Complex64x8]
    zeros: Pointer[Complex64x8]
    scratch: Pointer[Complex64x8]


def set_up(grid: Grid, signals: Signals, sample_rate_hz: float) -> None:
    grid.step_samples = step_samples(sample_rate_hz)
    grid.span_tiles = 2 if grid.step_samples <= 2 * LANES else 4
    grid.sample_s = 1 / sample_rate_hz
    grid.step_s = grid.step_samples / sample_rate_hz
    grid.tick_s = GRID_POINTS_PER_TICK * grid.step_s
    for name in Signals.fields:
        setattr(signals, name, tiles(Complex128x8, LONGEST_SEGMENT_SAMPLES))


@inline
def is_whole(run: Run, tile: int) -> bool:
    return (tile + 1) * LANES <= run.stop


@inline
def peek(signal: Pointer[Complex128x8], offset: int) -> complex:
    at = offset + (offset & -LANES)
    return complex(doubles(signal)[at], doubles(signal)[at + LANES])


@inline
def poke(signal: Pointer[Complex128x8], offset: int, value: complex) -> None:
    at = offset + (offset & -LANES)
    doubles(signal)[at] = value.real
    doubles(signal)[at + LANES] = value.imag


@inline
def scaled(value: complex, factor: float) -> complex:
    """numba would make the factor complex, and multiply four times."""
    return complex(value.real * factor, value.imag * factor)


@inline
def squared(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag
