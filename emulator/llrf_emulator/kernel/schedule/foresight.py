"""A segment's drive in advance, for a loop whose delay is shorter than a tile.

The stages would have to pass over each tile once for every few samples. This steps the loop in
plain numbers instead, with the probe alone. It keeps nothing but the drive: the stages then compute
the field and the controller's state as they always do.
"""

import math

import numpy as np

from llrf_emulator.kernel.blocks import sections, waveforms
from llrf_emulator.kernel.blocks.signals import peek, scaled, squared
from llrf_emulator.kernel.control.control_law import SEED_FIELD_SQRT_J
from llrf_emulator.kernel.control.controller import SEL, Controller
from llrf_emulator.kernel.jit.compiler import inline, stage
from llrf_emulator.kernel.jit.simd import complex_fma, lane, seldom, singles
from llrf_emulator.kernel.jit.structs import samples_of
from llrf_emulator.kernel.jit.vector_types import LANES
from llrf_emulator.kernel.plant import amplifier
from llrf_emulator.kernel.plant.cavity import CavityState, Forecast
from llrf_emulator.kernel.plant.measurement import Digitiser
from llrf_emulator.kernel.schedule.state import State


@inline
def applies(state: State) -> bool:
    control, extras = state.controller, state.extras
    return (
        control.delay_samples < min(LANES, state.segment_end - state.run.segment_start)
        and control.is_driving
        and control.is_closed
        and not (state.is_idle or state.beam.follows_field or state.request.has_beam)
        and not (state.digitiser.has_phase_noise or extras.amplifier_noise.levels)
        and not (extras.tracks_reference or extras.one_turn.gain or extras.effect_count)
    )


@stage
def foresee(state: State) -> None:
    state.is_foreseen = True
    control, digitiser, source = state.controller, state.digitiser, state.amplifier
    for index in range(state.cavity_count):
        _begin(state.cavities[index], digitiser.probe.counts_per_unit)
    for index in range(control.filter_count):
        control.filters[index].foreseen = control.filters[index].state
    source.bandwidth.foreseen = source.bandwidth.state
    # Compiled twice, since an ideal station runs a quarter faster without the other parts' code.
    if (
        not digitiser.is_exact
        or state.cavity_count + state.cavities[0].modes.other_count > 1
        or source.saturates
        or source.has_bandwidth
        or control.filter_count
        or control.self_excites
        or control.calibration != 1
    ):
        _step_the_loop(state, True)
    else:
        _step_the_loop(state, False)


@inline
def _step_the_loop(state: State, has_more_parts: bool) -> None:
    control, model, signals = state.controller, state.controller.feedforward, state.signals
    digitiser, cavities = state.digitiser, state.cavities
    integral, setpoint, drive = control.integral, model.setpoint, model.drive
    self_excites = has_more_parts and control.self_excites
    limit_w = control.limit_sqrt_w * control.limit_sqrt_w
    sqrt_j_per_count = 1 / (state.cavity_count * digitiser.probe.counts_per_unit)
    line, waiting = control.line, state.run.segment_start - control.line_start
    # The first cavity is mostly the only one, and stays in registers.
    first_field, asked = cavities[0].forecast.field, 0j
    for offset in range(state.segment_end - state.run.segment_start):
        if model.has_tables:
            setpoint, drive = peek(model.setpoints, offset), peek(model.drives, offset)
        wave = complex(line[waiting + offset])
        if not self_excites:
            wave = asked = drive + wave
            if seldom(squared(wave) > limit_w):
                wave = scaled(wave, math.sqrt(limit_w / squared(wave)))
        if has_more_parts and seldom(control.calibration != 1):
            wave *= control.calibration
        samples_of(signals.drive)[offset] = wave
        forward, beam_a = state.amplifier.segment_gain * wave, peek(signals.beam, offset)
        error = setpoint - first_field
        if has_more_parts:
            forward = amplifier.foresee(state.amplifier, wave)
            counts = _probe_counts(cavities[0], first_field, digitiser, offset, forward)
            for index in range(1, state.cavity_count):
                each = cavities[index].forecast
                counts += _probe_counts(cavities[index], each.field, digitiser, offset, forward)
                each.field = _stepped(each, each.field, forward, beam_a)
            error = _filtered(control, setpoint - scaled(counts, sqrt_j_per_count))
        first_field = _stepped(cavities[0].forecast, first_field, forward, beam_a)
        if self_excites:
            error, direction = _polar(control, setpoint, error, offset)
        integral += scaled(error, control.ki)
        answer = integral + scaled(error, control.kp)
        if self_excites:
            answer = _limited_polar(control, answer, offset) * direction
        line[waiting + offset + control.delay_samples] = answer
        setpoint, drive = setpoint + model.setpoint_rise, drive + model.drive_rise
    control.unlimited = singles(asked)


