"""Complex arithmetic on `Singles`."""

import numpy as np
from numpy.typing import ArrayLike

from llrf_emulator.kernel.compiler import inline
from llrf_emulator.kernel.simd import fma, lane, mixed, sample_numbers, shifted, singles, swapped
from llrf_emulator.kernel.structs import Struct
from llrf_emulator.kernel.vector_types import LANES, Singles


class Factor(Struct):
    """A complex number for each sample of a tile, laid out so that a product takes two steps."""

    straight: Singles
    crossed: Singles


class Ramp(Struct):
    """A straight line over a segment."""

    first_tile: Singles
    rise_per_tile: Singles


def load(factor: Factor, values: ArrayLike) -> None:
    factor.straight = np.real(values) * (1 + 1j)
    factor.crossed = np.imag(values) * (-1 + 1j)


@inline
def assign(factor: Factor, values: Singles) -> None:
    factor.straight = mixed(values, 0, values, 0)
    factor.crossed = mixed(0.0 - values, 1, values, 1)


@inline
def times(factor: Factor, z: Singles) -> Singles:
    return fma(swapped(z), factor.crossed, z * factor.straight)


@inline
def times_plus(factor: Factor, z: Singles, added: Singles) -> Singles:
    return fma(swapped(z), factor.crossed, fma(z, factor.straight, added))


@inline
def product(a: Singles, b: Singles) -> Singles:
    return fma(a, mixed(b, 0, b, 0), swapped(a) * mixed(0.0 - b, 1, b, 1))


@inline
def power(z: Singles) -> Singles:
    """|z|², in the places of both I and Q."""
    squares = z * z
    return squares + swapped(squares)


@inline
def running_sum(z: Singles) -> Singles:
    z = z + shifted(z, 1)
    z = z + shifted(z, 2)
    return z + shifted(z, 4)


@inline
def sample(z: Singles, index: int) -> complex:
    return complex(float(lane(z, 2 * index)) + 0.0, float(lane(z, 2 * index + 1)) + 0.0)


@inline
def aim(ramp: Ramp, start: complex, rise_per_sample: complex) -> None:
    rise = singles(rise_per_sample)
    ramp.first_tile = fma(sample_numbers(), rise, singles(start))
    ramp.rise_per_tile = rise * float(LANES)


@inline
def along(ramp: Ramp, tile: int) -> Singles:
    return fma(ramp.rise_per_tile, tile, ramp.first_tile)
