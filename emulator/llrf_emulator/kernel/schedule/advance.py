"""The loop that chains the stages: drive, amplifier, cavities, measurement, controller."""

import math

from llrf_emulator.kernel.blocks import sections
from llrf_emulator.kernel.blocks.signals import Run, peek, poke
from llrf_emulator.kernel.blocks.timing import BEAM_GATE, RF_PERMIT
from llrf_emulator.kernel.control import control_law
from llrf_emulator.kernel.jit.compiler import inline, stage
from llrf_emulator.kernel.jit.memory import align_stack, load_complex128, store
from llrf_emulator.kernel.jit.simd import singles, spread
from llrf_emulator.kernel.jit.structs import Pointer, call, samples_of
from llrf_emulator.kernel.jit.vector_types import LANES, Complex128x8
from llrf_emulator.kernel.plant import amplifier, cavity, measurement, modes, ring
from llrf_emulator.kernel.schedule import foresight, idle
from llrf_emulator.kernel.schedule.segment import prepare_plant
from llrf_emulator.kernel.schedule.state import State, state_at


def advance(address: int) -> int:
    """Carry out the request in the `State` at that address."""
    align_stack()
    state = state_at(address)
    request, run = state.request, state.run
    first, end = state.sample, state.sample + request.samples
    is_selected = state.is_internal and not request.has_drive
    if is_selected != state.controller_is_selected or request.has_beam != state.beam_is_given:
        state.controller_is_selected, state.beam_is_given = is_selected, request.has_beam
        # As after a change of a setting, so that nothing is taken to be as it was.
        state.segment_end = state.timing.next_event = first

    while state.sample < end:
        if state.sample == state.segment_end:
            if _is_unseen(state) and _is_drained(state) and not _is_driven(state):
                idle.skip_to_tick(state, end)
            done = state.sample - first
            piezo_v = request.piezo_v[done] if request.has_piezo else state.held_piezo_v
            state.outside_piezo_v = piezo_v
            call(state.start_segment, address)
            if foresight.applies(state):
                _draw_segments_noise(state)
                foresight.foresee(state)
        run.begin = state.sample - run.segment_start
        run.stop = min(state.segment_end, end) - run.segment_start
        is_answering = state.controller.is_driving and state.controller.is_closed
        reach = run.begin + state.controller.delay_samples
        if is_answering and reach < run.stop and not state.is_foreseen:
            # Whole tiles where the delay allows, since a part of one is computed twice.
            run.stop = reach & -LANES if reach & -LANES > run.begin else reach
        run.first_tile, run.end_tile = run.begin // LANES, (run.stop + LANES - 1) // LANES
        run.is_last = run.segment_start + run.stop == min(state.segment_end, end)
        state.destination.position = request.first_position + run.segment_start - first

        _take_inputs(state, run.segment_start - first)
        if state.is_idle and _is_driven(state):
            state.is_idle = False
            prepare_plant(state)
        if state.destination.is_wanted or not (state.is_idle or _may_coast(state)):
            _pass_through_plant(state)
        elif not state.is_idle:
            _coast(state)
        if is_answering:
            control_law.answer(state.controller, state.signals, run, state.digitiser.is_exact)
        state.sample = run.segment_start + run.stop
        if not state.is_idle and run.is_last:
            _note_last_sample(state)
    return 0


@inline
def _take_inputs(state: State, position: int) -> None:
    request, run, signals = state.request, state.run, state.signals
    if state.controller.is_driving:
        if not state.is_foreseen:
            control_law.drive(state.controller, signals, run)
    elif request.has_drive:
        _copy_in(signals.exact_drive, request.drive_sqrt_w, position, run)
    else:
        # Earlier samples of a tile keep the drive that they had.
        held = 0j if state.controller_is_selected else state.held_drive_sqrt_w
        whole_from = (run.begin + LANES - 1) // LANES
        for offset in range(run.begin, min(whole_from * LANES, run.stop)):
            poke(signals.exact_drive, offset, held)
        for tile in range(whole_from, run.end_tile):
            signals.exact_drive[tile] = spread(held)
    if request.has_beam:
        _copy_in(signals.beam, request.beam_a, position, run)