@inline
def _begin(cavity: CavityState, counts_per_unit: float) -> None:
    modes, forecast = cavity.modes, cavity.forecast
    forecast.cable = cable = scaled(cavity.measurement.probe.by_modes, counts_per_unit)
    forecast.field, forecast.pole = cable * modes.field, lane(modes.powers, 0)
    forecast.drive_gain = cable * modes.hold_s * modes.drive_coupling
    forecast.beam_gain = cable * modes.hold_s * modes.half_alpha
    for index in range(modes.other_count):
        modes.others[index].section.foreseen = modes.others[index].section.state


@inline
def _stepped(forecast: Forecast, field: complex, forward: complex, beam_a: complex) -> complex:
    undriven = complex_fma(forecast.pole, field, forecast.beam_gain * beam_a)
    return complex_fma(forecast.drive_gain, forward, undriven)


@inline
def _probe_counts(
    cavity: CavityState, field: complex, digitiser: Digitiser, offset: int, forward: complex
) -> complex:
    """What the ADC reads at the start of a sample. It also steps the passband modes."""
    modes, counts = cavity.modes, field
    if modes.other_count:
        passband = 0j
        for index in range(modes.other_count):
            amplitude = sections.foresee(modes.others[index].section, forward)
            passband = passband + amplitude if index & 1 else passband - amplitude
        counts = complex_fma(cavity.forecast.cable, passband, counts)
    if digitiser.has_noise:
        drawn = samples_of(cavity.measurement.noise)[offset + 2 * (offset & -LANES)]
        counts += scaled(complex(drawn), lane(digitiser.probe.noise_counts, 0))
    if digitiser.has_adc:
        low, high = lane(digitiser.lowest_count, 0), lane(digitiser.highest_count, 0)
        counts = complex(np.rint(counts.real), np.rint(counts.imag))
        if seldom(squared(counts) > high * high):
            counts = complex(min(max(counts.real, low), high), min(max(counts.imag, low), high))
    return counts


@inline
def _filtered(control: Controller, error: complex) -> complex:
    if not control.filter_count:
        return error
    filtered = control.filter_gain * error
    for index in range(control.filter_count):
        filtered += sections.foresee(control.filters[index], error)
    return filtered


@inline
def _polar(
    control: Controller, setpoint: complex, error: complex, offset: int
) -> tuple[complex, complex]:
    """The errors of amplitude and of phase, as I and Q, and the direction of the field."""
    field = (setpoint - error) + control.feedforward.direction * SEED_FIELD_SQRT_J
    amplitude = math.sqrt(max(squared(field), 1e-36))
    direction = scaled(field, 1 / amplitude)
    shortfall = waveforms.at(control.wanted, offset).real - amplitude
    across = (setpoint * direction.conjugate()).imag if control.locks_phase else 0.0
    return complex(0.0 if control.mode == SEL else shortfall, across), direction


@inline
def _limited_polar(control: Controller, feedback: complex, offset: int) -> complex:
    asked, limit = waveforms.at(control.drive, offset), control.limit_sqrt_w
    if control.mode != SEL:
        asked += feedback
    real, imag = asked.real, asked.imag if control.locks_phase else 0.0
    if seldom(real * real + imag * imag > limit * limit):
        room = math.sqrt(max(limit * limit - real * real, 0.0))
        real, imag = min(max(real, -limit), limit), min(max(imag, -room), room)
    return complex(real, imag)
