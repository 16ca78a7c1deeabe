"""A cavity's electrical modes, in √J. The beam drives the π mode alone.

    A[k+1] = e^{λT} A[k] + (e^{λT} − 1)/λ · (R √(2γ_ext) Fg[k] + (α/2) Ib[k])
    λ = −γ_0 − R² γ_ext (1 − ρ)/(1 + ρ) + i (Δω + offset)

ρ is the part of the reverse wave that the waveguide returns, and Fg here the wave that an empty
cavity would get.

The π mode is a section as in `sections`, but in double precision throughout. The coefficients are
exact at a reference detuning. A small departure δ from it turns them by a series, and a larger one
moves the reference, so there is no exponential in the usual step.
"""

import math

from llrf_emulator.config import derived
from llrf_emulator.config.setting import Values
from llrf_emulator.kernel.blocks import sections
from llrf_emulator.kernel.blocks.sections import Section, exp, powers_of
from llrf_emulator.kernel.blocks.signals import Grid, Run, Signals, is_whole, peek, poke, squared
from llrf_emulator.kernel.jit.compiler import inline, stage
from llrf_emulator.kernel.jit.simd import (
    conjugate,
    delayed,
    fma,
    lane,
    lane_numbers,
    phasors,
    singles,
    spread,
)
from llrf_emulator.kernel.jit.singles import running_sum
from llrf_emulator.kernel.jit.structs import Pointer, Struct
from llrf_emulator.kernel.jit.vector_types import LANES, Complex128x8

# Up to this δ·T for each tile of a span, the series leave 7e-9 in the input gain and 3e-13 in the
# rotation of a tile.
_LARGEST_DEPARTURE_RAD = 4e-4
# Passband modes are turned from span to span alone. This part of the field may be lost by that.
_LARGEST_PASSBAND_ERROR = 3e-7
# What is left of the π mode after one such sample is lost in rounding.
_FASTEST_DECAY_PER_SAMPLE = 40.0


class PassbandMode(Struct):
    section: Section  # its state is the amplitude times the coupler's weight
    offset_rad_per_s: float
    coupler_weight: float


class Modes(Struct):
    by_forward: Complex128x8  # each input's gain, times (e^{λT} − 1)/λ and a⁻¹ to a⁻⁸
    by_beam: Complex128x8
    powers: Complex128x8  # a¹ to a⁸
    reference_inverse_powers: Complex128x8
    reference_powers: Complex128x8
    latest: Complex128x8  # the field after each sample of a tile that is not whole
    field: complex  # at the start of the tile in hand
    drive_coupling: complex  # √(2γ_ext) times the cavity's share of the forward wave
    half_alpha: float
    others: Pointer[PassbandMode]
    other_count: int
    is_stale: bool
    reference_rad_per_s: float
    detuning_rad_per_s: float
    departure_rad: float
    largest_departure_rad: float
    reference_hold_s: complex  # (e^{λT} − 1)/λ
    hold_slope_s: complex  # its derivative with respect to δ·T
    hold_s: complex
    gamma_0_per_s: float
    gamma_ext_per_s: float
    own_share: complex  # of the amplifier's wave
    share: complex  # the same, times `forward_factor`
    returned: complex  # ρ/(1 + ρ), the part of the emitted wave that comes back
    forward_factor: complex
    added_gamma_per_s: float
    added_beam_a: complex
    fault_gamma_per_s: float
    is_shorted: bool  # ahead of the coupler


def set_up(modes: Modes, grid: Grid, values: Values) -> None:
    modes.forward_factor, shapes = 1, derived.cavity(values).modes()[1:]
    modes.others, modes.other_count = PassbandMode.several(len(shapes)), len(shapes)
    for index, shape in enumerate(shapes):
        mode = modes.others[index]
        mode.offset_rad_per_s, mode.coupler_weight = shape.offset_rad_per_s, shape.coupler_weight
        sections.set_up(mode.section, grid)


