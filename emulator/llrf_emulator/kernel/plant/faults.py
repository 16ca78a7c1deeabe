"""Faults, as changes to the model. The forms are phenomenological.

A fault is injected for a cavity, or for the station in the slots of cavity 0. Those that need a
field wait for one. `update` runs only at the samples where some fault is due to change.
"""

import cmath
import math

from llrf_emulator.config import derived
from llrf_emulator.config.declaration import SETTINGS
from llrf_emulator.config.declaration.protection import FAULTS, RANDOM_FAULTS
from llrf_emulator.config.station_config import StationConfig
from llrf_emulator.kernel.blocks import noise
from llrf_emulator.kernel.blocks.signals import Grid, squared
from llrf_emulator.kernel.blocks.timing import FLAT_TOP, NEVER, RF_PERMIT, Timing
from llrf_emulator.kernel.jit.compiler import inline, stage
from llrf_emulator.kernel.jit.structs import Pointer, Struct
from llrf_emulator.kernel.plant.amplifier import Amplifier
from llrf_emulator.kernel.plant.beam import Beam
from llrf_emulator.kernel.plant.cavity import CavityState
from llrf_emulator.physics import faults as sizes
from llrf_emulator.physics.grid import GRID_POINTS_PER_TICK
from llrf_emulator.physics.noise import stream_key

KINDS = len(FAULTS)
QUENCH, CAVITY_ARC, WAVEGUIDE_ARC, GLITCH, DEAD, DRIFT, BURST, HELIUM, STUCK = range(9)
AMPLIFIER_TRIP, SAG, BEAM_LOSS, OFF_PHASE, SLOW_QUENCH = range(9, KINDS)


class Fault(Struct):
    is_waiting: bool
    is_active: bool
    start: int
    end: int
    duration_samples: int
    strength: float
    channel: int


class Faults(Struct):
    each: Pointer[Fault]  # KINDS for each cavity
    next_due: int
    delay_samples: int
    duration_samples: int
    strength: float
    channel: int
    chance_per_tick: float
    random_kind: int  # −1 for any
    random_key: int
    reference_j: float
    has_limits: bool
    # For the event log:
    started: int
    last_started: int


def set_up(faults: Faults, cavities: int, seed: int) -> None:
    faults.each, faults.next_due = Fault.several(cavities * KINDS), NEVER
    faults.random_key = stream_key(seed, "faults")


def configure(faults: Faults, grid: Grid, config: StationConfig) -> None:
    faults.delay_samples = derived.samples(config, "fault.delay_s")
    faults.duration_samples = max(1, derived.samples(config, "fault.duration_s"))
    faults.strength = config["fault.strength"]
    faults.channel = SETTINGS["fault.channel"].choices.index(config["fault.channel"])
    faults.chance_per_tick = config["fault.random_per_hour"] * grid.tick_s / 3600
    faults.random_kind = ("any", *FAULTS).index(config["fault.random_kind"]) - 1
    faults.reference_j = derived.reference_field_sqrt_j(config) ** 2
    faults.has_limits = config.is_used("cavity.quench_limit_mv")


def inject(faults: Faults, kind: int, cavity: int, sample: int) -> None:
    """Python and the kernel both call this. A fault that is under way runs on as it is."""
    fault = faults.each[cavity * KINDS + kind]
    if not fault.is_active:
        fault.is_waiting, fault.start = True, sample
        fault.duration_samples, fault.strength = faults.duration_samples, faults.strength
        fault.channel = faults.channel
        faults.next_due = min(faults.next_due, sample)


_inject = stage(inject)


def clear(faults: Faults, cavities: int, sample: int) -> None:
    for index in range(cavities * KINDS):
        faults.each[index].is_waiting, faults.each[index].end = False, sample
    faults.next_due = sample


@inline
def tick(
    faults: Faults, cavities: Pointer[CavityState], count: int, number: int, sample: int
) -> None:
    key = faults.random_key
    if faults.chance_per_tick and noise.uniform(key, 3 * number) < faults.chance_per_tick:
        kind = faults.random_kind
        if kind < 0:
            kind = int(noise.uniform(key, 3 * number + 1) * RANDOM_FAULTS)
        is_of_station = AMPLIFIER_TRIP <= kind <= OFF_PHASE
        cavity = 0 if is_of_station else int(noise.uniform(key, 3 * number + 2) * count)
        _inject(faults, kind, cavity, sample)
    if faults.has_limits:
        for index in range(count):
            if 0 < cavities[index].quench_energy_j < squared(cavities[index].modes.field):
                _inject(faults, QUENCH, index, sample)
                faults.each[index * KINDS + QUENCH].duration_samples = 0


@stage
def update(
    faults: Faults,
    cavities: Pointer[CavityState],
    count: int,
    amplifier: Amplifier,
    beam: Beam,
    timing: Timing,
    grid: Grid,
    sample: int,
) -> None:
    faults.next_due = NEVER
    amplifier.fault_gain, beam.fault_factor = 1.0, 1 + 0j
    for index in range(count):
        cavity, is_touched = cavities[index], False
        for kind in range(KINDS):
            fault = faults.each[index * KINDS + kind]
            if not (fault.is_waiting or fault.is_active):
                continue
            if not is_touched:
                is_touched = True
                _heal(cavity)
            energy = squared(cavity.modes.field) / faults.reference_j
            was_active = fault.is_active
            due = _follow_course(fault, kind, energy, timing, grid, sample)
            faults.next_due = min(faults.next_due, due)
            if fault.is_active:
                _act(
                    fault,
                    kind,
                    cavity,
                    amplifier,
                    beam,
                    (sample - fault.start) * grid.sample_s,
                    grid,
                )
                if not was_active:
                    faults.started += 1
                    faults.last_started = index * KINDS + kind


