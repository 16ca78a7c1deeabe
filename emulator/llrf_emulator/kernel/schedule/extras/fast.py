"""What the extra physics does to each sample.

channel's phase = its own noise + LO
reference's phase = its own + LO + part · probe drift
"""

import numpy as np

from llrf_emulator.block import Flag
from llrf_emulator.kernel.blocks.phasors import unit_phasor
from llrf_emulator.kernel.blocks.signals import peek
from llrf_emulator.kernel.control import one_turn
from llrf_emulator.kernel.jit.compiler import inline, stage
from llrf_emulator.kernel.jit.memory import align_stack, load_complex64
from llrf_emulator.kernel.jit.simd import singles, to_complex128
from llrf_emulator.kernel.jit.singles import product
from llrf_emulator.kernel.jit.structs import Pointer, samples_of
from llrf_emulator.kernel.jit.vector_types import LANES
from llrf_emulator.kernel.plant import phase_noise
from llrf_emulator.kernel.plant.phase_noise import PhaseNoise
from llrf_emulator.kernel.schedule.state import State, state_at

_MONITORS = Flag.MONITORS.value


def after_amplifier(address: int) -> int:
    align_stack()
    state = state_at(address)
    extras, signals, run = state.extras, state.signals, state.run
    if not extras.is_drawn:
        _draw(state)
    if extras.amplifier_noise.levels:
        for tile in range(run.first_tile, run.end_tile):
            turns = load_complex64(extras.amplifier_turns, tile * LANES)
            signals.forward[tile] = product(signals.forward[tile], turns)
            signals.exact_forward[tile] = to_complex128(signals.forward[tile])
    extras.last_forward = peek(signals.exact_forward, run.stop - 1)
    return 0


def after_cavities(address: int) -> int:
    align_stack()
    state = state_at(address)
    extras, signals, run, control = state.extras, state.signals, state.run, state.controller
    if extras.has_monitors and state.destination.is_wanted:
        _write_monitors(state)
    if not (control.is_driving and control.is_closed):
        return 0
    if extras.tracks_reference:
        for tile in range(run.first_tile, run.end_tile):
            back = load_complex64(extras.reference, tile * LANES) * singles(1 - 1j)
            signals.vector_sum[tile] = product(signals.vector_sum[tile], back)
    if extras.one_turn.gain:
        one_turn.correct(extras.one_turn, control.setpoint, signals, run)
    return 0


@inline
def _write_monitors(state: State) -> None:
    extras, out = state.extras, state.destination
    for offset in range(state.run.begin, state.run.stop):
        at, pickup = out.position + offset, 0j
        if extras.ring.is_circulating:
            pickup = extras.ring.pickup[offset] * complex(extras.lo_turns[offset])
        out.pickup[at], out.reference[at] = pickup, extras.reference[offset]
        out.flags[at] |= _MONITORS


@stage
def _draw(state: State) -> None:
    extras, start = state.extras, state.run.segment_start
    samples, extras.is_drawn = state.segment_end - start, True
    if extras.amplifier_noise.levels:
        _fill(extras.lo_rad, 0.0, samples)
        _turns(state, extras.amplifier_noise, 0.0, extras.amplifier_turns)
    if not (extras.has_monitors or state.digitiser.has_phase_noise):
        return
    _fill(extras.lo_rad, 0.0, samples)
    phase_noise.add(extras.lo_noise, extras.lo_rad, start, samples)
    if extras.lo_noise.levels:
        _exponentiate(extras.lo_rad, extras.lo_turns, samples)
    drifted_rad = 0.0
    for index in range(state.cavity_count):
        measurement, own = state.cavities[index].measurement, extras.cavities[index]
        drifted_rad += measurement.probe.drifted_rad / state.cavity_count
        if state.digitiser.has_phase_noise:
            _turns(state, own.probe_noise, 0.0, samples_of(measurement.probe.turns))
            _turns(state, own.forward_noise, 0.0, samples_of(measurement.forward.turns))
            _turns(state, own.reverse_noise, 0.0, samples_of(measurement.reverse.turns))
    _turns(state, extras.reference_noise, extras.drift_part * drifted_rad, extras.reference)


@stage
def _turns(state: State, source: PhaseNoise, fixed_rad: float, out: Pointer[np.complex64]) -> None:
    """The phasors of a source's noise, with the LO's and a fixed phase."""
    extras, start = state.extras, state.run.segment_start
    samples, phases_rad, lo_rad = state.segment_end - start, extras.phases_rad, extras.lo_rad
    if not (source.levels or fixed_rad):
        for offset in range(samples):
            out[offset] = extras.lo_turns[offset]
        return
    for offset in range(samples):
        phases_rad[offset] = lo_rad[offset] + fixed_rad
    phase_noise.add(source, phases_rad, start, samples)
    _exponentiate(phases_rad, out, samples)


@stage
def _exponentiate(phases_rad: Pointer[float], out: Pointer[np.complex64], samples: int) -> None:
    for offset in range(samples):
        out[offset] = unit_phasor(phases_rad[offset])


@inline
def _fill(values: Pointer[float], value: float, samples: int) -> None:
    for offset in range(samples):
        values[offset] = value
