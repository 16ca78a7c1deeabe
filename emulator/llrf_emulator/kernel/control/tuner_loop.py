"""The built-in controller's slow loop, which steers each tuner by the measured signals.

Δω = dφ/dt − Im((√(2γ_ext) Fg + (α/2) Ib) / A), sampled once a tick and weighted by |A|². It is
averaged over a flat-top, or over 10 ms if that is shorter.
"""

import math

from llrf_emulator.config import derived
from llrf_emulator.config.station_config import StationConfig
from llrf_emulator.kernel.blocks.signals import Grid, squared
from llrf_emulator.kernel.jit.compiler import stage
from llrf_emulator.kernel.jit.structs import Pointer, Struct
from llrf_emulator.kernel.plant.tuner import Tuner

_AVERAGING_S = 0.01
# Under this part of the setpoint, the phase of the field is not trusted.
_LEAST_FIELD = 0.05


class DetuningMeter(Struct):
    last_probe: complex
    weighted_sum: float
    weight: float
    ticks: int


class TunerLoop(Struct):
    meters: Pointer[DetuningMeter]  # one for each cavity
    is_on: bool
    coupling_sqrt_per_s: float
    target_rad_per_s: float
    gain_per_tick: float
    averaged_ticks: int
    least_energy_j: float


def set_up(loop: TunerLoop, cavities: int) -> None:
    loop.meters = DetuningMeter.several(cavities)


def configure(loop: TunerLoop, grid: Grid, config: StationConfig) -> None:
    loop.is_on = config["controller.tuner_loop"] and config["controller.feedback"]
    loop.coupling_sqrt_per_s = math.sqrt(2 * math.tau * config["controller.model_gamma_ext_hz"])
    loop.target_rad_per_s = math.tau * config["controller.tuner_target_hz"]
    duty = config["timing.flat_top_s"] * config["timing.repetition_rate_hz"]
    ticks_per_measured_tick = 1 / duty if derived.is_pulsed(config) else 1
    loop.gain_per_tick = ticks_per_measured_tick * grid.tick_s / config["controller.tuner_time_s"]
    loop.averaged_ticks = max(1, round(_AVERAGING_S / grid.tick_s))
    loop.least_energy_j = (_LEAST_FIELD * derived.reference_field_sqrt_j(config)) ** 2


@stage
def observe(
    loop: TunerLoop,
    meter: DetuningMeter,
    probe: complex,
    forward: complex,
    beam_term: complex,
    tick_s: float,
) -> None:
    energy_j = squared(probe)
    if min(energy_j, squared(meter.last_probe)) > loop.least_energy_j:
        turn = probe * meter.last_probe.conjugate()
        driven = ((forward * loop.coupling_sqrt_per_s + beam_term) * probe.conjugate()).imag
        meter.weighted_sum += energy_j * math.atan2(turn.imag, turn.real) / tick_s - driven
        meter.weight += energy_j
        meter.ticks += 1
    meter.last_probe = probe


@stage
def steer(loop: TunerLoop, meter: DetuningMeter, tuner: Tuner) -> None:
    error_hz = (meter.weighted_sum / meter.weight - loop.target_rad_per_s) / math.tau
    steps = -min(loop.gain_per_tick * meter.ticks, 0.5) * error_hz / tuner.hz_per_step
    # The goal stays near the motor, so a slow, stuck or stopped one does not wind the loop up.
    reach = 1 + tuner.steps_per_tick * meter.ticks * 100
    goal = tuner.target_steps + tuner.loop_steps
    if abs(goal + steps - tuner.motor_steps) < max(reach, abs(goal - tuner.motor_steps)):
        goal += steps
    tuner.loop_steps = min(max(goal, -tuner.travel_steps), tuner.travel_steps) - tuner.target_steps
    meter.weighted_sum = meter.weight = 0.0
    meter.ticks = 0
