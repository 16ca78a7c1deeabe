"""The linear analysis of a station, as plain functions. Frequencies are offsets from the carrier.

The loop is the sampled one that the kernel runs, with its passband modes, filters and delay. It
leaves out the mechanics, which are far slower, and takes the self-excited loop as locked.
"""

import math
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike, NDArray

from llrf_emulator.config import derived, stability
from llrf_emulator.config.stability import frequencies_hz as frequencies_hz
from llrf_emulator.config.stability import plant as plant
from llrf_emulator.config.station_config import StationConfig
from llrf_emulator.physics import OperatingPoint, response
from llrf_emulator.physics.response import Margins

if TYPE_CHECKING:
    from llrf_emulator.station import Station

__all__ = [
    "closed_loop",
    "disturbance_responses",
    "forward_power_w",
    "margins",
    "open_loop",
    "operating_point",
]


def operating_point(station: "Station | StationConfig") -> OperatingPoint:
    """Of the mean cavity. Its `decay_term`, `drive_term` and `beam_term` are the phasor diagram."""
    return derived.operating_point(_config(station))


def disturbance_responses(
    station: "Station | StationConfig", frequency_hz: ArrayLike
) -> dict[str, NDArray]:
    """From the `amplifier`, `beam` and `detuning` disturbances to the relative field error."""
    return response.disturbance_responses(operating_point(station), frequency_hz)


def forward_power_w(
    station: "Station | StationConfig", detuning_hz: ArrayLike, gamma_ext_hz: ArrayLike
) -> NDArray:
    """What one cavity would need at other detunings and couplings."""
    point, gamma_ext_per_s = operating_point(station), math.tau * np.asarray(gamma_ext_hz)
    damping_per_s = (
        point.cavity.gamma_0_per_s + gamma_ext_per_s - 1j * math.tau * np.asarray(detuning_hz)
    )
    return np.abs(damping_per_s * point.field_sqrt_j - point.beam_term) ** 2 / (2 * gamma_ext_per_s)


def open_loop(station: "Station | StationConfig", frequency_hz: ArrayLike) -> NDArray:
    """With the mean of a compressing amplifier's gains for amplitude and for phase."""
    return stability.open_loop(_config(station), np.asarray(frequency_hz, float))


def closed_loop(station: "Station | StationConfig", frequency_hz: ArrayLike) -> NDArray:
    """From the setpoint to the vector sum, through the feedback alone."""
    loop = open_loop(station, frequency_hz)
    return loop / (1 + loop)


def margins(station: "Station | StationConfig") -> Margins:
    """A compressing amplifier couples the two sides, so these are of the eigenvalues of both."""
    return stability.margins(_config(station))


def _config(station: "Station | StationConfig") -> StationConfig:
    return station if isinstance(station, StationConfig) else station._config
