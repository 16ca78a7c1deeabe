"""Complex arithmetic on `Complex64x8`."""

import numpy as np
from numpy.typing import ArrayLike

from llrf_emulator.kernel.jit.compiler import inline
from llrf_emulator.kernel.jit.simd import (
    fma,
    lane,
    mixed,
    shifted,
    swapped,
)
from llrf_emulator.kernel.jit.structs import Struct
from llrf_emulator.kernel.jit.vector_types import Complex64x8


class Factor(Struct):
    """A complex number for each sample of a tile, laid out so that a product takes two steps."""

    straight: Complex64x8
    crossed: Complex64x8


def load(factor: Factor, values: ArrayLike) -> None:
    factor.straight = np.real(values) * (1 + 1j)
    factor.crossed = np.imag(values) * (-1 + 1j)


@inline
def assign(factor: Factor, values: Complex64x8) -> None:
    factor.straight = mixed(values, 0, values, 0)
    factor.crossed = mixed(0.0 - values, 1, values, 1)


@inline
def times(factor: Factor, z: Complex64x8) -> Complex64x8:
    return fma(swapped(z), factor.crossed, z * factor.straight)


@inline
def times_plus(factor: Factor, z: Complex64x8, added: Complex64x8) -> Complex64x8:
    return fma(swapped(z), factor.crossed, fma(z, factor.straight, added))


@inline
def product(a: Complex64x8, b: Complex64x8) -> Complex64x8:
    return fma(a, mixed(b, 0, b, 0), swapped(a) * mixed(0.0 - b, 1, b, 1))


@inline
def power(z: Complex64x8) -> Complex64x8:
    """|z|², in the places of both I and Q."""
    squares = z * z
    return squares + swapped(squares)


@inline
def running_sum(z: Complex64x8) -> Complex64x8:
    z = z + shifted(z, 1)
    z = z + shifted(z, 2)
    return z + shifted(z, 4)


@inline
def sample(z: Complex64x8, index: int) -> complex:
    return complex(float(lane(z, 2 * index)) + 0.0, float(lane(z, 2 * index + 1)) + 0.0)
