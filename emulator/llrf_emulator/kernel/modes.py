"""A cavity's electrical modes, in √J. The beam drives the π mode alone.

    A[k+1] = e^{λT} A[k] + (e^{λT} − 1)/λ · (R √(2γ_ext) Fg[k] + (α/2) Ib[k])
    λ = −γ_0 − R² γ_ext + i (Δω + offset)

The π mode is a section as in `sections`, but in double precision throughout. The coefficients are
exact at a reference detuning. A small departure δ from it turns them by a series, and a larger one
moves the reference, so there is no exponential in the usual step.
"""

import math

from llrf_emulator.config import derived
from llrf_emulator.config.setting import Values
from llrf_emulator.kernel import sections
from llrf_emulator.kernel.compiler import inline, stage
from llrf_emulator.kernel.sections import FASTEST_DECAY_PER_SAMPLE, Section, exp, powers_of
from llrf_emulator.kernel.signals import Run, Signals, is_whole, peek, poke, squared
from llrf_emulator.kernel.simd import (
    carried,
    conjugate,
    delayed,
    fma,
    lane,
    lane_numbers,
    phasors,
    singles,
    spread,
)
from llrf_emulator.kernel.structs import Pointer, Struct
from llrf_emulator.kernel.vector_types import LANES, Phasors, Singles

# Up to this δ·T, the series leave 7e-9 in the input gain and 3e-13 in the rotation of a tile.
_LARGEST_DEPARTURE_RAD = 2e-4
# What is left of the π mode after one such sample is lost in rounding.
_FASTEST_DECAY_PER_SAMPLE = 40.0


class PassbandMode(Struct):
    section: Section
    at_probe: Singles
    at_coupler: Singles
    offset_rad_per_s: float
    coupler_weight: float


class Modes(Struct):
    turn: Phasors  # of the powers, by the departure
    powers: Phasors  # a¹ to a⁸
    reference_inverse_powers: Phasors
    reference_powers: Phasors
    latest: Phasors  # the field after each sample of a tile that is not whole
    field: complex  # at the start of the tile in hand
    drive_coupling: complex  # √(2γ_ext) times the cavity's share of the forward wave
    half_alpha: float
    others: Pointer[PassbandMode]
    other_count: int
    is_stale: bool
    reference_rad_per_s: float
    detuning_rad_per_s: float
    reference_hold_s: complex  # (e^{λT} − 1)/λ
    hold_slope_s: complex  # its derivative with respect to δ·T
    hold_s: complex
    gamma_0_per_s: float
    gamma_ext_per_s: float
    share: complex
    fault_gamma_per_s: float
    is_shorted: bool  # ahead of the coupler


def set_up(modes: Modes, values: Values) -> None:
    shapes = derived.cavity(values).modes()[1:]
    modes.others, modes.other_count = PassbandMode.several(len(shapes)), len(shapes)
    for index, shape in enumerate(shapes):
        mode = modes.others[index]
        mode.offset_rad_per_s, mode.coupler_weight = shape.offset_rad_per_s, shape.coupler_weight
        mode.at_probe = shape.probe_weight * (1 + 1j)
        mode.at_coupler = shape.coupler_weight * (1 + 1j)


def configure(modes: Modes, values: Values, total_share: float) -> None:
    modes.gamma_0_per_s = math.tau * values["cavity.gamma_0_hz"]
    modes.gamma_ext_per_s = math.tau * values["cavity.gamma_ext_hz"]
    modes.half_alpha = 0.5e6 * values["cavity.alpha_mv_per_sqrt_j"]
    fraction = values["cavity.power_share"] / total_share
    modes.share = math.sqrt(fraction) * derived.phasor(0, values["cavity.drive_phase_deg"])
    modes.is_stale = True


@inline
def coupling(modes: Modes) -> float:
    """√(2γ_ext), as the waveguide sees it."""
    return 0.0 if modes.is_shorted else math.sqrt(2 * modes.gamma_ext_per_s)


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
    slope = modes.hold_slope_s
    modes.hold_s = modes.reference_hold_s + complex(
        slope.real * departure_rad, slope.imag * departure_rad
    )
    modes.powers = modes.reference_powers * turn
    modes.turn = turn
    # The other modes are small, and are turned from tile to tile alone.
    for index in range(modes.other_count):
        section = modes.others[index].section
        sections.set_tile_pole(section, lane(section.powers, LANES - 1) * lane(turn, LANES - 1))


@stage
def _move_reference(modes: Modes, sample_s: float) -> None:
    modes.is_stale = False
    modes.reference_rad_per_s = modes.detuning_rad_per_s
    modes.drive_coupling = modes.share * coupling(modes)
    walls_per_s = modes.gamma_0_per_s + modes.fault_gamma_per_s
    z = complex(-walls_per_s - modes.gamma_ext_per_s, modes.detuning_rad_per_s) * sample_s
    hold, slope = _hold(z)
    modes.reference_hold_s, modes.hold_slope_s = hold * sample_s, slope * (1j * sample_s)
    z = complex(max(z.real, -_FASTEST_DECAY_PER_SAMPLE), z.imag)
    modes.reference_powers, modes.reference_inverse_powers = powers_of(z), powers_of(-z)
    for index in range(modes.other_count):
        mode = modes.others[index]
        decay_per_s = walls_per_s + mode.coupler_weight**2 * modes.gamma_ext_per_s
        z = complex(-decay_per_s, modes.detuning_rad_per_s + mode.offset_rad_per_s) * sample_s
        kept = complex(max(z.real, -FASTEST_DECAY_PER_SAMPLE), z.imag)
        hold = _hold(kept)[0] * kept * z.conjugate() * (1 / squared(z))
        gain = hold * modes.drive_coupling * (sample_s * mode.coupler_weight)
        sections.redesign(mode.section, kept, gain)


