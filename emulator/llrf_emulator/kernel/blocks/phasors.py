"""e^{iφ} by a series, which the compiler can spread over a vector, as it cannot a call."""

import math

import numpy as np

from llrf_emulator.kernel.jit.compiler import inline


@inline
def unit_phasor(angle_rad: float) -> complex:
    """Good to 1e-9. It takes the series for a quarter of the angle, and squares that twice."""
    x = 0.25 * (angle_rad - math.tau * np.rint(angle_rad * (1 / math.tau)))
    x2 = x * x
    x4 = x2 * x2
    # In pairs of terms, which do not wait for each other.
    cosine = (1 - x2 * (1 / 2)) + x4 * (
        (1 / 24 - x2 * (1 / 720)) + x4 * (1 / 40_320 - x2 * (1 / 3_628_800))
    )
    sine = (1 - x2 * (1 / 6)) + x4 * (
        (1 / 120 - x2 * (1 / 5040)) + x4 * (1 / 362_880 - x2 * (1 / 39_916_800))
    )
    quarter = complex(cosine, sine * x)
    half = quarter * quarter
    return half * half
