"""Output against input of an amplifier. Both are in units of the saturated output amplitude.

Every curve has a slope of one at the origin, so the input is the output of a linear amplifier.
"""

import numpy as np
from numpy.typing import ArrayLike, NDArray

KLYSTRON_SATURATING_INPUT = np.pi / 2
# The sine is no model of a klystron that is far overdriven, so the curve is flat from here on.
_KLYSTRON_LARGEST_OVERDRIVE = 1.6


def solid_state(drive: ArrayLike, hardness: float, am_pm_rad: float = 0.0) -> NDArray:
    """x / (1 + x^c)^(1/c), with a phase that reaches `am_pm_rad` at full output."""
    x = np.asarray(drive, float)
    # Divided through by the larger of x and 1, so that no power overflows.
    output = np.minimum(x, 1) / (1 + (np.minimum(x, 1) / np.maximum(x, 1)) ** hardness) ** (
        1 / hardness
    )
    return output * np.exp(1j * am_pm_rad * output**2)


def klystron(drive: ArrayLike, am_pm_rad: float = 0.0) -> NDArray:
    """sin(πr/2) with the phase `am_pm_rad`·r², where r = 1 saturates."""
    r = np.minimum(np.asarray(drive) / KLYSTRON_SATURATING_INPUT, _KLYSTRON_LARGEST_OVERDRIVE)
    return np.sin(np.pi / 2 * r) * np.exp(1j * am_pm_rad * r**2)
