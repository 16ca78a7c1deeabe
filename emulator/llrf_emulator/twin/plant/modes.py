"""The cavity's electrical modes, in √J. The beam drives the π mode alone.

    A[k+1] = e^{λT} A[k] + (e^{λT} − 1)/λ · (R √(2γ_ext) Fg[k] + (α/2) Ib[k])

Each mode is stepped in the frame that turns with it: A = e^{iφ} B, with φ the sum of its offset
and the detuning. B then has a real pole, and the detuning needs no exponential and has no limit.
"""

import cmath
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from llrf_emulator.config import derived
from llrf_emulator.config.station_config import StationConfig
from llrf_emulator.physics.cavity import Mode
from llrf_emulator.twin.blocks import sections
from llrf_emulator.twin.blocks.arithmetic import (
    Complex,
    clipped,
    extrapolated,
    fit,
    gated,
    logic,
    lsb_for,
    mixture,
    power_of_two_below,
    product,
    total,
    truncated,
)
from llrf_emulator.twin.blocks.circuit import ADD_NS, LOGIC_NS, MULTIPLY_NS, Fixed
from llrf_emulator.twin.blocks.tables import curve, oscillator, oscillator_clocks
from llrf_emulator.twin.blocks.timers import phase
from llrf_emulator.twin.plant import beam
from llrf_emulator.twin.plant.context import Context
from llrf_emulator.twin.plant.faults import Faults
from llrf_emulator.twin.plant.timing import Timing

COUPLING_KEYS = ("cavity.gamma_ext_hz", "cavity.gamma_0_hz")
_AMPLITUDE = 0.98  # of an oscillator, so that it fits its word
_PHASE_LSB = 2.0**-19
# From this length of a clock on, a beam that follows the field is closed within it.
_FOLLOWING_NS = 70.0


@dataclass(frozen=True)
class Modes:
    amplitudes: list[Complex]  # of each mode, times its weight at the coupler
    energy_j: Fixed  # of the π mode
    detuning_hz: Fixed  # a wire, for the caller to drive


def build(
    context: Context, forward: Complex, detuning_lsb_hz: float, timing: Timing, faults: Faults
) -> Modes:
    circuit, config = context.circuit, context.config
    shapes = derived.cavity(config).modes()
    drive = _coupled(context, forward, faults)

    def beam_of(scale: Fixed, factor: Callable[[StationConfig], complex]) -> Complex:
        with circuit.in_part("beam"):
            return beam.build(context, timing, faults, factor, COUPLING_KEYS, scale)

    pi_drive = drive
    if not config["beam.follows_field"]:
        kick = beam_of(drive.real, lambda values: _relative_hold(context, values))
        pi_drive = mixture([(1, drive), (1, kick)], drive.lsb)
    pi_drive, drive = pi_drive.fit(17), drive.fit(17)

    clock = pi_drive.ready - oscillator_clocks(circuit) - circuit.clocks_for(*[ADD_NS] * 3)
    detuning_hz = circuit.wire(-(1 << 31), (1 << 31) - 1, detuning_lsb_hz, clock)
    step = detuning_hz * (1 / context.rate_hz)
    turns = total([phase(step)], _PHASE_LSB)
    middle = total([turns, step * 0.5], _PHASE_LSB)
    wall_loss = faults.wall_loss(pi_drive.ready)

    amplitudes = []
    for number, shape in enumerate(shapes):
        offset = []
        if number:
            cycles = shape.offset_rad_per_s / math.tau / context.rate_hz % 1
            offset = [phase(circuit.constant(round(cycles * 2**40), 2.0**-40), clock)]
        mixer = _Mixer(context, number)
        added = mixer.down(drive if number else pi_drive, [middle, *offset])
        lost = _loss(context, number, wall_loss)
        if number or not config["beam.follows_field"]:
            slow = _stepped(context, added, lost, number)
        else:
            kick = beam_of(added.real, lambda values: _following_hold(context, values))
            slow = _stepped_with_following_beam(context, added, lost, kick)
        if not number:
            energy_j = slow.squared(slow.real.limit**2 / 2**30)
        amplitudes.append(mixer.up(slow, [turns, *offset]))
    return Modes(amplitudes, energy_j, detuning_hz)


