"""e^{iφ} by a series, which the compiler can spread over a vector, as it cannot a call."""

import math

import numpy as np

from llrf_emulator.kernel.jit.compiler import inline


@inline
def unit_phasor(angle_rad: float) -> complex:
    """Good to 1e-9. It takes the series for a quarter of the angle, and squares that twice."""
    x = 0.25 * (angle_rad - math.tau * np.rint(angle_rad * (1 / math.tau)))
    square = x * x
    cosine = 1 - square * (1 / 56) * (1 - square * (1 / 90))
    cosine = 1 - square * 0.5 * (1 - square * (1 / 12) * (1 - square * (1 / 30) * cosine))
    sine = 1 - square * (1 / 72) * (1 - square * (1 / 110))
    sine = x * (1 - square * (1 / 6) * (1 - square * (1 / 20) * (1 - square * (1 / 42) * sine)))
    half = complex(cosine, sine) * complex(cosine, sine)
    return half * half
