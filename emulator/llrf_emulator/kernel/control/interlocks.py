"""The interlocks. They look at the last measured sample before each grid point, and act from there.

The quench detector sums the energy that the measured signals lose beyond what a cavity with 0.6 of
its Q_L, its beam, and a calibration error of 30 % in the powers could explain:

    lost ← max(0, lost + (|Fg|² − |Rg|² − allowed)·dt − Δ|A|²)

A heavy beam can hide that loss. The walls' thermometers see every quench, but only after it has
been heated for 1 ms, by when the detector has seen what it can.

The detectors of signals rest while there is neither drive nor beam.
"""

import math

from llrf_emulator.config import derived
from llrf_emulator.config.declaration.protection import BYPASSABLE, INTERLOCKS
from llrf_emulator.config.station_config import StationConfig
from llrf_emulator.kernel.blocks.signals import Grid, squared
from llrf_emulator.kernel.jit.compiler import inline
from llrf_emulator.kernel.jit.structs import Pointer, Struct
from llrf_emulator.kernel.plant.measurement import Measurement, latest

_BITS = {name: 1 << number for number, name in enumerate(INTERLOCKS)}
ARC, QUENCH, FIELD, FORWARD, REVERSE, CONTROLLER, MANUAL, BEAM, VACUUM = _BITS.values()
_QUENCHED_Q = 0.6
_POWER_ERROR = 0.3
_QUENCH_LOSS = 0.02  # of the setpoint's energy
_THERMOMETER_S = 1e-3


class Watch(Struct):
    """What the interlocks keep of one cavity."""

    is_awake: bool
    energy_j: float
    forward_w: float
    reverse_w: float
    lost_j: float
    heated_s: float
    forward_points: int
    reverse_points: int


class Interlocks(Struct):
    watches: Pointer[Watch]  # one for each cavity
    fitted: int  # each of these has a bit for each interlock
    bypassed: int
    demanded: int  # causes from outside the model
    present: int
    latched: int
    first: int
    first_cavity: int
    trip_sample: int
    trip_count: int
    was_wanted: bool  # at the last grid point there was drive, beam or a fault

    energy_limit_j: float
    forward_limit_w: float
    reverse_limit_w: float
    power_points: int
    allowed_per_s: float
    quench_loss_j: float


def set_up(interlocks: Interlocks, cavities: int) -> None:
    interlocks.watches = Watch.several(cavities)


def configure(interlocks: Interlocks, grid: Grid, config: StationConfig) -> None:
    interlocks.fitted = derived.fitted_interlocks(config)
    interlocks.bypassed = sum(_BITS[n] for n in BYPASSABLE if config[f"interlocks.bypass_{n}"])
    is_lost = config["loop.controller_lost"] and config["controller.source"] == "External"
    interlocks.demanded = interlocks.demanded & MANUAL | CONTROLLER * is_lost
    field_sqrt_j = config["interlocks.field_mv"] / config["cavity.alpha_mv_per_sqrt_j"]
    interlocks.energy_limit_j = field_sqrt_j**2 or math.inf
    interlocks.forward_limit_w = 1e3 * config["interlocks.forward_kw"] or math.inf
    interlocks.reverse_limit_w = 1e3 * config["interlocks.reverse_kw"] or math.inf
    interlocks.power_points = max(1, round(config["interlocks.power_time_s"] / grid.step_s))
    gamma_hz, coupler_hz = (
        config["controller.model_gamma_hz"],
        config["controller.model_gamma_ext_hz"],
    )
    interlocks.allowed_per_s = 2 * math.tau * (gamma_hz / _QUENCHED_Q - min(coupler_hz, gamma_hz))
    # The noise of the probe must never add up to a quench.
    field_sqrt_j = derived.reference_field_sqrt_j(config)
    noise_j = 20 * field_sqrt_j * config["measurement.probe_noise_rms_sqrt_j"]
    interlocks.quench_loss_j = _QUENCH_LOSS * field_sqrt_j**2 + noise_j


def names(bits: int) -> list[str]:
    return [name for name, bit in _BITS.items() if bits & bit]


@inline
def observe(
    interlocks: Interlocks,
    watch: Watch,
    measurement: Measurement,
    last_lane: int,
    beam_w_per_sqrt_j: float,
    step_s: float,
) -> int:
    """The causes that one cavity's signals show."""
    probe, forward, reverse = latest(measurement, last_lane)
    energy_j, forward_w, reverse_w = squared(probe), squared(forward), squared(reverse)
    if watch.is_awake:
        # Of the two ends of the interval, always the one that explains more.
        most_j = max(energy_j, watch.energy_j)
        entering_w = (1 - _POWER_ERROR) * min(forward_w, watch.forward_w)
        leaving_w = (1 + _POWER_ERROR) * max(reverse_w, watch.reverse_w)
        allowed_w = interlocks.allowed_per_s * most_j + beam_w_per_sqrt_j * math.sqrt(most_j)
        lost_j = (entering_w - leaving_w - allowed_w) * step_s - (energy_j - watch.energy_j)
        watch.lost_j = min(max(watch.lost_j + lost_j, 0.0), 2 * interlocks.quench_loss_j)
    else:
        watch.is_awake, watch.lost_j = True, 0.0
        watch.forward_points = watch.reverse_points = 0
    watch.energy_j, watch.forward_w, watch.reverse_w = energy_j, forward_w, reverse_w
    watch.forward_points = watch.forward_points + 1 if forward_w > interlocks.forward_limit_w else 0
    watch.reverse_points = watch.reverse_points + 1 if reverse_w > interlocks.reverse_limit_w else 0
    return (
        QUENCH * (watch.lost_j > interlocks.quench_loss_j)
        | FIELD * (energy_j > interlocks.energy_limit_j)
        | FORWARD * (watch.forward_points >= interlocks.power_points)
        | REVERSE * (watch.reverse_points >= interlocks.power_points)
    )


@inline
def thermometers(
    interlocks: Interlocks, watch: Watch, is_quenched: bool, is_heated: bool, step_s: float
) -> int:
    """QUENCH if the walls are hot. They also keep up the cause of a trip by the detector."""
    if not is_quenched:
        watch.heated_s = 0.0
        return 0
    watch.heated_s += step_s * is_heated
    return QUENCH if watch.heated_s > _THERMOMETER_S else interlocks.latched & QUENCH


@inline
def latch(interlocks: Interlocks, causes: int, cavity: int, sample: int) -> None:
    causes &= interlocks.fitted | MANUAL
    interlocks.present |= causes
    causes &= ~interlocks.bypassed
    if causes and not interlocks.latched:
        interlocks.first, interlocks.first_cavity = causes & -causes, cavity
        interlocks.trip_sample = sample
        interlocks.trip_count += 1
    interlocks.latched |= causes
