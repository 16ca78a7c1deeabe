"""The state in which a station starts: cold, or at its operating point."""

import math

from llrf_emulator.config.operating_start import operating_start
from llrf_emulator.config.station_config import StationConfig
from llrf_emulator.kernel.plant import mechanics, tuner
from llrf_emulator.kernel.schedule.state import State


def start_cold(state: State) -> None:
    state.is_idle = True
    for index in range(state.cavity_count):
        cavity = state.cavities[index]
        tuner.place(cavity.drift.tuner, 0)
        cavity.drift.temperature_k = cavity.drift.water_k
        mechanics.rest_at(cavity.mechanics, 0, cavity.piezo_bias_v)


def start_operating(state: State, config: StationConfig, filled: State | None) -> None:
    """A pulsed station's mechanics are those of `filled`, a twin at the end of its first fill."""
    cavities = [state.cavities[index] for index in range(state.cavity_count)]
    field_sqrt_j, bent_rad_per_s = abs(state.controller.feedforward.target), []
    for index, cavity in enumerate(cavities):
        if filled:
            bent = mechanics.copy_motion(cavity.mechanics, filled.cavities[index].mechanics)
        else:
            voltage_mv = math.sqrt(cavity.alpha_squared_mv2_per_j) * field_sqrt_j
            bent = mechanics.rest_at(cavity.mechanics, voltage_mv, cavity.piezo_bias_v)
        bent_rad_per_s.append(bent)

    start = operating_start(config, bent_rad_per_s)
    for cavity, each in zip(cavities, start.cavities, strict=True):
        cavity.drift.temperature_k = each.temperature_k
        tuner.place(cavity.drift.tuner, each.loop_steps)
        cavity.modes.field, *others = each.amplitudes_sqrt_j
        for number, amplitude in enumerate(others):
            mode = cavity.modes.others[number]
            mode.section.state = amplitude * mode.coupler_weight
    if state.amplifier.has_bandwidth:
        direct = state.amplifier.bandwidth_direct[0].real
        state.amplifier.bandwidth.state = start.forward_sqrt_w * (1 - direct)
    state.last.drive = start.drive_sqrt_w
