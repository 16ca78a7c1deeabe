"""The built-in controller, from the vector sum in √J to the drive in √W.

    e = filters(setpoint − vector sum)      u = γ √(N/2γ_ext) · (kp·e + ki·∫e dt)
    drive[k + D] = limit(feed-forward[k + D] + u[k])

The self-excited loop works on the errors of amplitude and of phase instead, and turns the whole
drive to the phase of the field. This file has what happens between segments: taking over, and the
check of the integrator for wind-up. `control_law` has what happens to each sample.
"""

import math

import numpy as np

from llrf_emulator.config import derived
from llrf_emulator.config.declaration import SETTINGS
from llrf_emulator.config.station_config import StationConfig
from llrf_emulator.kernel.blocks import sections, waveforms
from llrf_emulator.kernel.blocks.sections import Section
from llrf_emulator.kernel.blocks.signals import Grid, squared
from llrf_emulator.kernel.blocks.timing import PULSE_START, RF_GATE, RF_PERMIT, Timing
from llrf_emulator.kernel.blocks.waveforms import Waveform, draw_line
from llrf_emulator.kernel.control import feedforward, learning
from llrf_emulator.kernel.control.feedforward import Feedforward
from llrf_emulator.kernel.jit.compiler import inline, stage
from llrf_emulator.kernel.jit.simd import singles, sqrt, to_complex64
from llrf_emulator.kernel.jit.singles import Factor, load, power, sample
from llrf_emulator.kernel.jit.structs import Pointer, Struct, aligned
from llrf_emulator.kernel.jit.vector_types import LANES, Complex64x8
from llrf_emulator.kernel.plant.beam import Beam
from llrf_emulator.physics.control import in_parallel
from llrf_emulator.physics.grid import LONGEST_SEGMENT_SAMPLES

_MODES = SETTINGS["controller.mode"].choices
PI, SEL, SELA, SELAP = (_MODES.index(mode) for mode in ("PI", "SEL", "SELA", "SELAP"))
# The self-excited loop locks its phase once the setpoint is within 2 % of its end.
_LOCKING_ENERGY = 0.98**2
# A field that is found so near the setpoint needs no ramp.
_NEAR = 1e-3
_LINE_SPARE_SAMPLES = 1024


class Controller(Struct):
    feedforward: Feedforward
    setpoint: Waveform
    # The self-excited loop has these in the frame of the setpoint, where it is real.
    wanted: Waveform
    drive: Waveform
    filter_direct: Factor
    output_factor: Factor
    proportional: Complex64x8  # kp in every lane
    integrating: Complex64x8  # likewise ki
    limit_w: Complex64x8
    # What this segment has added to the integral: up to each sample of the last tile, whole or
    # not, and up to the tile in hand.
    sums: Complex64x8
    carry: Complex64x8
    unlimited: Complex64x8  # the last tile of drive, ahead of the limit
    filters: Pointer[Section]
    filter_count: int
    filter_gain: complex  # of the direct path, as in `filter_direct`
    mode: int
    is_closed: bool
    kp: float  # √W for each √J
    ki: float  # the same, for each sample
    limit_sqrt_w: float
    calibration: complex
    delay_samples: int
    # Answers wait here for the loop delay. It slides back when it is full, and never wraps.
    line: Pointer[np.complex64]
    line_start: int

    is_driving: bool
    must_restart: bool
    may_pulse: bool
    self_excites: bool
    locks_phase: bool
    integral: complex  # at the start of the segment
    integral_before: complex


def set_up(controller: Controller, grid: Grid, timing: Timing, config: StationConfig) -> None:
    feedforward.set_up(controller.feedforward, config)
    learning.set_up(controller.feedforward.learning, grid, timing)
    controller.delay_samples = derived.delay_samples(config)
    for waveform in (controller.setpoint, controller.wanted, controller.drive):
        waveforms.set_up(waveform)
    length = 2 * (controller.delay_samples + LONGEST_SEGMENT_SAMPLES + LANES) + _LINE_SPARE_SAMPLES
    controller.line = aligned(length, np.complex64)
    controller.filters = filters = Section.several(len(config["cavity.passband_offsets_hz"]) + 1)
    for section in filters:
        sections.set_up(section, grid)


