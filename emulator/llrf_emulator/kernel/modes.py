"""A cavity's electrical modes, in √J. Mode 0 is the π mode, the only one that the beam drives.

    A[k+1] = e^{λT} A[k] + (e^{λT} − 1)/λ · (R √(2γ_ext) Fg[k] + (α/2) Ib[k])
    λ = −γ_0 − R² γ_ext + i (Δω + offset)

The coefficients are exact at a reference detuning. A small departure δ from it turns them by a
series, and a larger one moves the reference, so there is no exponential in the usual step.
"""

import cmath
import math

from llrf_emulator.config import derived
from llrf_emulator.config.setting import Values
from llrf_emulator.kernel.compiler import inline, stage
from llrf_emulator.kernel.recurrence import Recurrence, advance, restart, state
from llrf_emulator.kernel.signals import Run, Signals, is_whole, peek, poke, squared
from llrf_emulator.kernel.simd import (
    LANES,
    Phasors,
    delayed,
    fma,
    lane,
    lane_numbers,
    phasors,
    spread,
)
from llrf_emulator.kernel.structs import Pointer, Struct

# Up to this δ·T, the series leave 7e-9 in the input gain and 3e-13 in the rotation of a tile.
_LARGEST_DEPARTURE_RAD = 2e-4


class Mode(Struct):
    recurrence: Recurrence
    reference_powers: Phasors
    offset_rad_per_s: float
    coupler_weight: float
    probe_weight: float
    reference_hold_s: complex  # (e^{λT} − 1)/λ
    hold_slope_s: complex  # its derivative with respect to δ·T
    drive_coupling: complex  # R √(2γ_ext) times the cavity's share of the forward wave
    drive_gain: complex


class Modes(Struct):
    each: Pointer[Mode]
    count: int
    gamma_0_per_s: float
    gamma_ext_per_s: float
    half_alpha: float
    share: complex
    is_stale: bool
    reference_rad_per_s: float
    detuning_rad_per_s: float
    beam_gain: complex


def set_up(modes: Modes, values: Values) -> None:
    shapes = derived.cavity(values).modes()
    modes.each, modes.count = Mode.several(len(shapes)), len(shapes)
    for index, shape in enumerate(shapes):
        mode = modes.each[index]
        mode.offset_rad_per_s = shape.offset_rad_per_s
        mode.coupler_weight, mode.probe_weight = shape.coupler_weight, shape.probe_weight


def configure(modes: Modes, values: Values, total_share: float) -> None:
    modes.gamma_0_per_s = math.tau * values["cavity.gamma_0_hz"]
    modes.gamma_ext_per_s = math.tau * values["cavity.gamma_ext_hz"]
    modes.half_alpha = 0.5e6 * values["cavity.alpha_mv_per_sqrt_j"]
    fraction = values["cavity.power_share"] / total_share
    modes.share = math.sqrt(fraction) * derived.phasor(0, values["cavity.drive_phase_deg"])
    modes.is_stale = True


@inline
def field(modes: Modes) -> complex:
    """A at the start of a segment."""
    return state(modes.each[0].recurrence)


@inline
def retune(modes: Modes, detuning_rad_per_s: float, sample_s: float) -> None:
    if detuning_rad_per_s == modes.detuning_rad_per_s and not modes.is_stale:
        return
    modes.detuning_rad_per_s = detuning_rad_per_s
    departure_rad = (detuning_rad_per_s - modes.reference_rad_per_s) * sample_s
    if modes.is_stale or abs(departure_rad) > _LARGEST_DEPARTURE_RAD:
        _move_reference(modes, sample_s)
        departure_rad = 0.0
    angle = (lane_numbers() + 1.0) * departure_rad
    square = angle * angle
    turn = phasors(fma(square, -0.5, 1.0), fma(square, -1 / 6, 1.0) * angle)
    for index in range(modes.count):
        mode = modes.each[index]
        mode.recurrence.powers = mode.reference_powers * turn
        slope, reference = mode.hold_slope_s, mode.reference_hold_s
        hold_s = reference + complex(slope.real * departure_rad, slope.imag * departure_rad)
        mode.drive_gain = hold_s * mode.drive_coupling
        if index == 0:
            modes.beam_gain = hold_s * modes.half_alpha


