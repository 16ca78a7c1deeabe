"""A segment's drive in advance, for a loop whose delay is shorter than a tile.

The stages would have to pass over each tile once for every sample. Where the station is little
more than the paper's equation, this steps the loop in plain numbers instead. It keeps nothing but
the drive: the stages then compute the field and the controller's state as they always do.
"""

import math

from llrf_emulator.kernel.blocks.signals import peek, squared
from llrf_emulator.kernel.jit.compiler import inline, stage
from llrf_emulator.kernel.jit.simd import lane, singles
from llrf_emulator.kernel.jit.singles import times
from llrf_emulator.kernel.jit.structs import samples_of
from llrf_emulator.kernel.jit.vector_types import LANES
from llrf_emulator.kernel.plant.cavity import CavityState
from llrf_emulator.kernel.schedule.state import State


@inline
def applies(state: State) -> bool:
    control, amplifier = state.controller, state.amplifier
    return (
        control.delay_samples < LANES
        and control.is_driving
        and control.is_closed
        and not (control.self_excites or control.filter_count or state.is_idle)
        and not (amplifier.saturates or amplifier.has_bandwidth)
        and not (state.digitiser.has_adc or state.beam.follows_field or state.request.has_beam)
        and _has_pi_modes_alone(state)
    )


@inline
def _has_pi_modes_alone(state: State) -> bool:
    other_modes = 0
    for index in range(state.cavity_count):
        other_modes += state.cavities[index].modes.other_count
    return other_modes == 0


@stage
def foresee(state: State) -> None:
    state.is_foreseen = True
    control, model, signals = state.controller, state.controller.feedforward, state.signals
    cavities, count = state.cavities, state.cavity_count
    for index in range(count):
        _begin(cavities[index], state.amplifier.segment_gain * control.calibration, 1 / count)
    # The first cavity is mostly the only one, and stays in registers.
    first = cavities[0].forecast
    field, pole, drive_gain, beam_gain = first.field, first.pole, first.drive_gain, first.beam_gain
    integral, setpoint, drive = control.integral, model.setpoint, model.drive
    kp, ki, limit_w = control.kp, control.ki, control.limit_sqrt_w**2
    noise_rms = float(lane(state.digitiser.probe.noise_counts, 0)) / count
    line, waiting = control.line, state.run.segment_start - control.line_start
    samples, asked = state.segment_end - state.run.segment_start, 0j
    for offset in range(samples):
        if model.has_tables:
            setpoint, drive = peek(model.setpoints, offset), peek(model.drives, offset)
        error = setpoint - field
        for index in range(1, count):
            error -= cavities[index].forecast.field
        if noise_rms:
            for index in range(count):
                drawn = samples_of(cavities[index].measurement.noise)
                error -= _scaled(complex(drawn[offset + 2 * (offset & -LANES)]), noise_rms)
        integral += _scaled(error, ki)
        line[waiting + offset + control.delay_samples] = integral + _scaled(error, kp)
        wave = asked = drive + complex(line[waiting + offset])
        if squared(wave) > limit_w:
            wave = _scaled(wave, math.sqrt(limit_w / squared(wave)))
        samples_of(signals.drive)[offset] = wave
        beam_a = peek(signals.beam, offset)
        field = pole * field + beam_gain * beam_a + drive_gain * wave
        for index in range(1, count):
            each = cavities[index].forecast
            each.field = each.pole * each.field + each.beam_gain * beam_a + each.drive_gain * wave
        setpoint, drive = setpoint + model.setpoint_rise, drive + model.drive_rise
    control.unlimited = singles(asked)
    if control.calibration != 1:
        for tile in range((samples + LANES - 1) // LANES):
            signals.drive[tile] = times(control.output_factor, signals.drive[tile])


@inline
def _begin(cavity: CavityState, forward_gain: complex, weight: float) -> None:
    modes, forecast = cavity.modes, cavity.forecast
    # All in terms of the measured field, which saves a product a sample.
    cable = _scaled(cavity.measurement.probe.by_modes, weight)
    forecast.field, forecast.pole = cable * modes.field, lane(modes.powers, 0)
    forecast.drive_gain = cable * modes.hold_s * modes.drive_coupling * forward_gain
    forecast.beam_gain = cable * modes.hold_s * modes.half_alpha


@inline
def _scaled(value: complex, factor: float) -> complex:
    return complex(value.real * factor, value.imag * factor)
