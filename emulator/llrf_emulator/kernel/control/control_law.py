"""What the built-in controller does to each sample. `controller` gives the equations."""

from llrf_emulator.kernel.blocks import sections
from llrf_emulator.kernel.blocks.signals import Run, Signals, is_whole
from llrf_emulator.kernel.blocks.waveforms import along
from llrf_emulator.kernel.control.controller import SEL, Controller
from llrf_emulator.kernel.jit.compiler import inline
from llrf_emulator.kernel.jit.memory import load_complex64, store
from llrf_emulator.kernel.jit.simd import (
    any_above,
    fma,
    lane_numbers,
    last_sample,
    maximum,
    minimum,
    mixed,
    singles,
    sqrt,
    swapped,
    to_complex64,
    where_above,
)
from llrf_emulator.kernel.jit.singles import power, product, running_sum, times
from llrf_emulator.kernel.jit.structs import Pointer
from llrf_emulator.kernel.jit.vector_types import LANES, Complex64x8

# Gives an empty cavity a phase to start from, and has a square that a float32 can hold.
SEED_FIELD_SQRT_J = 1e-15


@inline
def drive(controller: Controller, signals: Signals, run: Run) -> None:
    limit_w, waiting = controller.limit_w, run.segment_start - controller.line_start
    for tile in range(run.first_tile, run.end_tile):
        wave = load_complex64(controller.line, waiting + tile * LANES)
        if not controller.is_closed:
            wave = singles(0j)
        if not controller.self_excites:
            wave = wave + along(controller.drive, tile)
            controller.unlimited = wave
            if any_above(power(wave), limit_w):
                wave = wave * sqrt(limit_w / maximum(power(wave), limit_w))
        signals.drive[tile] = times(controller.output_factor, wave)


@inline
def answer(controller: Controller, signals: Signals, run: Run, is_exact: bool) -> None:
    model, errors, unfiltered = controller.feedforward, signals.error, signals.scratch
    for tile in range(run.first_tile, run.end_tile):
        if is_exact:
            setpoint = fma(lane_numbers() + tile * LANES, model.setpoint_rise, model.setpoint)
            if model.has_tables:
                setpoint = model.setpoints[tile]
            error = to_complex64(setpoint - signals.exact_vector_sum[tile])
        else:
            error = along(controller.setpoint, tile) - signals.vector_sum[tile]
        unfiltered[tile] = error
        errors[tile] = times(controller.filter_direct, error) if controller.filter_count else error
    for index in range(controller.filter_count):
        sections.advance(controller.filters[index], run, unfiltered, errors, errors)
    if controller.self_excites:
        _to_polar(controller, signals, run)
    _proportional_integral(controller, run, errors)
    line, directions = controller.line, signals.direction
    due = run.segment_start - controller.line_start + controller.delay_samples
    for tile in range(run.first_tile, run.end_tile):
        wave = errors[tile]
        if controller.self_excites:
            wave = product(_limited_polar(controller, wave, tile), directions[tile])
        store(line, due + tile * LANES, wave, 0, LANES)


@inline
def _proportional_integral(controller: Controller, run: Run, errors: Pointer[Complex64x8]) -> None:
    """The answers take the place of the errors."""
    sums = carry = controller.carry
    start, kp, ki = singles(controller.integral), controller.proportional, controller.integrating
    for tile in range(run.first_tile, run.end_tile):
        sums = running_sum(errors[tile] * ki) + carry
        errors[tile] = sums + fma(errors[tile], kp, start)
        if is_whole(run, tile):
            carry = last_sample(sums)
    controller.sums, controller.carry = sums, carry


@inline
def _to_polar(controller: Controller, signals: Signals, run: Run) -> None:
    """The errors of amplitude and of phase, as I and Q, and the direction of the field."""
    errors, unfiltered, directions = signals.error, signals.scratch, signals.direction
    seed = singles(controller.feedforward.direction * SEED_FIELD_SQRT_J)
    for tile in range(run.first_tile, run.end_tile):
        setpoint = along(controller.setpoint, tile)
        # Not setpoint − error, whose rounding would give an empty cavity a phase.
        field = (signals.vector_sum[tile] + seed) + (unfiltered[tile] - errors[tile])
        amplitude = sqrt(maximum(power(field), 1e-36))
        direction = field / amplitude
        across = swapped(setpoint) * direction
        shortfall = along(controller.wanted, tile) - amplitude
        error = mixed(shortfall, 0, across - swapped(across), 0)
        if not controller.locks_phase:
            error = error * singles(0j if controller.mode == SEL else 1 + 0j)
        errors[tile], directions[tile] = error, direction


@inline
def _limited_polar(controller: Controller, feedback: Complex64x8, tile: int) -> Complex64x8:
    asked, limit_w = along(controller.drive, tile), controller.limit_w
    if controller.mode != SEL:
        asked = asked + feedback
    if not controller.locks_phase:
        asked = asked * singles(1 + 0j)
    controller.unlimited = asked
    if any_above(power(asked), limit_w):
        # Amplitude comes first, since losing it loses the Lorentz detuning and then the phase too.
        room = sqrt(mixed(limit_w, 0, maximum(limit_w - asked * asked, 0.0), 0))
        asked = where_above(power(asked), limit_w, maximum(minimum(asked, room), 0.0 - room), asked)
    return asked