def _decay_per_s(values: StationConfig, number: int) -> float:
    cavity = derived.cavity(values)
    return -cavity.pole_per_s(cavity.modes()[number]).real


def _hold(context: Context, values: StationConfig, shape: Mode) -> complex:
    """What of a held input is left at the end of a sample, in the mode's frame at its middle."""
    cavity, nominal = derived.cavity(values), derived.cavity(context.config)
    decay_per_s = -cavity.pole_per_s(shape).real
    turn_rad = (nominal.detuning_rad_per_s + shape.offset_rad_per_s) / context.rate_hz
    exponent = complex(-decay_per_s / context.rate_hz, turn_rad)
    weight = sections.older_weight(-nominal.pole_per_s(shape).real, context.rate_hz)
    back_rad = turn_rad - nominal.detuning_rad_per_s / context.rate_hz / 2
    hold = complex(np.expm1(exponent) / exponent) * cmath.rect(1, -back_rad)
    return hold * sections.gain(context.circuit, decay_per_s, weight)


def _relative_hold(context: Context, values: StationConfig) -> float:
    """The oscillator's table has the station's own hold, and the registers any change of it."""
    shape = derived.cavity(values).modes()[0]
    return abs(_hold(context, values, shape) / _hold(context, context.config, shape))


def _following_hold(context: Context, values: StationConfig) -> complex:
    nominal = derived.cavity(context.config)
    half_turn = cmath.rect(1, -nominal.detuning_rad_per_s / context.rate_hz / 2)
    return _hold(context, values, nominal.modes()[0]) * half_turn


def _coupled(context: Context, forward: Complex, faults: Faults) -> Complex:
    """T √(2γ_ext) Fg."""

    def coupling(values: StationConfig) -> float:
        rate = derived.cavity(values).coupling_sqrt_per_s
        return rate / context.rate_hz * _relative_hold(context, values)

    lsb = coupling(context.config) / 2**15
    register = context.registers.add(
        "drive_coupling",
        "What the forward wave adds to the field in one sample.",
        COUPLING_KEYS,
        coupling,
        "√J/√W",
        lsb,
        lsb * (2**17 - 1),
    )
    gain = gated(logic(lambda is_shorted: is_shorted ^ 1, faults.is_shorted), register)
    return forward.each(lambda part: total([product(part, gain)], forward.lsb * lsb * 2**10))


class _Mixer:
    """Into a mode's frame and out again. The two ways share a table, and the gain of the hold."""

    def __init__(self, context: Context, number: int) -> None:
        shapes = derived.cavity(context.config).modes()
        pi_hold, hold = (_hold(context, context.config, shapes[n]) for n in (0, number))
        self._circuit, self._is_pi_mode = context.circuit, number == 0
        self._gain = shapes[number].coupler_weight ** 2 * abs(hold)
        self._lead = round(cmath.phase(hold) / math.tau / _PHASE_LSB)
        # So that the scales of all modes differ by powers of two, and add without a product.
        relative = self._gain / abs(pi_hold)
        self._amplitude = _AMPLITUDE * math.sqrt(relative / 2 ** math.ceil(math.log2(relative)))

    def down(self, drive: Complex, angles: list[Fixed]) -> Complex:
        lead = self._circuit.constant(-self._lead, _PHASE_LSB)
        carrier = self._carrier(total([*angles, lead], _PHASE_LSB), 17)
        return drive.times(carrier.conjugate().each(lambda part: part * self._gain))

    def up(self, slow: Complex, angles: list[Fixed]) -> Complex:
        angle = total(angles, _PHASE_LSB)
        angle = angle.delayed_to(max(slow.ready - oscillator_clocks(self._circuit), angle.ready))
        return slow.times(self._carrier(angle, 18 if self._is_pi_mode else 17))

    def _carrier(self, angle: Fixed, bits: int) -> Complex:
        # The other modes are small, and do not bend the cavity.
        if self._is_pi_mode:
            carrier = oscillator(angle, self._amplitude, 6).fit(bits)
        else:
            carrier = oscillator(angle, self._amplitude, 4).each(lambda x: truncated(x, bits))
        return carrier.each(lambda part: part * (1 / self._amplitude))


