"""What happens between two segments: timing events, the grid, the tick, and new coefficients."""

import math

from llrf_emulator.kernel.blocks import sections
from llrf_emulator.kernel.blocks.signals import squared
from llrf_emulator.kernel.blocks.timing import BEAM_GATE, FLAT_TOP, NEVER, RF_GATE, handle_events
from llrf_emulator.kernel.control import controller, interlocks, tuner_loop
from llrf_emulator.kernel.control.feedforward import is_filling_at
from llrf_emulator.kernel.jit.compiler import inline, stage
from llrf_emulator.kernel.jit.memory import align_stack
from llrf_emulator.kernel.jit.structs import call
from llrf_emulator.kernel.jit.vector_types import LANES
from llrf_emulator.kernel.plant import (
    amplifier,
    beam,
    cavity,
    drift,
    environment,
    faults,
    measurement,
    mechanics,
    modes,
)
from llrf_emulator.kernel.schedule.state import State, state_at
from llrf_emulator.physics.grid import GRID_POINTS_PER_TICK, STEADY_POINTS

_EMPTY_SQRT_J = 1e-9
_NEGLIGIBLE = 1e-18


def start_segment(address: int) -> int:
    """For the `State` at that address."""
    align_stack()
    state = state_at(address)
    sample, timing, grid = state.sample, state.timing, state.grid
    length = sample - state.run.segment_start
    state.last.last_lane = (length - 1) & (LANES - 1)
    controller.settle(state.controller, state.last.last_lane)
    if length & (grid.span_tiles * LANES - 1):
        _settle(state, state.last.last_lane)
    if state.has_new_filters:
        _redesign(state)
    while state.next_grid_point < sample:
        state.next_grid_point += grid.step_samples
        state.grid_points += 1
    is_grid_point = sample == state.next_grid_point
    if is_grid_point and state.grid_points % GRID_POINTS_PER_TICK == 0:
        _tick(state, state.grid_points // GRID_POINTS_PER_TICK)
    if state.interlocks.demanded or (is_grid_point and state.interlocks.fitted):
        _guard(state, is_grid_point)
    timing.events = 0
    if sample >= timing.next_event:
        handle_events(timing, sample)
    if sample >= state.faults.next_due:
        cavities, count = state.cavities, state.cavity_count
        faults.update(
            state.faults, cavities, count, state.amplifier, state.beam, timing, grid, sample
        )
    if is_grid_point:
        state.next_grid_point += grid.step_samples
        state.grid_points += 1
        environment.move_piezo(state.environment, timing, grid, sample)
        state.environment.piezo_v += state.outside_piezo_v
        for index in range(state.cavity_count):
            cavity.grid_step(state.cavities[index], state.environment)

    state.run.segment_start = sample
    end = state.next_grid_point
    is_still = not (state.needs_grid or state.is_drifting) and state.faults.next_due == NEVER
    if is_still:
        points = -state.grid_points % GRID_POINTS_PER_TICK
        if state.controller_is_selected and timing.gates & RF_GATE:
            is_steady = controller.is_steady(state.controller, state.beam, timing, grid, sample)
            points = points % STEADY_POINTS if is_steady else 0
        end += points * grid.step_samples
    end = min(end, sample + state.longest_segment_samples)
    state.segment_end = min(end, timing.next_event, state.faults.next_due)
    state.has_probe_noise = state.has_noise = state.is_foreseen = False
    samples = state.segment_end - sample
    control = state.controller
    if state.controller_is_selected and (control.must_restart or not control.is_driving):
        state.last.vector_sum = _quiet_vector_sum(state) if timing.gates & RF_GATE else 0j
    beam.prepare(state.beam, timing, state.signals.beam, sample, samples)
    if state.extras.at_segment:
        call(state.extras.at_segment, state.own_address)
    controller.prepare(
        state.controller,
        state.beam,
        timing,
        grid,
        state.last,
        state.controller_is_selected,
        sample,
        samples,
    )
    if not state.is_idle:
        prepare_plant(state)
    return 0


@stage
def prepare_plant(state: State) -> None:
    """The coefficients for this segment, which an idle station does without."""
    start = state.run.segment_start
    amplifier.prepare(state.amplifier, state.timing, start, state.segment_end - start)
    for index in range(state.cavity_count):
        each = state.cavities[index]
        modes.retune(each.modes, cavity.detuning_rad_per_s(each), state.grid)
        if each.measurement.is_stale or state.digitiser.is_stale:
            measurement.recalibrate(each.measurement, state.digitiser, each.modes)
    state.digitiser.is_stale = False


@inline
def _guard(state: State, is_grid_point: bool) -> None:
    guards = state.interlocks
    is_awake = state.last.drive != 0 or state.last_beam_a != 0
    is_wanted = is_awake or state.faults.next_due != NEVER
    if is_grid_point and (is_wanted or guards.was_wanted):
        guards.present, guards.was_wanted = 0, is_wanted
        beam_a = 0.0
        if (
            state.timing.gates & BEAM_GATE
            or state.sample - state.timing.beam_end < 2 * state.grid.step_samples
        ):
            beam_a = math.sqrt(squared(state.beam.expected_a))
        beam_a = max(beam_a, math.sqrt(squared(state.last_beam_a)))
        for index in range(state.cavity_count):
            each = state.cavities[index]
            watch, step_s = guards.watches[index], state.grid.step_s
            causes = interlocks.ARC * each.is_arcing
            causes |= interlocks.thermometers(guards, watch, each.is_quenched, is_awake, step_s)
            if is_awake:
                load, lane = 2 * each.modes.half_alpha * beam_a, state.last.last_lane
                causes |= interlocks.observe(guards, watch, each.measurement, lane, load, step_s)
            else:
                watch.is_awake = False
            if causes:
                interlocks.latch(guards, causes, index, state.sample)
    if guards.demanded:
        interlocks.latch(guards, guards.demanded, -1, state.sample)
        guards.demanded &= ~interlocks.MANUAL
        guards.present &= ~interlocks.MANUAL
    if guards.latched and not state.timing.is_tripped:
        state.timing.is_tripped, state.timing.next_event = True, state.sample


@stage
def _quiet_vector_sum(state: State) -> complex:
    """As measured but for noise, which is not drawn while nobody watches."""
    total = 0j
    for index in range(state.cavity_count):
        each = state.cavities[index]
        total += each.modes.field * measurement.gain_of(each.measurement.probe)
    if state.extras.tracks_reference:
        drifted_rad = 0.0
        for index in range(state.cavity_count):
            drifted_rad += state.cavities[index].measurement.probe.drifted_rad
        total *= sections.exp(-1j * state.extras.drift_part * drifted_rad / state.cavity_count)
    return total * (1 / state.cavity_count)


@stage
def _settle(state: State, last_lane: int) -> None:
    for index in range(state.controller.filter_count):
        sections.settle(state.controller.filters[index], 0.0)
    if state.is_idle:
        return
    sections.settle(state.amplifier.bandwidth, 0.0)
    for index in range(state.cavity_count):
        modes.settle(state.cavities[index].modes, last_lane)


@stage
def _redesign(state: State) -> None:
    state.has_new_filters = False
    if state.amplifier.has_bandwidth:
        sections.redesign(state.amplifier.bandwidth, state.grid)
    else:
        state.amplifier.bandwidth.state = 0j
    for index in range(state.controller.filter_count):
        sections.redesign(state.controller.filters[index], state.grid)


@stage
def _tick(state: State, number: int) -> None:
    shared, tick_s = state.environment, state.grid.tick_s
    if number == 0:
        environment.tick(shared, -1, 0.0)
        for index in range(state.cavity_count):
            slow = state.cavities[index].drift
            slow.goal_hz = drift.present_hz(slow, shared)
    if state.tuner_loop.is_on:
        _steer_tuners(state)
    environment.tick(shared, number, (number + 1) * tick_s)
    state.is_drifting = False
    for index in range(state.cavity_count):
        each = state.cavities[index]
        drift.tick(each.drift, shared, number)
        state.is_drifting |= each.drift.rise_rad_per_s != 0
        mechanics.tick(each.mechanics, number)
        measurement.tick(each.measurement, tick_s)
    faults.tick(state.faults, state.cavities, state.cavity_count, number, state.sample)
    if not state.is_idle:
        _flush(state)


@inline
def _steer_tuners(state: State) -> None:
    loop, last_lane = state.tuner_loop, state.last.last_lane
    is_measuring = state.controller.is_driving and state.timing.gates & FLAT_TOP != 0
    # The Lorentz force has yet to bring a filling cavity to where it will stay.
    is_measuring &= not is_filling_at(state.controller.feedforward, state.grid, state.sample)
    beam_a = state.beam.expected_a * beam.ramp(state.beam, state.timing, state.sample)
    for index in range(state.cavity_count):
        each = state.cavities[index]
        meter = loop.meters[index]
        if is_measuring and each.drift.tuner.hz_per_step:
            probe, forward, _ = measurement.latest(each.measurement, last_lane)
            beam_term = beam_a * each.modes.half_alpha
            if state.beam.follows_field:
                beam_term *= probe * (1 / math.sqrt(squared(probe) + 1e-300))
            tuner_loop.observe(loop, meter, probe, forward, beam_term, state.grid.tick_s)
        else:
            meter.last_probe = 0j
        if meter.ticks >= (loop.averaged_ticks if is_measuring else 1):
            tuner_loop.steer(loop, meter, each.drift.tuner)


@inline
def _flush(state: State) -> None:
    is_undriven = state.last.drive == 0 and state.last_beam_a == 0
    floor = _EMPTY_SQRT_J if is_undriven else _NEGLIGIBLE
    is_empty = sections.flush(state.amplifier.bandwidth, floor) or not state.amplifier.has_bandwidth
    for index in range(state.controller.filter_count):
        sections.flush(state.controller.filters[index], _NEGLIGIBLE)
    for index in range(state.cavity_count):
        is_empty &= modes.flush(state.cavities[index].modes, floor)
    state.is_idle = is_undriven and is_empty and not state.controller.is_driving
