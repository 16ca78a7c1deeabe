"""The linear analysis of the built-in controller's loop. `design` is its public face."""

import math
from collections import defaultdict

import numpy as np
from numpy.typing import NDArray

from llrf_emulator.config import derived
from llrf_emulator.config.station_config import Draft
from llrf_emulator.physics import Cavity, control, response
from llrf_emulator.physics.response import Margins


def open_loop(config: Draft, frequency_hz: NDArray) -> NDArray:
    """With the mean of a compressing amplifier's gains for amplitude and for phase."""
    return _amplifier_slopes(config)[0] * _linear_loop(config, frequency_hz)


def margins(config: Draft) -> Margins:
    """A compressing amplifier couples the two sides, so these are of the eigenvalues of both."""
    frequency_hz, (direct, mirrored) = frequencies_hz(config), _amplifier_slopes(config)
    upper, lower = _linear_loop(config, frequency_hz), _linear_loop(config, -frequency_hz).conj()
    trace = direct * upper + direct.conjugate() * lower
    determinant = (abs(direct) ** 2 - abs(mirrored) ** 2) * upper * lower
    squared_gap = (direct * upper - direct.conjugate() * lower) ** 2 + 4 * abs(
        mirrored
    ) ** 2 * upper * lower
    gap = np.sqrt(np.abs(squared_gap)) * np.exp(0.5j * np.unwrap(np.angle(squared_gap)))
    winding = np.unwrap(np.angle(1 + trace + determinant))
    is_stable = round((winding[-1] - winding[0]) / math.pi) == (config["controller.ki_per_s"] > 0)
    return response.margins_of(frequency_hz, [(trace + gap) / 2, (trace - gap) / 2], is_stable)


def frequencies_hz(config: Draft) -> NDArray:
    """From next to zero to half the sample rate, and close enough for every mode and the delay."""
    rate_hz, cavity = config["sample_rate_hz"], derived.cavity(config)
    width_hz = min(cavity.gamma_per_s / math.tau, rate_hz)
    near_hz = np.geomspace(1e-2 * width_hz, rate_hz / 2, 1500)
    integral_hz = (
        config["controller.ki_per_s"] / math.tau / (1 + config["controller.kp"]) or width_hz
    )
    grids = [
        np.geomspace(1e-5 * min(width_hz, integral_hz), rate_hz / 2, 3000),
        np.linspace(0, rate_hz / 2, min(16 * derived.delay_samples(config), 1 << 20) + 1000),
    ]
    for mode in cavity.modes():
        centre_hz = abs(math.remainder(cavity.pole_per_s(mode).imag / math.tau, rate_hz))
        grids += [centre_hz + near_hz, centre_hz - near_hz]
    everywhere_hz = np.unique(np.concatenate(grids))
    return everywhere_hz[(everywhere_hz > 0) & (everywhere_hz <= rate_hz / 2)]


def plant(config: Draft, frequency_hz: NDArray) -> NDArray:
    """From the amplifier's output in √W to the vector sum in √J."""
    z = np.exp(1j * math.tau * frequency_hz / config["sample_rate_hz"])
    total, shares = np.zeros_like(z), config.stored("cavity.power_share")
    gains: dict[Cavity, complex] = defaultdict(complex)  # cavities that are alike count once
    for index in range(config.count):
        values = config.of_cavity(index)
        phase_deg = values["cavity.drive_phase_deg"] + values["measurement.probe_phase_deg"]
        gains[derived.cavity(values)] += math.sqrt(shares[index] / sum(shares)) * derived.phasor(
            values["measurement.probe_gain_db"], phase_deg
        )
    for cavity, gain in gains.items():
        for section in response.sampled_cavity(cavity, config["sample_rate_hz"]):
            total += gain * section.response(z)
    return total / config.count


def _linear_loop(config: Draft, frequency_hz: NDArray) -> NDArray:
    rate_hz = config["sample_rate_hz"]
    turn = 1j * math.tau * frequency_hz / rate_hz
    loop = np.full(turn.shape, complex(config["controller.kp"]))
    if config["controller.ki_per_s"]:
        loop -= config["controller.ki_per_s"] / rate_hz / np.expm1(-turn)
    sections = derived.filter_sections(config)
    if config["amplifier.bandwidth_hz"]:
        sections.append(control.low_pass(config["amplifier.bandwidth_hz"], rate_hz))
    for section in sections:
        loop *= section.response(np.exp(turn))
    gain_db = config["controller.output_gain_db"] + config["amplifier.gain_db"]
    phase_deg = config["controller.output_phase_deg"] + config["amplifier.phase_deg"]
    scale = math.tau * config["controller.model_gamma_hz"] * derived.drive_per_rate(config)
    delay = np.exp(-turn * derived.delay_samples(config))
    return loop * scale * derived.phasor(gain_db, phase_deg) * delay * plant(config, frequency_hz)


def _amplifier_slopes(config: Draft) -> tuple[complex, complex]:
    """δ(output) = direct·δ(drive) + mirrored·δ(drive)*, in the frame of the drive."""
    forward = abs(derived.operating_point(config).forward_sqrt_w) * math.sqrt(config.count)
    drive = max(abs(derived.drive_for(config, forward)), 1e-6)
    below, at, above = derived.amplifier_curve(config)(drive * np.array([0.999, 1, 1.001]))
    radial, tangential = (above - below) / (0.002 * drive), at / drive
    return complex(radial + tangential) / 2, complex(radial - tangential) / 2
