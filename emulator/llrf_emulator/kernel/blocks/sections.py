"""z[k+1] = a·z[k] + b·x[k] for a span of tiles at once, as a filter or a passband mode needs it.

    z[k] = a^k · (z[0] + Σ_{j<k} b·a^{−j−1}·x[j])

The sum within a span is in single precision. The state that goes from span to span is in double,
so a pole next to one keeps its place. Spans count from the start of the segment.
"""

import cmath
import math

from llrf_emulator.kernel.blocks.signals import Grid, Run, peek, squared
from llrf_emulator.kernel.jit.compiler import inline, stage
from llrf_emulator.kernel.jit.simd import (
    complex_fma,
    delayed,
    lane,
    last_sample,
    singles,
    spread,
    to_complex64,
)
from llrf_emulator.kernel.jit.singles import (
    Factor,
    assign,
    running_sum,
    sample,
    times,
    times_plus,
)
from llrf_emulator.kernel.jit.structs import Pointer, Struct, aligned
from llrf_emulator.kernel.jit.vector_types import LANES, Complex64x8, Complex128x8
from llrf_emulator.physics.control import FirstOrderFilter

# a⁻ⁿ must fit a float32, so a fast pole has spans of one tile.
_MOST_DECAY_PER_SPAN = 48.0
# A faster pole still is moved here, and keeps its gain at the carrier.
_FASTEST_DECAY_PER_SAMPLE = _MOST_DECAY_PER_SPAN / LANES


class Section(Struct):
    sums: Complex64x8  # from the start of the span to each sample of the last tile, whole or not
    carry: Complex64x8  # to the start of the tile in hand
    # For each tile of a span:
    inward: Pointer[Factor]
    outward: Pointer[Factor]
    powers: Pointer[Complex128x8]  # from a¹ on
    span_tiles: int
    ordered_exponent: complex
    ordered_gain: complex
    designed_pole: complex  # of a span
    span_pole: complex
    state: complex  # at the start of the span
    samples: int  # of the span so far
    pole: complex
    gain: complex
    foreseen: complex  # the state that `foresee` has got to


def set_up(section: Section, grid: Grid) -> None:
    count = grid.span_tiles
    factors = Factor.several(2 * count)
    section.inward, section.outward = factors[:count], factors[count:]
    section.powers, section.span_tiles = aligned(2 * LANES * count, float), count


def order(section: Section, wanted: FirstOrderFilter) -> None:
    """Ask for another filter. `redesign` makes it once the span in hand has been taken in."""
    section.ordered_exponent = cmath.log(wanted.pole or 1e-300)
    section.ordered_gain = wanted.gain


@inline
def redesign(section: Section, grid: Grid) -> None:
    design(section, grid, section.ordered_exponent, section.ordered_gain)


@stage
def design(section: Section, grid: Grid, exponent: complex, gain: complex) -> None:
    """The pole is e^exponent."""
    if exponent.real < -_FASTEST_DECAY_PER_SAMPLE:
        asked, exponent = 1 - exp(exponent), complex(-_FASTEST_DECAY_PER_SAMPLE, exponent.imag)
        gain *= (1 - exp(exponent)) * asked.conjugate() * (1 / squared(asked))
    is_slow = -exponent.real * (grid.span_tiles * LANES) <= _MOST_DECAY_PER_SPAN
    section.span_tiles = grid.span_tiles if is_slow else 1
    powers, inverses, before = powers_of(exponent), powers_of(-exponent), spread(1 + 0j)
    tile_pole, inverse = lane(powers, LANES - 1), lane(inverses, LANES - 1)
    section.pole, section.gain = lane(powers, 0), gain
    for tile in range(section.span_tiles):
        section.powers[tile] = powers
        assign(section.inward[tile], to_complex64(inverses * gain))
        assign(section.outward[tile], to_complex64(delayed(powers, before, 1)))
        before, powers, inverses = powers, powers * tile_pole, inverses * inverse
    section.span_pole = section.designed_pole = lane(before, LANES - 1)