def _loss(context: Context, number: int, wall_loss: Fixed) -> Fixed:
    def loss(values: StationConfig) -> float:
        return sections.loss(context.circuit, _decay_per_s(values, number))

    lsb = power_of_two_below(loss(context.config)) / 2 ** (16 if number else 20)
    register = context.registers.add(
        f"loss_{number}",
        f"The part of {f'passband mode {number}' if number else 'the π mode'} that one step loses.",
        COUPLING_KEYS,
        loss,
        "",
        lsb,
        min(500 * loss(context.config), 1 - lsb),
    )
    return fit(total([register, wall_loss], lsb), 18, 0.0, sections.stride(context.circuit), 32)


def _stepped(context: Context, added: Complex, lost: Fixed, number: int) -> Complex:
    config = context.config
    limit = context.field_limit_sqrt_j
    finest = context.finest_scale("probe") / abs(derived.cable(config, "probe"))
    bits = 18 + max(math.ceil(math.log2(limit / finest / 3)), 0)
    if number:
        limit, bits = limit / 2, bits - 1
    weight = derived.cavity(config).modes()[number].coupler_weight
    start = complex(context.start.amplitudes_sqrt_j[number] * weight)
    rate_per_s = _decay_per_s(config, number)
    parts = (
        sections.section(part, lost, rate_per_s, limit, bits, first, is_dithered=not number)
        for part, first in zip(added, (start.real, start.imag), strict=True)
    )
    return Complex(*parts)


def _stepped_with_following_beam(
    context: Context, added: Complex, lost: Fixed, kick: Complex
) -> Complex:
    """The beam adds kick · B/|B|. A fast clock has to foresee that direction along a line."""
    circuit, lsb = context.circuit, added.lsb
    kick = kick.fit(17)
    most, clock = math.ceil(3 * kick.real.limit / lsb), max(added.ready, kick.ready, lost.ready)
    steps_ns = (*[ADD_NS] * 8, LOGIC_NS, MULTIPLY_NS)
    is_slow = circuit.stage_ns >= _FOLLOWING_NS
    if not is_slow:
        clock = max(clock, kick.ready + circuit.clocks_for(*steps_ns))
    wires = Complex(*(circuit.wire(-most, most, lsb, clock) for _ in range(2)))
    field = _stepped(context, mixture([(1, added), (1, wires)], lsb), lost, 0)

    def direction() -> Complex:
        # Near zero the beam weakens, so that it can empty the cavity but not drive it further.
        least = max(abs(complex(*(part.limit for part in kick))) / 4, field.real.limit / 128)
        inverse = curve(
            field.squared(field.real.limit**2 / 2**30),
            lambda energy_j: least / np.sqrt(np.maximum(energy_j, least**2)),
            lambda energy_j: least / np.sqrt(energy_j) * np.where(energy_j > 2 * least**2, 3e-5, 1),
            2.0**-23,
        )[0]
        inverse = total([inverse * (1 / least)], lsb_for(1 / least, 24, 1 / field.lsb))
        return field.each(lambda part: total([product(part, inverse)], 2.0**-20)).within(1.1)

    if is_slow:
        with circuit.unpipelined():
            kicks = kick.times(direction().fit(18))
    else:
        seen = direction()
        lag = seen.ready + circuit.clocks_for(*steps_ns) - clock
        # Across several samples, since the last bit of the field is dithered.
        foreseen = seen.each(lambda part: extrapolated(part, lag, 4, 2.2).earlier(lag))
        # The line overshoots where the field passes through zero, which is no overflow.
        kicks = kick.times(foreseen.each(lambda part: clipped(total([part], 2.0**-16), 18)[0]))
    for wire, part in zip(wires, kicks, strict=True):
        with circuit.unpipelined():
            circuit.drive(wire, total([part], lsb))
    return field
