"""What can be learnt of a cavity from its signals, as a real system does it.

Waveforms have time along their last axis. A result is NaN where the signals cannot give it.
"""

import math

import numpy as np
from numpy.typing import NDArray

_LEAST_DECAY_POINTS = 8


def fit_decay(probe: NDArray, time_s: NDArray, is_usable: NDArray) -> tuple[NDArray, NDArray]:
    """γ in 1/s and the detuning in Hz of a free decay, from neighbouring points that are usable."""
    is_pair = is_usable[..., 1:] & is_usable[..., :-1]
    with np.errstate(all="ignore"):
        steps = np.log(np.where(is_pair, probe[..., 1:] / probe[..., :-1], 1))
        # Weighted by the energy, since noise takes over as the field dies.
        weights = np.where(is_pair, np.abs(probe[..., 1:]) ** 2, 0)
        pole = (steps * weights).sum(-1) / (np.diff(time_s) * weights).sum(-1)
    pole = np.where(is_pair.sum(-1) >= _LEAST_DECAY_POINTS, pole, complex(math.nan, math.nan))
    return -pole.real, pole.imag / math.tau


def detuning_along(
    probe: NDArray, driving: NDArray, time_s: NDArray, least_sqrt_j: float
) -> NDArray:
    """Δω/2π = (dφ/dt − Im(driving/A))/2π, where `driving` is √(2γ_ext) Fg + (α/2) Ib."""
    if probe.shape[-1] < 2:
        return np.full(probe.shape, math.nan)
    with np.errstate(all="ignore"):
        turns = np.angle(probe[..., 1:] * probe[..., :-1].conj()) / np.diff(time_s)
        padded = np.concatenate([turns[..., :1], turns, turns[..., -1:]], axis=-1)
        rad_per_s = (padded[..., 1:] + padded[..., :-1]) / 2 - (driving / probe).imag
    return np.where(np.abs(probe) > least_sqrt_j, rad_per_s / math.tau, math.nan)


def rms_errors(field: NDArray, setpoint: complex) -> tuple[float, float]:
    """The rms errors of amplitude in % and of phase in degrees. A steady offset counts."""
    if not field.size or not setpoint:
        return math.nan, math.nan
    relative = field.astype(complex) / setpoint
    amplitude, phase_deg = np.abs(relative) - 1, np.angle(relative, deg=True)
    phase_deg[relative == 0] = math.nan
    return 100 * math.sqrt(np.mean(amplitude**2)), math.sqrt(np.mean(phase_deg**2))