@inline
def turn(section: Section, rad_per_sample: float) -> None:
    """Move the pole of a span from where it was designed, by a small angle."""
    section.span_pole = _turned_pole(section, rad_per_sample)


@inline
def _turned_pole(section: Section, rad_per_sample: float) -> complex:
    return section.designed_pole * _small_turn(rad_per_sample * (section.span_tiles * LANES))


@inline
def _small_turn(angle_rad: float) -> complex:
    square = angle_rad * angle_rad
    return complex(1 - 0.5 * square, angle_rad - angle_rad * (1 / 6) * square)


@stage
def exp(z: complex) -> complex:
    return cmath.rect(math.exp(z.real), z.imag)


@stage
def powers_of(exponent: complex) -> Complex128x8:
    pole = exp(exponent)
    powers, power = spread(exp(exponent * LANES)), exp(exponent * (LANES - 1))
    inverse = pole.conjugate() * (1 / squared(pole))
    for _ in range(LANES - 1):
        powers, power = delayed(powers, spread(power), 1), power * inverse
    return powers


@inline
def advance(
    section: Section,
    run: Run,
    inputs: Pointer[Complex64x8],
    added: Pointer[Complex64x8],
    out: Pointer[Complex64x8],
) -> None:
    """`out` gets `added` plus the state at the start of each sample."""
    inward, outward, last = section.inward, section.outward, section.span_tiles - 1
    sums = carry = section.carry
    start, whole_tiles = singles(section.state), run.stop // LANES
    for tile in range(run.first_tile, run.end_tile):
        place = tile & last
        sums = running_sum(times(inward[place], inputs[tile])) + carry
        out[tile] = times_plus(outward[place], delayed(sums, carry, 1) + start, added[tile])
        if tile == whole_tiles:
            break
        if place == last:
            total = complex(lane(sums, 2 * LANES - 2), lane(sums, 2 * LANES - 1))
            section.state = (section.state + total) * section.span_pole
            start, carry = singles(section.state), singles(0j)
        else:
            carry = last_sample(sums)
    section.sums, section.carry = sums, carry
    section.samples = run.stop & (section.span_tiles * LANES - 1)


@inline
def foresee(section: Section, value: complex) -> complex:
    """As `advance` for one sample, on a state of its own."""
    before = section.foreseen
    section.foreseen = complex_fma(section.gain, value, complex_fma(section.pole, before, 0j))
    return before


@inline
def coast(section: Section, run: Run) -> None:
    """As `advance` with no input, from the start of a tile."""
    last, carry = section.span_tiles - 1, section.carry
    for _ in range((run.first_tile | last) + 1, run.stop // LANES + 1, section.span_tiles):
        section.state = (section.state + sample(carry, LANES - 1)) * section.span_pole
        carry = singles(0j)
    section.sums = section.carry = carry
    section.samples = run.stop & (section.span_tiles * LANES - 1)


@inline
def ring_down(section: Section, turn_rad_per_sample: float, grid: Grid) -> None:
    """As `turn` and `coast`, for a grid step of whole spans."""
    if section.state != 0:
        pole = _turned_pole(section, turn_rad_per_sample)
        tiles = grid.step_samples // LANES
        while tiles > 0:
            section.state = (section.state + 0j) * pole
            tiles -= section.span_tiles


@inline
def is_empty(section: Section) -> bool:
    return section.state == 0 and sample(section.carry, 0) == 0


@stage
def settle(section: Section, turn_rad_per_sample: float) -> None:
    """Take in a span that the end of its segment cuts short."""
    if section.samples:
        last, angle = section.samples - 1, turn_rad_per_sample * section.samples
        total = section.state + sample(section.sums, last & (LANES - 1))
        section.state = total * peek(section.powers, last) * _small_turn(angle)
        section.samples, section.carry = 0, singles(0j)


@inline
def flush(section: Section, floor: float) -> bool:
    """Set a state under the floor to zero, before it becomes subnormal and slow."""
    is_small = squared(section.state) < floor * floor
    if is_small:
        section.state = 0j
    return is_small
