"""The slow detuning: a register for all that stands still, and the warming of the walls.

C dT/dt = 2γ_0|A|² − (T − T_water)/R
"""

import math

from llrf_emulator.config.station_config import StationConfig
from llrf_emulator.twin.blocks.arithmetic import lsb_for, power_of_two_below, total
from llrf_emulator.twin.blocks.circuit import Fixed
from llrf_emulator.twin.plant.context import Context

_KEYS = ("cavity.detuning_hz", "helium.offset_mbar", "tuner.target_steps")


def steady_hz(context: Context, values: StationConfig) -> float:
    travel = values["tuner.travel_steps"]
    steps = min(max(values["tuner.target_steps"] + context.start.tuner_loop_steps, -travel), travel)
    return float(
        values["cavity.detuning_hz"]
        + values["helium.sensitivity_hz_per_mbar"] * values["helium.offset_mbar"]
        + values["tuner.hz_per_step"] * steps
        + _hz_per_k(values) * values["thermal.water_k"]
    )


def steady(context: Context, lsb_hz: float) -> Fixed:
    return context.registers.add(
        "detuning",
        "The static detuning, with that of the tuner, the helium pressure and the cooling water.",
        _KEYS,
        lambda values: steady_hz(context, values),
        "Hz",
        lsb_hz,
        lsb_hz * (2**31 - 1),
        is_signed=True,
    )


def warming_hz_per_j(config: StationConfig) -> float:
    """Once the temperature has settled."""
    wall_w_per_j = 2 * math.tau * config["cavity.gamma_0_hz"]
    return float(_hz_per_k(config) * 1e-3 * config["thermal.resistance_k_per_kw"] * wall_w_per_j)


def warming(context: Context, energy_j: Fixed, lsb_hz: float, clock: int) -> Fixed:
    """Ready by that clock. The walls are far too slow for the pipeline's lag to matter."""
    circuit, config = context.circuit, context.config
    settled = energy_j * warming_hz_per_j(config)
    settled = total([settled], lsb_for(settled.limit, 22, lsb_hz))
    rate = -math.expm1(-1 / (config["thermal.time_constant_s"] * context.rate_hz))
    fine_hz = settled.lsb * power_of_two_below(rate)
    most = math.ceil(1.01 * settled.limit / fine_hz)
    start = round(_hz_per_k(config) * context.start.wall_rise_k / fine_hz)
    state = circuit.state(-most, most, fine_hz, clock, lambda _: start)
    change = total([total([settled, -state], settled.lsb) * rate], fine_hz)
    circuit.close(state, total([state, change.earlier(change.ready - clock)]))
    return state


def _hz_per_k(values: StationConfig) -> float:
    return float(1e-6 * values["thermal.coefficient_ppm_per_k"] * values["cavity.frequency_hz"])
