"""The steady state in which the vector sum is at the setpoint, and the drive that holds it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from llrf_emulator.config import derived
from llrf_emulator.config.setting import Values
from llrf_emulator.config.station_config import StationConfig


@dataclass(frozen=True)
class CavityStart:
    temperature_k: float
    loop_steps: int  # what the tuner loop has added to the tuner's target
    amplitudes_sqrt_j: NDArray[np.complex128]  # of the π mode, then of the passband modes


@dataclass(frozen=True)
class OperatingStart:
    cavities: list[CavityStart]
    forward_sqrt_w: complex
    drive_sqrt_w: complex


def operating_start(config: StationConfig, mechanics_rad_per_s: Sequence[float]) -> OperatingStart:
    """`mechanics_rad_per_s` is the detuning that each cavity's mechanical modes give."""
    total_share, beam_a = sum(config.stored("cavity.power_share")), _beam_a(config)
    # Each mode's amplitude is linear in the forward wave: by_forward·F + by_beam.
    slow_parts, by_forward, by_beam = [], [], []
    sum_by_forward = sum_by_beam = 0j
    for index, bent_rad_per_s in enumerate(mechanics_rad_per_s):
        values = config.of_cavity(index)
        temperature_k, loop_steps, detuning_rad_per_s = _tuned(config, values, bent_rad_per_s)
        slow_parts.append((temperature_k, loop_steps))
        cavity = derived.at_setpoint(values)
        shift = 1j * (detuning_rad_per_s - cavity.detuning_rad_per_s)
        poles = np.array([cavity.pole_per_s(mode) + shift for mode in cavity.modes()])
        weights = np.array([mode.coupler_weight for mode in cavity.modes()])
        share = derived.forward_share(values, total_share)
        by_forward.append(-weights * cavity.coupling_sqrt_per_s * share / poles)
        by_beam.append(np.eye(len(poles))[0] * -0.5 * cavity.alpha_v_per_sqrt_j * beam_a / poles)
        cable = derived.cable(values, "probe") / config.count
        probe = cable * np.array([mode.probe_weight for mode in cavity.modes()])
        sum_by_forward += probe @ by_forward[-1]
        sum_by_beam += probe @ by_beam[-1]

    forward = complex((derived.setpoint(config) - sum_by_beam) / sum_by_forward)
    cavities = [
        CavityStart(*slow, driven * forward + induced)
        for slow, driven, induced in zip(slow_parts, by_forward, by_beam, strict=True)
    ]
    gain = derived.phasor(config["amplifier.gain_db"], config["amplifier.phase_deg"])
    return OperatingStart(cavities, forward, derived.drive_for(config, forward) / gain)


def _beam_a(config: StationConfig) -> complex:
    """The beam at the first sample."""
    mode = config["beam.mode"]
    is_due = mode == "cw" or (mode == "pulsed" and not config["beam.delay_s"])
    is_allowed = config["beam.enable"] and config["beam.permit"]
    if not (is_due and is_allowed) or config["beam.ramp_s"]:
        return 0j
    turn_deg = config["controller.phase_deg"] if config["beam.follows_field"] else 0
    return derived.mean_beam_a(config) * derived.phasor(0, turn_deg)


def _tuned(config: Values, values: Values, bent_rad_per_s: float) -> tuple[float, int, float]:
    """Let the field warm the cavity, and tune it if the loop would. The last result is its Δω."""
    wall_w = 2 * math.tau * values["cavity.gamma_0_hz"] * derived.setpoint_sqrt_j(config) ** 2
    if derived.is_pulsed(config):
        wall_w *= config["timing.flat_top_s"] * config["timing.repetition_rate_hz"]
    temperature_k = (
        values["thermal.water_k"] + 1e-3 * values["thermal.resistance_k_per_kw"] * wall_w
    )
    hz_per_k = 1e-6 * values["thermal.coefficient_ppm_per_k"] * values["cavity.frequency_hz"]
    untuned_hz = (
        values["cavity.detuning_hz"]
        + bent_rad_per_s / math.tau
        + hz_per_k * temperature_k
        + values["helium.sensitivity_hz_per_mbar"] * values["helium.offset_mbar"]
    )
    hz_per_step, loop_steps = values["tuner.hz_per_step"], 0
    if config["controller.tuner_loop"] and config["controller.feedback"] and hz_per_step:
        steps = (config["controller.tuner_target_hz"] - untuned_hz) / hz_per_step
        loop_steps = round(steps - values["tuner.target_steps"])
    travel = values["tuner.travel_steps"]
    steps = min(max(values["tuner.target_steps"] + loop_steps, -travel), travel)
    return temperature_k, loop_steps, math.tau * (untuned_hz + hz_per_step * steps)
