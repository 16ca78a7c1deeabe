"""The built-in controller, from the vector sum in √J to the drive in √W.

    e = filters(setpoint − vector sum)      u = γ √(N/2γ_ext) · (kp·e + ki·∫e dt)
    drive[k + D] = limit(feed-forward[k + D] + u[k])

The self-excited loop works on the errors of amplitude and of phase instead, and turns the whole
drive to the phase of the field. The integrator is checked for wind-up at each segment.
"""

import math

import numpy as np

from llrf_emulator.config import derived
from llrf_emulator.config.declaration import SETTINGS
from llrf_emulator.config.station_config import StationConfig
from llrf_emulator.kernel import feedforward, learning
from llrf_emulator.kernel.beam import Beam
from llrf_emulator.kernel.compiler import inline, stage
from llrf_emulator.kernel.feedforward import Feedforward
from llrf_emulator.kernel.recurrence import Recurrence, advance, powers_of, restart, state
from llrf_emulator.kernel.signals import Grid, Run, Signals, is_whole, squared
from llrf_emulator.kernel.simd import (
    LANES,
    Phasors,
    any_above,
    conjugate,
    delayed,
    fma,
    imag,
    lane,
    lane_numbers,
    load_reals,
    maximum,
    minimum,
    phasors,
    power,
    real,
    spread,
    sqrt,
    store,
    where_above,
)
from llrf_emulator.kernel.structs import Pointer, Struct
from llrf_emulator.kernel.timing import PULSE_START, RF_GATE, RF_PERMIT, Timing

_MODES = SETTINGS["controller.mode"].choices
PI, SEL, SELA, SELAP = (_MODES.index(mode) for mode in ("PI", "SEL", "SELA", "SELAP"))
# The self-excited loop locks its phase once the setpoint is within 2 % of its end.
_LOCKING_ENERGY = 0.98**2
_LINE_SPARE_SAMPLES = 1024


class Filter(Struct):
    recurrence: Recurrence
    gain: complex
    direct: complex


class Controller(Struct):
    feedforward: Feedforward
    integrator: Recurrence
    unlimited: Phasors  # the last tile of drive, ahead of the limit
    filters: Pointer[Filter]
    filter_count: int
    mode: int
    is_closed: bool
    kp: float  # √W for each √J
    ki: float  # the same, for each sample
    limit_sqrt_w: float
    calibration: complex
    delay_samples: int
    # Answers wait here for the loop delay. It slides back when it is full, and never wraps.
    line_real: Pointer[float]
    line_imag: Pointer[float]
    line_start: int

    is_driving: bool
    must_restart: bool
    may_pulse: bool
    self_excites: bool
    locks_phase: bool
    integral_before: complex


def set_up(controller: Controller, grid: Grid, timing: Timing, config: StationConfig) -> None:
    feedforward.set_up(controller.feedforward, config)
    learning.set_up(controller.feedforward.learning, grid, timing)
    controller.delay_samples = derived.delay_samples(config)
    length = 2 * (controller.delay_samples + grid.step_samples + LANES) + _LINE_SPARE_SAMPLES
    controller.line_real, controller.line_imag = np.zeros(length), np.zeros(length)
    controller.filters = Filter.several(len(config["cavity.passband_offsets_hz"]) + 1)


def configure(controller: Controller, grid: Grid, config: StationConfig) -> None:
    model = controller.feedforward
    feedforward.configure(model, config)
    learning.configure(model.learning, config)
    sections = derived.filter_sections(config)
    mode, is_closed = _MODES.index(config["controller.mode"]), config["controller.feedback"]
    if (mode, is_closed) != (controller.mode, controller.is_closed):
        controller.must_restart = True
    for index, section in enumerate(sections):
        kept = controller.filters[index]
        kept.recurrence.powers = powers_of(section.pole)
        kept.gain, kept.direct = section.gain, section.direct
        if len(sections) != controller.filter_count:
            kept.recurrence.committed = kept.recurrence.latest = 0
    controller.filter_count = len(sections)
    controller.mode, controller.is_closed = mode, is_closed
    controller.self_excites = is_closed and mode != PI
    drive_per_field = model.damping_per_s.real * model.drive_per_rate
    controller.kp = config["controller.kp"] * drive_per_field
    controller.ki = config["controller.ki_per_s"] * drive_per_field * grid.sample_s
    controller.limit_sqrt_w = config["controller.drive_limit_sqrt_w"]
    gain_db, phase_deg = config["controller.output_gain_db"], config["controller.output_phase_deg"]
    controller.calibration = derived.phasor(gain_db, phase_deg)


