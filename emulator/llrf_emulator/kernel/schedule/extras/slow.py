"""What the extra physics does at the start of a segment."""

import math

from llrf_emulator.kernel.blocks.signals import peek, poke, squared
from llrf_emulator.kernel.blocks.timing import BEAM_GATE
from llrf_emulator.kernel.control import interlocks
from llrf_emulator.kernel.jit.compiler import inline, stage
from llrf_emulator.kernel.jit.memory import align_stack
from llrf_emulator.kernel.plant import cavity, effects, limits, mechanics, modes, ring
from llrf_emulator.kernel.plant.cavity import CavityState
from llrf_emulator.kernel.schedule.state import State, state_at
from llrf_emulator.physics.grid import GRID_POINTS_PER_TICK


def at_segment(address: int) -> int:
    align_stack()
    state = state_at(address)
    extras, step = state.extras, state.grid.step_samples
    extras.is_drawn = False
    if extras.ring.slots:
        _circulate(state)
    if extras.acts_on_grid and state.sample % step == 0:
        _grid_step(state, state.sample // step)
    # An effect may add beam or read the waves at any time, so nothing may be skipped.
    state.is_always_driven = extras.effect_count > 0 or extras.ring.is_circulating
    return 0


@inline
def _circulate(state: State) -> None:
    beam, start = state.extras.ring, state.sample
    state.interlocks.present &= ~interlocks.BEAM
    if beam.is_circulating:
        voltage = 0j
        for index in range(state.cavity_count):
            each = state.cavities[index].modes
            voltage += each.field * (each.half_alpha * beam.ring_per_half_alpha)
        ring.kick_those_that_passed(beam, start, voltage)
        if beam.is_lost:
            interlocks.latch(state.interlocks, interlocks.BEAM, -1, start)
    is_open = state.timing.gates & BEAM_GATE != 0 and not state.beam_is_given
    beam.is_lost &= is_open
    if is_open and not (beam.is_circulating or beam.is_lost):
        ring.inject(beam, start)
    beam.is_circulating = is_open and not beam.is_lost
    samples, current = state.segment_end - start, state.signals.beam
    if beam.is_circulating:
        ring.prepare(beam, start, samples)
    for offset in range(samples):
        factor = beam.pickup[offset] if beam.is_circulating else 0j
        poke(current, offset, peek(current, offset) * factor)


@stage
def _grid_step(state: State, point: int) -> None:
    extras = state.extras
    for module in range(extras.module_count):
        _shake(state, module, point)
    state.interlocks.present &= ~interlocks.VACUUM
    for index in range(state.cavity_count):
        each, own = state.cavities[index], extras.cavities[index]
        energy_j = squared(each.modes.field)
        voltage_mv = math.sqrt(each.alpha_squared_mv2_per_j * energy_j)
        loss_w = limits.grid_step(own.limits, voltage_mv, energy_j, state.grid.step_s)
        if own.limits.base_mbar + own.limits.rise_mbar > extras.vacuum_limit_mbar:
            interlocks.latch(state.interlocks, interlocks.VACUUM, index, state.sample)
        rad_per_s, factor, beam_a = 0.0, 1 + 0j, 0j
        if extras.module_count:
            shared = extras.modules[index // extras.module_cavities]
            rad_per_s = own.module_coupling * shared.detuning_rad_per_s
        for number in range(extras.effect_count):
            _describe(state, each, index, voltage_mv)
            if effects.apply(extras.effects[number], extras.call, index, state.sample):
                rad_per_s += math.tau * extras.call.detuning_hz
                loss_w += extras.call.wall_loss_w
                factor *= extras.call.forward_factor
                beam_a += extras.call.beam_a
        gamma_per_s = min(loss_w / (2 * energy_j), 1e15) if energy_j else 0.0
        cavity.add(each, rad_per_s, gamma_per_s, factor, beam_a)


@inline
def _shake(state: State, module: int, point: int) -> None:
    extras, voltage_squared_mv2, piezo_v = state.extras, 0.0, 0.0
    first = module * extras.module_cavities
    for index in range(first, min(first + extras.module_cavities, state.cavity_count)):
        each, coupling = state.cavities[index], extras.cavities[index].module_coupling
        voltage_squared_mv2 += coupling * each.alpha_squared_mv2_per_j * squared(each.modes.field)
        piezo_v += coupling * cavity.piezo_v(each, state.environment)
    if point % GRID_POINTS_PER_TICK == 0:
        mechanics.tick(extras.modules[module], point // GRID_POINTS_PER_TICK)
    mechanics.step(extras.modules[module], voltage_squared_mv2, piezo_v, 1)


@inline
def _describe(state: State, each: CavityState, index: int, voltage_mv: float) -> None:
    call, field = state.extras.call, each.modes.field
    call.index, call.voltage_mv, call.field = index, voltage_mv, field
    call.time_s, call.step_s = state.sample * state.grid.sample_s, state.grid.step_s
    emitted = field * modes.coupling(each.modes)
    call.forward = state.extras.last_forward * each.modes.share + emitted * each.modes.returned
    call.reverse = emitted - call.forward