def configure(controller: Controller, grid: Grid, config: StationConfig) -> None:
    model = controller.feedforward
    feedforward.configure(model, config)
    learning.configure(model.learning, config)
    direct, filters = in_parallel(derived.filter_sections(config))
    mode, is_closed = _MODES.index(config["controller.mode"]), config["controller.feedback"]
    if (mode, is_closed) != (controller.mode, controller.is_closed):
        controller.must_restart = True
    for index, section in enumerate(filters):
        sections.order(controller.filters[index], section)
        if len(filters) != controller.filter_count:
            controller.filters[index].state = 0
    controller.filter_count = len(filters)
    controller.filter_gain = direct
    load(controller.filter_direct, direct)
    controller.mode, controller.is_closed = mode, is_closed
    controller.self_excites = is_closed and mode != PI
    drive_per_field = model.damping_per_s.real * model.drive_per_rate
    controller.kp = config["controller.kp"] * drive_per_field
    controller.ki = config["controller.ki_per_s"] * drive_per_field * grid.sample_s
    controller.limit_sqrt_w = config["controller.drive_limit_sqrt_w"]
    gain_db, phase_deg = config["controller.output_gain_db"], config["controller.output_phase_deg"]
    controller.calibration = derived.phasor(gain_db, phase_deg)
    load(controller.output_factor, controller.calibration)
    controller.proportional = controller.kp * (1 + 1j)
    controller.integrating = controller.ki * (1 + 1j)
    controller.limit_w = max(controller.limit_sqrt_w**2, 1e-30) * (1 + 1j)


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
        model.is_found_full = squared(model.fill_from - model.target) < _NEAR**2 * squared(
            model.target
        )
    feedforward.prepare(model, beam, timing, grid, start, samples)
    is_filled = squared(model.setpoint) >= _LOCKING_ENERGY * squared(model.target)
    controller.locks_phase = controller.mode == SELAP and is_filled
    if is_starting:
        _take_over(controller, timing, last, start)
    elif controller.is_closed:
        _unwind(controller, sample(controller.unlimited, last.last_lane))
    controller.integral_before = controller.integral
    if model.has_tables:
        _draw_samples(controller, samples)
    else:
        _draw_lines(controller, samples)

    waiting = start - controller.line_start
    if waiting > controller.delay_samples + _LINE_SPARE_SAMPLES:
        for offset in range(controller.delay_samples):
            controller.line[offset] = controller.line[waiting + offset]
        controller.line_start, waiting = start, 0
    if model.learning.gain:
        asked = model.drive + complex(controller.line[waiting])
        given = asked * min(1.0, controller.limit_sqrt_w / math.sqrt(squared(asked) + 1e-300))
        learning.note(model.learning, start - model.fill_start, given - model.drive)


@inline
def is_steady(controller: Controller, beam: Beam, timing: Timing, grid: Grid, sample: int) -> bool:
    """Whether setpoint and feed-forward stay as they are until the next event."""
    model = controller.feedforward
    is_running = controller.is_driving and not (controller.must_restart or model.learning.gain)
    return is_running and not feedforward.is_moving(model, beam, timing, grid, sample)


@inline
def _draw_lines(controller: Controller, samples: int) -> None:
    model = controller.feedforward
    draw_line(controller.setpoint, model.setpoint, model.setpoint_rise)
    if not controller.self_excites:
        draw_line(controller.drive, model.drive, model.drive_rise)
        return
    first = math.sqrt(squared(model.setpoint))
    last = math.sqrt(squared(model.setpoint + model.setpoint_rise * samples))
    draw_line(controller.wanted, complex(first, 0), complex((last - first) / samples, 0))
    back = model.direction.conjugate()
    draw_line(controller.drive, model.drive * back, model.drive_rise * back)


@stage
def _draw_samples(controller: Controller, samples: int) -> None:
    model = controller.feedforward
    controller.setpoint.is_line = controller.wanted.is_line = controller.drive.is_line = False
    back = model.direction.conjugate() if controller.self_excites else 1 + 0j
    for tile in range((samples + LANES - 1) // LANES):
        controller.setpoint.samples[tile] = setpoint = to_complex64(model.setpoints[tile])
        controller.wanted.samples[tile] = sqrt(power(setpoint))
        controller.drive.samples[tile] = to_complex64(model.drives[tile] * back)


@inline
def settle(controller: Controller, last_lane: int) -> None:
    if controller.is_driving:
        controller.integral += sample(controller.sums, last_lane)
        controller.sums = controller.carry = singles(0j)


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
    controller.integral = integral
    for index in range(controller.filter_count):
        controller.filters[index].state = 0j
    controller.line_start = start
    for offset in range(controller.delay_samples):
        controller.line[offset] = waiting


@inline
def _unwind(controller: Controller, asked: complex) -> None:
    """Take back the last segment's integration if it pushed a limited drive further out."""
    limit_w = controller.limit_sqrt_w * controller.limit_sqrt_w
    if squared(asked) <= limit_w:
        return
    before = controller.integral_before
    added = controller.integral - before
    if controller.self_excites:
        keeps_real = asked.real**2 <= limit_w or added.real * asked.real < 0
        keeps_imag = added.imag * asked.imag < 0
        added = complex(added.real if keeps_real else 0.0, added.imag if keeps_imag else 0.0)
    elif (added * asked.conjugate()).real > 0:
        added = 0j
    controller.integral = before + added