@stage
def _move_reference(modes: Modes, sample_s: float) -> None:
    modes.is_stale = False
    modes.reference_rad_per_s = modes.detuning_rad_per_s
    for index in range(modes.count):
        mode = modes.each[index]
        decay_per_s = modes.gamma_0_per_s + mode.coupler_weight**2 * modes.gamma_ext_per_s
        z = complex(-decay_per_s, modes.detuning_rad_per_s + mode.offset_rad_per_s) * sample_s
        powers = spread(0j)
        for exponent in range(LANES, 0, -1):
            powers = delayed(powers, spread(_exp(z * exponent)), 1)
        mode.reference_powers = powers
        hold, slope = _hold(z)
        mode.reference_hold_s, mode.hold_slope_s = hold * sample_s, slope * (1j * sample_s)
        coupling = mode.coupler_weight * math.sqrt(2 * modes.gamma_ext_per_s)
        mode.drive_coupling = modes.share * coupling


@stage
def _exp(z: complex) -> complex:
    return cmath.rect(math.exp(z.real), z.imag)


@inline
def _hold(z: complex) -> tuple[complex, complex]:
    """(e^z − 1)/z and its derivative, by a series where the difference would cancel."""
    if squared(z) > 0.25:
        inverse = z.conjugate() * (1 / squared(z))
        hold = (_exp(z) - 1) * inverse
        return hold, (_exp(z) - hold) * inverse
    hold, slope, term = 0j, 0j, 1 + 0j
    for order in range(1, 19):
        hold += term
        slope += term * (order / (order + 1))
        term *= z * (1 / (order + 1))
    return hold, slope


@inline
def respond(modes: Modes, signals: Signals, run: Run, beam_follows_field: bool) -> None:
    """Step the modes. The signals get the state at the start of each sample."""
    pi_mode = modes.each[0]
    if beam_follows_field:
        _respond_sample_by_sample(modes, signals, run)
    for tile in range(run.first_tile, run.end_tile):
        forward, whole = signals.forward[tile], is_whole(run, tile)
        if beam_follows_field:
            at_probe = signals.field[tile]
        else:
            inputs = fma(forward, pi_mode.drive_gain, signals.beam[tile] * modes.beam_gain)
            at_probe = _step(pi_mode.recurrence, inputs, whole)
            signals.field[tile] = at_probe
        at_coupler = at_probe
        for index in range(1, modes.count):
            mode = modes.each[index]
            amplitude = _step(mode.recurrence, forward * mode.drive_gain, whole)
            at_probe = fma(amplitude, mode.probe_weight, at_probe)
            at_coupler = fma(amplitude, mode.coupler_weight, at_coupler)
        signals.at_probe[tile] = at_probe
        signals.at_coupler[tile] = at_coupler


@inline
def _step(recurrence: Recurrence, inputs: Phasors, whole: bool) -> Phasors:
    before = recurrence.committed
    return delayed(advance(recurrence, recurrence.powers, inputs, whole), before, 1)


@stage
def _respond_sample_by_sample(modes: Modes, signals: Signals, run: Run) -> None:
    """The π mode under a beam that takes its phase from the field, which is not linear."""
    pi_mode = modes.each[0]
    pole, amplitude = lane(pi_mode.recurrence.powers, 0), field(modes)
    for offset in range(run.begin, run.stop):
        poke(signals.field, offset, amplitude)
        energy_j = squared(amplitude)
        loading = peek(signals.beam, offset) * modes.beam_gain * amplitude
        amplitude = pole * amplitude + peek(signals.forward, offset) * pi_mode.drive_gain
        if energy_j > 0:
            scale = 1 / math.sqrt(energy_j)
            loading = complex(loading.real * scale, loading.imag * scale)
            # Such a beam can empty the cavity, but cannot drive it through zero and out again.
            empties = squared(loading) > energy_j and squared(loading) > squared(amplitude)
            is_taking = (loading * amplitude.conjugate()).real < 0
            amplitude = 0j if empties and is_taking else amplitude + loading
    restart(pi_mode.recurrence, amplitude)
