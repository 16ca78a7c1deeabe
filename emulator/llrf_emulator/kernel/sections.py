"""z[k+1] = a·z[k] + b·x[k] for a whole tile at once, as a filter or a passband mode needs it.

    z[k] = a^k · (z[0] + Σ_{j<k} b·a^{−j−1}·x[j])

The sum within a tile is in single precision. The state that goes from tile to tile is in double,
so a pole next to one keeps its place.
"""

import cmath
import math

import numpy as np

from llrf_emulator.kernel.compiler import inline, stage
from llrf_emulator.kernel.signals import squared
from llrf_emulator.kernel.simd import carried, delayed, lane, shifted, singles, spread, to_singles
from llrf_emulator.kernel.singles import Factor, assign, load, running_sum, sample, times
from llrf_emulator.kernel.structs import Struct
from llrf_emulator.kernel.vector_types import LANES, Phasors, Singles

# a⁻⁸ must fit a float32. A faster pole is moved here, and keeps its gain at the carrier.
FASTEST_DECAY_PER_SAMPLE = 6.0


class Section(Struct):
    inward: Factor
    outward: Factor
    sums: Singles  # of the last tile, whole or not
    powers: Phasors  # a¹ to a⁸
    tile_pole: complex
    turned_pole: complex  # i times that
    state: complex  # at the start of the tile in hand


def design(section: Section, pole: complex, gain: complex) -> None:
    """From Python. `redesign` is the same from the kernel."""
    kept = cmath.rect(max(abs(pole), math.exp(-FASTEST_DECAY_PER_SAMPLE)), cmath.phase(pole))
    if abs(kept) > 1.000001 * abs(pole):
        gain *= (1 - kept) / (1 - pole)
    powers = np.cumprod(np.full(LANES, kept))
    load(section.inward, gain / powers)
    load(section.outward, powers / kept)
    section.powers, section.tile_pole, section.turned_pole = powers, powers[-1], 1j * powers[-1]


@inline
def redesign(section: Section, exponent: complex, gain: complex) -> None:
    """The pole is e^exponent."""
    section.powers = powers_of(exponent)
    set_tile_pole(section, lane(section.powers, LANES - 1))
    assign(section.inward, to_singles(powers_of(-exponent) * gain))
    assign(section.outward, to_singles(delayed(section.powers, spread(1 + 0j), 1)))


@inline
def set_tile_pole(section: Section, pole: complex) -> None:
    section.tile_pole, section.turned_pole = pole, complex(-pole.imag, pole.real)


@stage
def exp(z: complex) -> complex:
    return cmath.rect(math.exp(z.real), z.imag)


@stage
def powers_of(exponent: complex) -> Phasors:
    pole = exp(exponent)
    powers, power = spread(exp(exponent * LANES)), exp(exponent * (LANES - 1))
    inverse = pole.conjugate() * (1 / squared(pole))
    for _ in range(LANES - 1):
        powers, power = delayed(powers, spread(power), 1), power * inverse
    return powers


@inline
def advance(section: Section, inputs: Singles, is_whole: bool) -> Singles:
    """The state at the start of each sample."""
    sums, start = running_sum(times(section.inward, inputs)), section.state
    if is_whole:
        section.state = carried(start, sums, section.tile_pole, section.turned_pole)
    else:
        section.sums = sums
    return times(section.outward, shifted(sums, 1) + singles(start))


@inline
def settle(section: Section, last_lane: int) -> None:
    """Take in a tile that the end of its segment cuts short."""
    total = section.state + sample(section.sums, last_lane)
    section.state = total * lane(section.powers, last_lane)


@inline
def flush(section: Section, floor: float) -> bool:
    """Set a state under the floor to zero, before it becomes subnormal and slow."""
    is_small = squared(section.state) < floor * floor
    if is_small:
        section.state = 0j
    return is_small