@stage
def _hold(z: complex) -> tuple[complex, complex]:
    """(e^z − 1)/z and its derivative, by a series where the difference would cancel."""
    if squared(z) > 0.25:
        inverse = z.conjugate() * (1 / squared(z))
        hold = (exp(z) - 1) * inverse
        return hold, (exp(z) - hold) * inverse
    hold, slope, term = 0j, 0j, 1 + 0j
    for order in range(1, 19):
        hold += term
        slope += term * (order / (order + 1))
        term *= z * (1 / (order + 1))
    return hold, slope


@inline
def respond(modes: Modes, signals: Signals, run: Run, beam_follows_field: bool) -> None:
    """Step the modes. The signals get the state at the start of each sample."""
    if beam_follows_field:
        _respond_sample_by_sample(modes, signals, run)
    else:
        _respond_tile_by_tile(modes, signals, run)
    for index in range(modes.other_count):
        mode = modes.others[index]
        forward, at_probe = signals.forward, signals.others_at_probe
        at_coupler = signals.others_at_coupler
        for tile in range(run.first_tile, run.end_tile):
            amplitude = sections.advance(mode.section, forward[tile], is_whole(run, tile))
            if index:
                at_probe[tile] = fma(amplitude, mode.at_probe, at_probe[tile])
                at_coupler[tile] = fma(amplitude, mode.at_coupler, at_coupler[tile])
            else:
                at_probe[tile] = amplitude * mode.at_probe
                at_coupler[tile] = amplitude * mode.at_coupler


@inline
def _respond_tile_by_tile(modes: Modes, signals: Signals, run: Run) -> None:
    forward, beam, field = signals.exact_forward, signals.beam, signals.field
    start, nothing = spread(modes.field), spread(0j)
    inward = modes.reference_inverse_powers * conjugate(modes.turn) * modes.hold_s
    for tile in range(run.first_tile, run.end_tile):
        sums = fma(forward[tile], modes.drive_coupling, beam[tile] * modes.half_alpha)
        sums = sums * inward
        sums = sums + delayed(sums, nothing, 1)
        sums = sums + delayed(sums, nothing, 2)
        after = (sums + delayed(sums, nothing, 4) + start) * modes.powers
        field[tile] = delayed(after, start, 1)
        if is_whole(run, tile):
            start = spread(lane(after, LANES - 1))
        else:
            modes.latest = after
    modes.field = lane(start, 0)


@stage
def _respond_sample_by_sample(modes: Modes, signals: Signals, run: Run) -> None:
    """The π mode under a beam that takes its phase from the field, which is not linear."""
    pole, amplitude = lane(modes.powers, 0), modes.field
    drive_gain, beam_gain = modes.hold_s * modes.drive_coupling, modes.hold_s * modes.half_alpha
    for offset in range(run.begin, run.stop):
        poke(signals.field, offset, amplitude)
        energy_j = squared(amplitude)
        loading = peek(signals.beam, offset) * beam_gain * amplitude
        amplitude = pole * amplitude + peek(signals.exact_forward, offset) * drive_gain
        if energy_j > 0:
            scale = 1 / math.sqrt(energy_j)
            loading = complex(loading.real * scale, loading.imag * scale)
            # Such a beam can empty the cavity, but cannot drive it through zero and out again.
            empties = squared(loading) > energy_j and squared(loading) > squared(amplitude)
            is_taking = (loading * amplitude.conjugate()).real < 0
            amplitude = 0j if empties and is_taking else amplitude + loading
    modes.field, modes.latest = amplitude, spread(amplitude)


@inline
def coast(modes: Modes, run: Run) -> None:
    """With no input and no output: the same bits as `respond` would leave, for much less."""
    start = spread(modes.field)
    for tile in range(run.first_tile, run.end_tile):
        if is_whole(run, tile):
            start = start * lane(modes.powers, LANES - 1)
        else:
            modes.latest = start * modes.powers
    modes.field = lane(start, 0)
    for index in range(modes.other_count):
        section = modes.others[index].section
        section.sums = singles(0j)
        if section.state != 0:
            for _ in range(run.first_tile, run.stop // LANES):
                section.state = carried(
                    section.state, section.sums, section.tile_pole, section.turned_pole
                )


@inline
def settle(modes: Modes, last_lane: int) -> None:
    modes.field = lane(modes.latest, last_lane)
    for index in range(modes.other_count):
        sections.settle(modes.others[index].section, last_lane)


@inline
def flush(modes: Modes, floor: float) -> bool:
    is_empty = squared(modes.field) < floor * floor
    if is_empty:
        modes.field = 0j
    for index in range(modes.other_count):
        is_empty &= sections.flush(modes.others[index].section, floor)
    return is_empty
