"""The loop that chains the stages: drive, amplifier, cavities, measurement, controller."""

import math

from llrf_emulator.kernel import amplifier, cavity, controller, measurement, modes
from llrf_emulator.kernel.compiler import inline, stage
from llrf_emulator.kernel.segment import prepare_plant, start_segment
from llrf_emulator.kernel.signals import Run, peek, poke
from llrf_emulator.kernel.simd import LANES, Phasors, load_phasors, spread, store, to_singles
from llrf_emulator.kernel.state import State, state_at
from llrf_emulator.kernel.structs import Pointer
from llrf_emulator.kernel.timing import BEAM_GATE, RF_PERMIT


def advance(address: int) -> int:
    """Carry out the request in the `State` at that address."""
    state = state_at(address)
    request, run = state.request, state.run
    first, end = state.sample, state.sample + request.samples
    is_selected = state.is_internal and not request.has_drive
    if is_selected != state.controller_is_selected or request.has_beam != state.beam_is_given:
        state.controller_is_selected, state.beam_is_given = is_selected, request.has_beam
        state.segment_end = first

    while state.sample < end:
        if state.sample == state.segment_end:
            done = state.sample - first
            start_segment(state, request.piezo_v[done] if request.has_piezo else state.held_piezo_v)
        run.begin = state.sample - run.segment_start
        run.stop = min(state.segment_end, end) - run.segment_start
        is_answering = state.controller.is_driving and state.controller.is_closed
        reach = run.begin + state.controller.delay_samples
        if is_answering and reach < run.stop:
            # Whole tiles where the delay allows, since a part of one is computed twice.
            run.stop = reach & -LANES if reach & -LANES > run.begin else reach
        run.first_tile, run.end_tile = run.begin // LANES, (run.stop + LANES - 1) // LANES
        state.destination.position = request.first_position + run.segment_start - first

        _take_inputs(state, run.segment_start - first)
        if state.is_idle and _is_driven(state):
            state.is_idle = False
            prepare_plant(state)
        if not state.is_idle or state.destination.is_wanted:
            _pass_through_plant(state)
        if is_answering:
            controller.answer(state.controller, state.signals, run)
        state.sample = run.segment_start + run.stop
    return 0


@inline
def _take_inputs(state: State, position: int) -> None:
    request, run, signals = state.request, state.run, state.signals
    if state.controller.is_driving:
        controller.drive(state.controller, signals, run)
    elif request.has_drive:
        _copy_in(signals.drive, request.drive_sqrt_w, position, run)
    else:
        # Earlier samples of a tile keep the drive that they had.
        held = 0j if state.controller_is_selected else state.held_drive_sqrt_w
        whole_from = (run.begin + LANES - 1) // LANES
        for offset in range(run.begin, min(whole_from * LANES, run.stop)):
            poke(signals.drive, offset, held)
        for tile in range(whole_from, run.end_tile):
            signals.drive[tile] = spread(held)
    if request.has_beam:
        _copy_in(signals.beam, request.beam_a, position, run)


@stage
def _copy_in(signal: Pointer[Phasors], given: Pointer[complex], position: int, run: Run) -> None:
    offset = run.begin
    while offset < run.stop:
        if offset & (LANES - 1) == 0 and offset + LANES <= run.stop:
            signal[offset // LANES] = load_phasors(given, position + offset)
            offset += LANES
        else:
            poke(signal, offset, given[position + offset])
            offset += 1


@inline
def _is_driven(state: State) -> bool:
    request, signals = state.request, state.signals
    if state.controller.is_driving or (state.beam.is_on and not request.has_beam):
        return True
    may_drive = state.timing.gates & RF_PERMIT != 0 and not state.controller_is_selected
    if may_drive and not request.has_drive and state.held_drive_sqrt_w != 0:
        return True
    if request.has_drive or request.has_beam:
        for offset in range(state.run.begin, state.run.stop):
            if (may_drive and peek(signals.drive, offset) != 0) or peek(signals.beam, offset) != 0:
                return True
    return False


@stage
def _pass_through_plant(state: State) -> None:
    run, signals, out = state.run, state.signals, state.destination
    follows_field = state.beam.follows_field and not state.request.has_beam
    if state.is_idle:
        for tile in range(run.first_tile, run.end_tile):
            signals.forward[tile] = signals.field[tile] = spread(0j)
            signals.at_probe[tile] = signals.at_coupler[tile] = spread(0j)
    else:
        amplifier.amplify(state.amplifier, signals, run)
    for index in range(state.cavity_count):
        each = state.cavities[index]
        if not state.has_noise:
            samples = state.segment_end - run.segment_start
            measurement.draw_noise(each.measurement, run.segment_start, samples)
        if not state.is_idle:
            modes.respond(each.modes, signals, run, follows_field and state.beam.is_on)
        measurement.measure(each.measurement, signals, run, out, index)
        if out.is_wanted:
            detuning_hz = spread(cavity.detuning_rad_per_s(each) * (1 / math.tau))
            for tile in range(run.first_tile, run.end_tile):
                at = out.position + index * out.capacity + tile * LANES
                first, stop = run.begin - tile * LANES, run.stop - tile * LANES
                store(out.detuning_hz, at, detuning_hz, first, stop)
    state.has_noise = True
    if state.cavity_count > 1:
        for tile in range(run.first_tile, run.end_tile):
            signals.vector_sum[tile] = signals.vector_sum[tile] * (1 / state.cavity_count)
    if not state.is_idle:
        is_permitted = state.timing.gates & RF_PERMIT != 0
        state.last.drive = peek(signals.drive, run.stop - 1) if is_permitted else 0j
        state.last.vector_sum = peek(signals.vector_sum, run.stop - 1)
        state.last_beam_a = peek(signals.beam, run.stop - 1)
    if out.is_wanted:
        _write_station_signals(state)


@inline
def _write_station_signals(state: State) -> None:
    run, out = state.run, state.destination
    for tile in range(run.first_tile, run.end_tile):
        words = to_singles(state.signals.vector_sum[tile]) + 0.0
        first, stop = run.begin - tile * LANES, run.stop - tile * LANES
        store(out.vector_sum, out.position + tile * LANES, words, first, stop)
    flags, gates, position = out.flags, state.timing.gates, out.position
    for offset in range(run.begin, run.stop):
        flags[position + offset] = gates
    if state.request.has_beam:
        for offset in range(run.begin, run.stop):
            is_on = peek(state.signals.beam, offset) != 0
            flags[position + offset] = gates | BEAM_GATE if is_on else gates & ~BEAM_GATE
    if run.begin == 0:
        flags[position] |= state.timing.events
