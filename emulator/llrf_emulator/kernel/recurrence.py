"""y[k] = a·y[k−1] + u[k] for a whole tile at once.

Three steps add in the inputs of one, two and four lanes before, each times that power of a. Only
the last multiply-add waits for the tile before, so eight samples take the latency of one.
"""

import numpy as np

from llrf_emulator.kernel.compiler import inline
from llrf_emulator.kernel.signals import squared
from llrf_emulator.kernel.simd import LANES, Phasors, delayed, fma, lane, spread
from llrf_emulator.kernel.structs import Struct


class Recurrence(Struct):
    powers: Phasors  # a¹ to a⁸
    committed: Phasors  # the last whole tile, whose last lane is the state
    latest: Phasors  # the last tile, whole or not


def powers_of(pole: complex) -> Phasors:
    return np.cumprod(np.full(LANES, pole, complex))


@inline
def advance(recurrence: Recurrence, powers: Phasors, inputs: Phasors, is_whole: bool) -> Phasors:
    """`powers` is the recurrence's own, or their real parts where the pole is known to be real."""
    nothing = spread(0j)
    sums = fma(lane(powers, 0), delayed(inputs, nothing, 1), inputs)
    sums = fma(lane(powers, 1), delayed(sums, nothing, 2), sums)
    sums = fma(lane(powers, 3), delayed(sums, nothing, 4), sums)
    outputs = fma(powers, state(recurrence), sums)
    recurrence.latest = outputs
    if is_whole:
        recurrence.committed = outputs
    return outputs


@inline
def state(recurrence: Recurrence) -> complex:
    return lane(recurrence.committed, LANES - 1)


@inline
def restart(recurrence: Recurrence, value: complex) -> None:
    recurrence.committed = spread(value)
    recurrence.latest = spread(value)


@inline
def settle(recurrence: Recurrence, last_lane: int) -> None:
    """Commit a tile that the end of its segment cuts short."""
    restart(recurrence, lane(recurrence.latest, last_lane))


@inline
def flush(recurrence: Recurrence, floor: float) -> bool:
    """Set a state under the floor to zero, before it becomes subnormal and slow."""
    is_small = squared(state(recurrence)) < floor * floor
    if is_small:
        restart(recurrence, 0j)
    return is_small