class Handover(Struct):
    """The last samples before a segment, from which the controller takes over without a bump."""

    drive: complex
    vector_sum: complex
    last_lane: int


@inline
def prepare(
    controller: Controller,
    beam: Beam,
    timing: Timing,
    grid: Grid,
    last: Handover,
    is_selected: bool,
    start: int,
    samples: int,
) -> None:
    model, was_driving = controller.feedforward, controller.is_driving
    is_permitted = timing.gates & RF_PERMIT != 0
    # RF that comes back during a pulse waits for the next, rather than fill too late.
    if timing.events & PULSE_START or not is_permitted or not timing.is_pulsed:
        controller.may_pulse = is_permitted
    controller.is_driving = is_selected and controller.may_pulse and timing.gates & RF_GATE != 0
    if not controller.is_driving:
        if was_driving and not timing.gates & RF_GATE:
            learning.learn(model.learning, controller.limit_sqrt_w)
        return
    is_starting = not was_driving or controller.must_restart
    if is_starting:
        model.fill_start = timing.pulse_start if timing.is_pulsed else start
        model.fill_from = 0j if timing.is_pulsed else last.vector_sum
    feedforward.prepare(model, beam, timing, grid, start, samples)
    is_filled = squared(model.setpoint) >= _LOCKING_ENERGY * squared(model.target)
    controller.locks_phase = controller.mode == SELAP and is_filled
    if is_starting:
        _take_over(controller, timing, last, start)
    elif controller.is_closed:
        _unwind(controller, lane(controller.unlimited, last.last_lane))
    controller.integral_before = state(controller.integrator)

    waiting = start - controller.line_start
    if waiting > controller.delay_samples + _LINE_SPARE_SAMPLES:
        for offset in range(controller.delay_samples):
            controller.line_real[offset] = controller.line_real[waiting + offset]
            controller.line_imag[offset] = controller.line_imag[waiting + offset]
        controller.line_start, waiting = start, 0
    if model.learning.gain:
        asked = model.drive + complex(controller.line_real[waiting], controller.line_imag[waiting])
        given = asked * min(1.0, controller.limit_sqrt_w / math.sqrt(squared(asked) + 1e-300))
        learning.note(model.learning, start - model.fill_start, given - model.drive)


@stage
def _take_over(controller: Controller, timing: Timing, last: Handover, start: int) -> None:
    model = controller.feedforward
    controller.must_restart = False
    model.learning.noted_knots = 0
    model.learning.is_spoilt = start != timing.pulse_start
    found = last.drive * controller.calibration.conjugate() * (1 / squared(controller.calibration))
    integral = waiting = 0j
    if (
        found != 0
        and controller.is_closed
        and not (timing.is_pulsed and start == timing.pulse_start)
    ):
        integral = waiting = found - model.drive
        if controller.self_excites:
            field = last.vector_sum * (1 / max(abs(last.vector_sum), 1e-150))
            waiting = found
            integral = found * field.conjugate() - model.drive * model.direction.conjugate()
    restart(controller.integrator, integral)
    for index in range(controller.filter_count):
        restart(controller.filters[index].recurrence, 0j)
    controller.line_start = start
    for offset in range(controller.delay_samples):
        controller.line_real[offset], controller.line_imag[offset] = waiting.real, waiting.imag