@inline
def _follow_course(
    fault: Fault, kind: int, energy: float, timing: Timing, grid: Grid, sample: int
) -> int:
    """Start or end the fault, and return the next sample at which it must be looked at."""
    next_point = (sample // grid.step_samples + 1) * grid.step_samples
    tick_samples = GRID_POINTS_PER_TICK * grid.step_samples
    next_tick = (sample // tick_samples + 1) * tick_samples
    if fault.is_waiting:
        if sample < fault.start:
            return fault.start
        length = fault.duration_samples
        if kind <= GLITCH or kind == SLOW_QUENCH:
            # A quench from the field limit has no duration, and does not wait for the flat-top.
            if length and (energy < sizes.ENOUGH_ENERGY or not timing.gates & FLAT_TOP):
                patience = max(length, 2 * int(timing.period_samples))
                fault.is_waiting = sample < fault.start + patience
                return min(next_tick, timing.next_event)
            courses_s = (
                sizes.LONGEST_QUENCH_S,
                sizes.CAVITY_ARC_S,
                sizes.WAVEGUIDE_ARC_S,
                sizes.GLITCH_S,
            )
            course_s = courses_s[QUENCH if kind == SLOW_QUENCH else kind]
            length = max(int(course_s / grid.sample_s), 1)
        fault.is_waiting, fault.is_active = False, True
        fault.start, fault.end = sample, sample + length
    is_quench = kind in (QUENCH, SLOW_QUENCH)
    # Between pulses a slow quench stays warm, or the next pulse would find no trace of it.
    if (
        is_quench
        and energy < sizes.SPENT_ENERGY
        and (kind == QUENCH or not timing.gates & RF_PERMIT)
    ):
        fault.end = min(fault.end, sample + int(sizes.QUENCH_COOLING_S / grid.sample_s))
    fault.is_active = sample < fault.end
    if not fault.is_active:
        return NEVER
    if kind == QUENCH and (sample - fault.start) * grid.sample_s < sizes.QUENCH_GROWTH_S:
        return next_point
    is_moving = is_quench or DRIFT <= kind <= HELIUM
    return min(fault.end, next_tick) if is_moving else fault.end


@inline
def _heal(cavity: CavityState) -> None:
    modes, measurement = cavity.modes, cavity.measurement
    modes.is_stale |= modes.fault_gamma_per_s != 0 or modes.is_shorted
    modes.fault_gamma_per_s, modes.is_shorted = 0.0, False
    cavity.is_quenched = cavity.is_arcing = cavity.drift.tuner.is_stuck = False
    cavity.drift.fault_hz = 0.0
    measurement.probe.fault_factor = measurement.forward.fault_factor = 1 + 0j
    measurement.reverse.fault_factor = 1 + 0j
    measurement.is_stale = True


@inline
def _act(
    fault: Fault,
    kind: int,
    cavity: CavityState,
    amplifier: Amplifier,
    beam: Beam,
    elapsed_s: float,
    grid: Grid,
) -> None:
    modes, measurement, strength = cavity.modes, cavity.measurement, fault.strength
    gamma_per_s = modes.gamma_0_per_s + modes.gamma_ext_per_s
    channel = (measurement.probe, measurement.forward, measurement.reverse)[fault.channel]
    modes.is_stale |= kind <= WAVEGUIDE_ARC or kind == SLOW_QUENCH
    if kind == QUENCH:
        final_per_s = strength * max(
            sizes.LEAST_QUENCH_GAMMA_PER_S, sizes.LEAST_SPEED_UP * gamma_per_s
        )
        growth = math.exp(
            math.log(sizes.QUENCH_GROWTH) * min(elapsed_s / sizes.QUENCH_GROWTH_S - 1, 0.0)
        )
        modes.fault_gamma_per_s += final_per_s * growth
        cavity.is_quenched = True
    elif kind == SLOW_QUENCH:
        modes.fault_gamma_per_s += gamma_per_s * strength * elapsed_s / sizes.SLOW_HALVING_S
        cavity.is_quenched |= strength * elapsed_s > sizes.SLOW_SPREAD_S
    elif kind == CAVITY_ARC:
        modes.fault_gamma_per_s += strength * max(
            sizes.ARC_GAMMA_PER_S, sizes.LEAST_SPEED_UP * gamma_per_s
        )
        cavity.is_arcing = True
    elif kind == WAVEGUIDE_ARC:
        modes.is_shorted = cavity.is_arcing = True
    elif kind == GLITCH:
        measurement.probe.fault_factor *= max(1 - 0.3 * strength, 0.0)
    elif kind == DEAD:
        channel.fault_factor = 0j
    elif kind == DRIFT:
        channel.fault_factor *= cmath.rect(1.0, math.radians(5) * strength * elapsed_s)
    elif kind == BURST:
        swell = math.sin(math.pi * elapsed_s / (fault.duration_samples * grid.sample_s))
        shake = math.sin(math.tau * sizes.BURST_HZ * elapsed_s)
        cavity.drift.fault_hz += strength * gamma_per_s / math.pi * swell * shake
    elif kind == HELIUM:
        rise = min(elapsed_s / sizes.HELIUM_RISE_S, 1.0)
        cavity.drift.fault_hz += strength * gamma_per_s / math.pi * rise
    elif kind == STUCK:
        cavity.drift.tuner.is_stuck = True
    elif kind == AMPLIFIER_TRIP:
        amplifier.fault_gain = 0.0
    elif kind == SAG:
        amplifier.fault_gain *= math.exp(-sizes.SAG_DECADES * math.log(10) * strength)
    elif kind == BEAM_LOSS:
        beam.fault_factor = 0j
    else:
        beam.fault_factor *= cmath.rect(1.0, -math.radians(30) * strength)
