"""The state in which a station starts: cold, or at its operating point."""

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
    _bend_modules(state, 0, None)


def start_operating(state: State, config: StationConfig, filled: State | None) -> None:
    """A pulsed station's mechanics are those of `filled`, a twin at the end of its first fill."""
    cavities = [state.cavities[index] for index in range(state.cavity_count)]
    energy_j = abs(state.controller.feedforward.target) ** 2
    bent_rad_per_s = _bend_modules(state, energy_j, filled)
    for index, cavity in enumerate(cavities):
        if filled:
            bent = mechanics.copy_motion(cavity.mechanics, filled.cavities[index].mechanics)
        else:
            squared_mv2 = cavity.alpha_squared_mv2_per_j * energy_j
            bent = mechanics.rest_at(cavity.mechanics, squared_mv2, cavity.piezo_bias_v)
        bent_rad_per_s[index] += bent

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
    state.last.drive, state.extras.last_forward = start.drive_sqrt_w, start.forward_sqrt_w


def _bend_modules(state: State, energy_j: float, filled: State | None) -> list[float]:
    """Start the shared mechanical modes, and return what they detune each cavity by, in rad/s."""
    extras, bent_rad_per_s = state.extras, [0.0] * state.cavity_count
    for number in range(extras.module_count):
        members = range(state.cavity_count)[number * extras.module_cavities :]
        couplings = {
            n: extras.cavities[n].module_coupling for n in members[: extras.module_cavities]
        }
        if filled:
            bent = mechanics.copy_motion(extras.modules[number], filled.extras.modules[number])
        else:
            each = [(state.cavities[n], coupling) for n, coupling in couplings.items()]
            squared_mv2 = sum(w * c.alpha_squared_mv2_per_j * energy_j for c, w in each)
            piezo_v = sum(w * c.piezo_bias_v for c, w in each)
            bent = mechanics.rest_at(extras.modules[number], squared_mv2, piezo_v)
        for index, coupling in couplings.items():
            bent_rad_per_s[index] = coupling * bent
    return bent_rad_per_s