def configure(modes: Modes, values: Values, total_share: float) -> None:
    modes.gamma_0_per_s = math.tau * values["cavity.gamma_0_hz"]
    modes.gamma_ext_per_s = math.tau * values["cavity.gamma_ext_hz"]
    modes.half_alpha = 0.5e6 * values["cavity.alpha_mv_per_sqrt_j"]
    modes.own_share = derived.forward_share(values, total_share)
    modes.share = modes.own_share * modes.forward_factor
    modes.returned = derived.reflection(values) / (1 + derived.reflection(values))
    modes.is_stale = True


@inline
def coupling(modes: Modes) -> float:
    """√(2γ_ext), as the waveguide sees it."""
    return 0.0 if modes.is_shorted else math.sqrt(2 * modes.gamma_ext_per_s)


@inline
def retune(modes: Modes, detuning_rad_per_s: float, grid: Grid) -> None:
    if detuning_rad_per_s == modes.detuning_rad_per_s and not modes.is_stale:
        return
    modes.detuning_rad_per_s = detuning_rad_per_s
    departure_rad = (detuning_rad_per_s - modes.reference_rad_per_s) * grid.sample_s
    if modes.is_stale or abs(departure_rad) > modes.largest_departure_rad:
        _move_reference(modes, grid)
        departure_rad = 0.0
    modes.departure_rad = departure_rad
    turn, slope = _turn(departure_rad), modes.hold_slope_s
    modes.hold_s = modes.reference_hold_s + complex(
        slope.real * departure_rad, slope.imag * departure_rad
    )
    modes.powers = modes.reference_powers * turn
    inward = modes.reference_inverse_powers * conjugate(turn) * modes.hold_s
    modes.by_forward, modes.by_beam = inward * modes.drive_coupling, inward * modes.half_alpha
    for index in range(modes.other_count):
        sections.turn(modes.others[index].section, departure_rad)


@inline
def _turn(departure_rad: float) -> Complex128x8:
    angle = (lane_numbers() + 1.0) * departure_rad
    square = angle * angle
    return phasors(fma(square, -0.5, 1.0), fma(square, -1 / 6, 1.0) * angle)


@stage
def _move_reference(modes: Modes, grid: Grid) -> None:
    modes.is_stale, sample_s = False, grid.sample_s
    modes.reference_rad_per_s = modes.detuning_rad_per_s
    modes.drive_coupling = modes.share * coupling(modes)
    walls_per_s = modes.gamma_0_per_s + modes.fault_gamma_per_s + modes.added_gamma_per_s
    coupler_per_s = modes.gamma_ext_per_s * (1 - 2 * modes.returned)
    z = (complex(-walls_per_s, modes.detuning_rad_per_s) - coupler_per_s) * sample_s
    hold, slope = _hold(z)
    modes.reference_hold_s, modes.hold_slope_s = hold * sample_s, slope * (1j * sample_s)
    z = complex(max(z.real, -_FASTEST_DECAY_PER_SAMPLE), z.imag)
    modes.reference_powers, modes.reference_inverse_powers = powers_of(z), powers_of(-z)
    modes.largest_departure_rad = _LARGEST_DEPARTURE_RAD / grid.span_tiles
    for index in range(modes.other_count):
        mode = modes.others[index]
        free_per_s = complex(-walls_per_s, modes.detuning_rad_per_s + mode.offset_rad_per_s)
        z = (free_per_s - mode.coupler_weight**2 * coupler_per_s) * sample_s
        gain = _hold(z)[0] * modes.drive_coupling * (sample_s * mode.coupler_weight**2)
        sections.design(mode.section, grid, z, gain)
        size = mode.coupler_weight**2 * modes.gamma_ext_per_s * sample_s / math.sqrt(squared(z))
        allowed_rad = _LARGEST_PASSBAND_ERROR / (size * grid.span_tiles * LANES)
        modes.largest_departure_rad = min(modes.largest_departure_rad, allowed_rad)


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
    if beam_follows_field or modes.added_beam_a != 0:
        _respond_sample_by_sample(modes, signals, run, beam_follows_field)
    else:
        _respond_tile_by_tile(modes, signals, run)
    if modes.other_count == 1:
        for tile in range(run.first_tile, run.end_tile):
            signals.alike_modes[tile] = singles(0j)
    for index in range(modes.other_count):
        # The probe's sign alternates from one mode to the next.
        out = signals.alike_modes if index & 1 else signals.opposite_modes
        added = out if index > 1 else signals.zeros
        sections.advance(modes.others[index].section, run, signals.forward, added, out)