@stage
def _copy_in(
    signal: Pointer[Complex128x8], given: Pointer[complex], position: int, run: Run
) -> None:
    offset = run.begin
    while offset < run.stop:
        if offset % LANES == 0 and offset + LANES <= run.stop:
            signal[offset // LANES] = load_complex128(given, position + offset)
            offset += LANES
        else:
            poke(signal, offset, given[position + offset])
            offset += 1


@inline
def _is_driven(state: State) -> bool:
    request, signals = state.request, state.signals
    is_beam_on = state.beam.is_on and not request.has_beam
    if state.controller.is_driving or is_beam_on or state.is_always_driven:
        return True
    may_drive = state.timing.gates & RF_PERMIT != 0 and not state.controller_is_selected
    if may_drive and not request.has_drive and state.held_drive_sqrt_w != 0:
        return True
    if request.has_drive or request.has_beam:
        for offset in range(state.run.begin, state.run.stop):
            if (may_drive and peek(signals.exact_drive, offset) != 0) or peek(
                signals.beam, offset
            ) != 0:
                return True
    return False


@inline
def _is_unseen(state: State) -> bool:
    """Whether the caller neither gives nor takes any samples."""
    request = state.request
    is_given = request.has_drive or request.has_beam or request.has_piezo
    return not (is_given or state.destination.is_wanted)


@inline
def _is_drained(state: State) -> bool:
    return sections.is_empty(state.amplifier.bandwidth) or not state.amplifier.has_bandwidth


@inline
def _may_coast(state: State) -> bool:
    # A tile that another run began may have had drive in it.
    is_at_tile = state.run.begin % LANES == 0
    return is_at_tile and _is_drained(state) and _is_unseen(state) and not _is_driven(state)


@inline
def _coast(state: State) -> None:
    if state.amplifier.has_bandwidth:
        sections.coast(state.amplifier.bandwidth, state.run)
    for index in range(state.cavity_count):
        modes.coast(state.cavities[index].modes, state.run)


@inline
def _draw_noise(state: State, start: int, stop: int, probe: bool, waves: bool) -> None:
    first_count = state.run.segment_start * state.digitiser.noise_counts_per_sample
    for index in range(state.cavity_count):
        each = state.cavities[index].measurement
        measurement.draw_noise(each, first_count, start, stop, probe, waves)


@inline
def _draw_segments_noise(state: State) -> None:
    """The probe's, and the waves' too if they are watched."""
    probe, waves = not state.has_probe_noise, state.destination.is_wanted and not state.has_noise
    if state.digitiser.has_noise and (probe or waves):
        state.has_probe_noise, state.has_noise = True, state.has_noise or waves
        _draw_noise(state, 0, state.segment_end - state.run.segment_start, probe, waves)


@inline
def _pass_through_plant(state: State) -> None:
    run, signals, out, extras = state.run, state.signals, state.destination, state.extras
    is_from_outside = not state.controller.is_driving
    follows_field = state.beam.follows_field and state.beam.is_on and not state.request.has_beam
    _draw_segments_noise(state)
    if run.is_last and state.digitiser.has_noise and not state.has_noise:
        _draw_noise(state, run.stop - 1, run.stop, False, True)
    if state.is_idle:
        for tile in range(run.first_tile, run.end_tile):
            signals.exact_forward[tile] = signals.field[tile] = spread(0j)
            signals.forward[tile] = singles(0j)
    else:
        amplifier.amplify(state.amplifier, signals, run, is_from_outside)
    if extras.after_amplifier:
        call(extras.after_amplifier, state.own_address)
    for index in range(state.cavity_count):
        each = state.cavities[index]
        if not state.is_idle:
            modes.respond(each.modes, signals, run, follows_field)
        if extras.ring.is_circulating:
            ring.note_field(extras.ring, signals, run, each.modes.half_alpha)
        has_other_modes = each.modes.other_count > 0 and not state.is_idle
        detuning_hz = cavity.detuning_rad_per_s(each) * (1 / math.tau)
        measurement.measure(
            each.measurement,
            state.digitiser,
            signals,
            run,
            out,
            index,
            has_other_modes,
            detuning_hz,
        )
    if state.cavity_count > 1:
        weight = 1 / state.cavity_count
        for tile in range(run.first_tile, run.end_tile):
            signals.vector_sum[tile] = signals.vector_sum[tile] * weight
            if state.digitiser.is_exact:
                signals.exact_vector_sum[tile] = signals.exact_vector_sum[tile] * weight
    if out.is_wanted:
        _write_station_signals(state)
    if extras.after_cavities:
        call(extras.after_cavities, state.own_address)


@inline
def _note_last_sample(state: State) -> None:
    signals, offset = state.signals, state.run.stop - 1
    drive = peek(signals.exact_drive, offset)
    if state.controller.is_driving:
        drive = complex(samples_of(signals.drive)[offset])
    state.last.drive = drive if state.timing.gates & RF_PERMIT else 0j
    state.last_beam_a = peek(signals.beam, offset)


@inline
def _write_station_signals(state: State) -> None:
    run, out = state.run, state.destination
    for tile in range(run.first_tile, run.end_tile):
        first, stop = run.begin - tile * LANES, run.stop - tile * LANES
        store(
            out.vector_sum, out.position + tile * LANES, state.signals.vector_sum[tile], first, stop
        )
    flags, gates, position = out.flags, state.timing.gates, out.position
    for offset in range(run.begin, run.stop):
        flags[position + offset] = gates
    if state.request.has_beam:
        for offset in range(run.begin, run.stop):
            is_on = peek(state.signals.beam, offset) != 0
            flags[position + offset] = gates | BEAM_GATE if is_on else gates & ~BEAM_GATE
    if run.begin == 0:
        flags[position] |= state.timing.events
