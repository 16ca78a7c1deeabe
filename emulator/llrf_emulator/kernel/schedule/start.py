"""The state in which a station starts: cold, or at its operating point."""

import math

import numpy as np

from llrf_emulator.config import derived
from llrf_emulator.config.station_config import StationConfig
from llrf_emulator.kernel.plant import mechanics, tuner
from llrf_emulator.kernel.plant.cavity import CavityState
from llrf_emulator.kernel.schedule.state import State


def start_cold(state: State) -> None:
    state.is_idle = True
    for index in range(state.cavity_count):
        cavity = state.cavities[index]
        tuner.place(cavity.drift.tuner, 0)
        cavity.drift.temperature_k = cavity.drift.water_k
        mechanics.rest_at(cavity.mechanics, 0, cavity.piezo_bias_v)


def start_operating(state: State, config: StationConfig, filled: State | None) -> None:
    """The steady state in which the vector sum is at the setpoint, and the drive that holds it.

    A pulsed station's mechanics are those of `filled`, a twin at the end of its first fill.
    """
    start_cold(state)
    model = state.controller.feedforward
    cavities = [state.cavities[index] for index in range(state.cavity_count)]
    is_beam_due = config["beam.mode"] == "cw" or (
        config["beam.mode"] == "pulsed" and not config["beam.delay_s"]
    )
    has_beam = is_beam_due and config["beam.enable"] and not config["beam.ramp_s"]
    beam_a = state.beam.expected_a * has_beam * (model.direction if state.beam.follows_field else 1)

    # Each mode's amplitude is linear in the forward wave: by_forward·F + by_beam.
    by_forward, by_beam = [], []
    shapes = [derived.cavity(config.of_cavity(index)) for index in range(config.count)]
    for index, (cavity, shape) in enumerate(zip(cavities, shapes, strict=True)):
        voltage_mv = math.sqrt(cavity.alpha_squared_mv2_per_j) * abs(model.target)
        if filled:
            bent_rad_per_s = mechanics.copy_motion(
                cavity.mechanics, filled.cavities[index].mechanics
            )
        else:
            bent_rad_per_s = mechanics.rest_at(cavity.mechanics, voltage_mv, cavity.piezo_bias_v)
        detuning_rad_per_s = _load(cavity, state, config, bent_rad_per_s)
        shift = 1j * (detuning_rad_per_s - shape.detuning_rad_per_s)
        poles = np.array([shape.pole_per_s(mode) + shift for mode in shape.modes()])
        weights = np.array([mode.coupler_weight for mode in shape.modes()])
        by_forward.append(-weights * shape.coupling_sqrt_per_s * cavity.modes.share / poles)
        by_beam.append(np.eye(len(poles))[0] * -cavity.modes.half_alpha * beam_a / poles)

    def vector_sum(amplitudes: list[np.ndarray]) -> complex:
        probes = [
            cavities[index].measurement.probe.cable * mode.probe_weight * amplitude
            for index, of_cavity in enumerate(amplitudes)
            for mode, amplitude in zip(shapes[index].modes(), of_cavity, strict=True)
        ]
        return complex(sum(probes) / len(cavities))

    forward = (model.target - vector_sum(by_beam)) / vector_sum(by_forward)
    for cavity, driven, induced in zip(cavities, by_forward, by_beam, strict=True):
        cavity.modes.field, *others = driven * forward + induced
        for number, amplitude in enumerate(others):
            mode = cavity.modes.others[number]
            mode.section.state = amplitude * mode.coupler_weight
    if state.amplifier.has_bandwidth:
        state.amplifier.bandwidth.state = forward * (1 - state.amplifier.bandwidth_direct[0].real)
    state.last.drive = derived.drive_for(config, forward) / state.amplifier.gain
    state.is_idle = False


def _load(cavity: CavityState, state: State, config: StationConfig, bent_rad_per_s: float) -> float:
    """Let the field warm the cavity, tune it if the loop would, and return its Δω."""
    drift, field_sqrt_j = cavity.drift, derived.setpoint_sqrt_j(config)
    duty = config["timing.flat_top_s"] * config["timing.repetition_rate_hz"]
    drift.temperature_k += (
        drift.rise_k_per_j * field_sqrt_j**2 * (duty if state.timing.is_pulsed else 1)
    )
    untuned_rad_per_s = (
        cavity.static_detuning_rad_per_s
        + bent_rad_per_s
        + math.tau * drift.hz_per_k * drift.temperature_k
        + math.tau * drift.hz_per_mbar * state.environment.helium_offset_mbar
    )
    rad_per_s_per_step = math.tau * drift.tuner.hz_per_step
    if state.tuner_loop.is_on and rad_per_s_per_step:
        steps = (state.tuner_loop.target_rad_per_s - untuned_rad_per_s) / rad_per_s_per_step
        tuner.place(drift.tuner, steps - drift.tuner.target_steps)
    return untuned_rad_per_s + rad_per_s_per_step * drift.tuner.linkage_steps