@inline
def _respond_tile_by_tile(modes: Modes, signals: Signals, run: Run) -> None:
    forward, beam, field = signals.exact_forward, signals.beam, signals.field
    start = spread(modes.field)
    powers, by_forward, by_beam = modes.powers, modes.by_forward, modes.by_beam
    for tile in range(run.first_tile, run.end_tile):
        sums = running_sum(fma(forward[tile], by_forward, beam[tile] * by_beam))
        after = (sums + start) * powers
        field[tile] = delayed(after, start, 1)
        if is_whole(run, tile):
            start = spread(lane(after, LANES - 1))
        else:
            modes.latest = after
    modes.field = lane(start, 0)


@stage
def _respond_sample_by_sample(
    modes: Modes, signals: Signals, run: Run, follows_field: bool
) -> None:
    """The π mode under a beam of its own, or one that takes its phase from the field."""
    pole, amplitude = lane(modes.powers, 0), modes.field
    drive_gain, beam_gain = modes.hold_s * modes.drive_coupling, modes.hold_s * modes.half_alpha
    # From the start of the tile, as every stage does: another cavity has had the signal since.
    for offset in range(run.first_tile * LANES, run.stop):
        poke(signals.field, offset, amplitude)
        energy_j = squared(amplitude)
        pull = peek(signals.beam, offset) * beam_gain
        loading = pull * amplitude
        amplitude = pole * amplitude + peek(signals.exact_forward, offset) * drive_gain
        amplitude += modes.added_beam_a * beam_gain
        if not follows_field:
            amplitude += pull
        elif energy_j > 0:
            scale = 1 / math.sqrt(energy_j)
            loading = complex(loading.real * scale, loading.imag * scale)
            # Such a beam can empty the cavity, but cannot drive it through zero and out again.
            empties = squared(loading) > energy_j and squared(loading) > squared(amplitude)
            amplitude = 0j if empties and pull.real < 0 else amplitude + loading
        if offset % LANES == LANES - 1:
            modes.field = amplitude
    modes.latest = spread(amplitude)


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
        sections.coast(modes.others[index].section, run)


@inline
def ring_down(modes: Modes, detuning_rad_per_s: float, grid: Grid) -> None:
    """As `retune` and `coast` for a grid step of whole spans, with no coefficients for input."""
    departure_rad = (detuning_rad_per_s - modes.reference_rad_per_s) * grid.sample_s
    if abs(departure_rad) > modes.largest_departure_rad:
        retune(modes, detuning_rad_per_s, grid)
        departure_rad = 0.0
    tile_pole = lane(modes.reference_powers * _turn(departure_rad), LANES - 1)
    for _ in range(grid.step_samples // LANES):
        modes.field = lane(spread(modes.field) * tile_pole, 0)
    for index in range(modes.other_count):
        sections.ring_down(modes.others[index].section, departure_rad, grid)


@inline
def settle(modes: Modes, last_lane: int) -> None:
    if last_lane != LANES - 1:
        modes.field = lane(modes.latest, last_lane)
    for index in range(modes.other_count):
        sections.settle(modes.others[index].section, modes.departure_rad)


@inline
def flush(modes: Modes, floor: float) -> bool:
    is_empty = squared(modes.field) < floor * floor
    if is_empty:
        modes.field = 0j
    for index in range(modes.other_count):
        is_empty &= sections.flush(modes.others[index].section, floor)
    return is_empty