@inline
def _unwind(controller: Controller, asked: complex) -> None:
    """Take back the last segment's integration if it pushed a limited drive further out."""
    limit_w = controller.limit_sqrt_w**2
    if squared(asked) <= limit_w:
        return
    before = controller.integral_before
    added = state(controller.integrator) - before
    if controller.self_excites:
        keeps_real = asked.real**2 <= limit_w or added.real * asked.real < 0
        keeps_imag = added.imag * asked.imag < 0
        added = complex(added.real if keeps_real else 0.0, added.imag if keeps_imag else 0.0)
    elif (added * asked.conjugate()).real > 0:
        added = 0j
    restart(controller.integrator, before + added)


@stage
def drive(controller: Controller, signals: Signals, run: Run) -> None:
    model, limit_w = controller.feedforward, controller.limit_sqrt_w**2
    for tile in range(run.first_tile, run.end_tile):
        at = run.segment_start - controller.line_start + tile * LANES
        wave = phasors(load_reals(controller.line_real, at), load_reals(controller.line_imag, at))
        if not controller.self_excites:
            wave = wave + fma(lane_numbers() + tile * LANES, model.drive_rise, model.drive)
            controller.unlimited = wave
            if any_above(power(wave), limit_w):
                wave = wave * sqrt((limit_w + 1e-300) / maximum(power(wave), limit_w + 1e-300))
        signals.drive[tile] = wave * controller.calibration


@stage
def answer(controller: Controller, signals: Signals, run: Run) -> None:
    model = controller.feedforward
    for tile in range(run.first_tile, run.end_tile):
        whole, offsets = is_whole(run, tile), lane_numbers() + tile * LANES
        setpoint = fma(offsets, model.setpoint_rise, model.setpoint)
        error = setpoint - signals.vector_sum[tile]
        for index in range(controller.filter_count):
            section = controller.filters[index]
            recurrence = section.recurrence
            filtered = advance(recurrence, recurrence.powers, error * section.gain, whole)
            error = fma(error, section.direct, filtered)
        if controller.self_excites:
            wave = _self_excite(controller, setpoint, error, offsets, whole)
        else:
            wave = _proportional_integral(controller, error, whole)
        at = run.segment_start - controller.line_start + controller.delay_samples + tile * LANES
        store(controller.line_real, at, real(wave), 0, LANES)
        store(controller.line_imag, at, imag(wave), 0, LANES)


@inline
def _proportional_integral(controller: Controller, error: Phasors, whole: bool) -> Phasors:
    nothing, integrator = spread(0j), controller.integrator
    sums = error + delayed(error, nothing, 1)
    sums = sums + delayed(sums, nothing, 2)
    integral = fma(sums + delayed(sums, nothing, 4), controller.ki, state(integrator))
    integrator.latest = integral
    if whole:
        integrator.committed = integral
    return fma(error, controller.kp, integral)


@inline
def _self_excite(
    controller: Controller, setpoint: Phasors, error: Phasors, offsets: Phasors, whole: bool
) -> Phasors:
    model, limit = controller.feedforward, controller.limit_sqrt_w
    # The tiny term gives an empty cavity a phase to start from.
    field = fma(spread(model.direction), 1e-100, setpoint - error)
    amplitude = sqrt(power(field))
    direction = field * (1.0 / amplitude)
    wanted = sqrt(power(setpoint))
    phase_error = imag(setpoint * conjugate(direction)) * (1.0 if controller.locks_phase else 0.0)
    error = phasors(wanted - amplitude, phase_error)
    asked = fma(offsets, model.drive_rise, model.drive) * model.direction.conjugate()
    if controller.mode != SEL:
        asked = asked + _proportional_integral(controller, error, whole)
    asked = phasors(real(asked), imag(asked) * (1.0 if controller.locks_phase else 0.0))
    controller.unlimited = asked
    if any_above(power(asked), limit * limit):
        # Amplitude comes first, since losing it loses the Lorentz detuning and then the phase too.
        along = maximum(minimum(real(asked), limit), -limit)
        room = sqrt(maximum(limit * limit - along * along, 0.0))
        clipped = phasors(along, maximum(minimum(imag(asked), room), 0.0 - room))
        asked = where_above(power(asked), limit * limit, clipped, asked)
    return asked * direction
