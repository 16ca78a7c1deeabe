"""Small signals around an operating point.

Frequencies are offsets from the carrier, of either sign.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from llrf_emulator.physics.cavity import Cavity
from llrf_emulator.physics.operating_point import OperatingPoint


def normalised_cavity(cavity: Cavity, frequency_hz: ArrayLike) -> NDArray:
    """Pa(s) = γ/(s + γ − iΔω)."""
    s = 1j * math.tau * np.asarray(frequency_hz)
    return cavity.gamma_per_s / (s + cavity.gamma_per_s - 1j * cavity.detuning_rad_per_s)


def disturbance_responses(point: OperatingPoint, frequency_hz: ArrayLike) -> dict[str, NDArray]:
    """From each disturbance to the relative field error, with the loop open."""
    response = normalised_cavity(point.cavity, frequency_hz)
    return {
        "amplifier": point.normalised_drive * response,
        "beam": point.normalised_beam * response,
        "detuning": 1j * response,
    }


@dataclass(frozen=True)
class Margins:
    """The stability margins of a loop.

    Attributes:
        gain_margin_db: The gain margin in dB. It is negative if the loop is unstable, and infinite
            if no gain makes it so.
        phase_margin_deg: The phase margin in degrees, on the worse side of the carrier.
        crossover_hz: The crossover on that side, as an offset from the carrier in Hz.
        is_stable: Whether the closed loop is stable.
    """

    gain_margin_db: float  # negative if the loop is unstable, infinite if no gain makes it so
    phase_margin_deg: float  # the smaller of the two sides'
    crossover_hz: float  # where that is
    is_stable: bool


def margins_of(frequency_hz: NDArray, loci: Sequence[NDArray], is_stable: bool) -> Margins:
    """From the open loop along rising frequencies: one locus for each side of the carrier."""
    gains, phases = [], []
    for locus in loci:
        _, points = _crossings(frequency_hz, locus, locus.imag)
        gains += [-point.real for point in points if point.real < 0]
        at_hz, points = _crossings(frequency_hz, locus, np.log(np.abs(locus) + 1e-300))
        phases += list(zip(180 - np.abs(np.angle(points, deg=True)), at_hz, strict=True))
    if is_stable:
        nearest = max((gain for gain in gains if gain < 1), default=0.0)
    else:
        nearest = min((gain for gain in gains if gain > 1), default=math.inf)
    phase_deg, crossover_hz = min(phases, default=(math.inf, math.nan))
    gain_db = -20 * math.log10(nearest) if nearest else math.inf
    return Margins(
        gain_db, float(phase_deg) * (1 if is_stable else -1), float(crossover_hz), is_stable
    )


def _crossings(frequency_hz: NDArray, locus: NDArray, level: NDArray) -> tuple[NDArray, NDArray]:
    before = np.flatnonzero((level[:-1] < 0) != (level[1:] < 0))
    part = level[before] / (level[before] - level[before + 1])
    at_hz, points = (x[before] + part * (x[before + 1] - x[before]) for x in (frequency_hz, locus))
    return at_hz, points
