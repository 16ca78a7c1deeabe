"""The station's own beam, in A.

Ib[k] = Ib0 · ramp · pattern[slot] · (1 + charge error) · e^{−i·phase error} while the gate is open.
The ramp and the slots count from the sample at which it opened.
"""

import cmath
import math

import numpy as np

from llrf_emulator.config import derived
from llrf_emulator.config.station_config import StationConfig
from llrf_emulator.kernel.blocks import noise
from llrf_emulator.kernel.blocks.timing import BEAM_GATE, Timing
from llrf_emulator.kernel.jit.compiler import inline, stage
from llrf_emulator.kernel.jit.simd import fma, lane_numbers, maximum, minimum, spread, where_above
from llrf_emulator.kernel.jit.structs import Pointer, Struct, samples_of, tiles
from llrf_emulator.kernel.jit.vector_types import LANES, Complex64x8, Complex128x8
from llrf_emulator.physics.noise import BEAM_PULSE_STRIDE, stream_key

_DRAWN_SLOTS = 2 * LANES
# A slot that reaches no further into a sample than this ends at its edge.
_ROUNDING = 1e-9


class Beam(Struct):
    phasor_a: complex
    expected_a: complex  # what the controller is told: the mean, without the errors
    follows_field: bool
    ramp_samples: int
    has_slots: bool
    slots_per_sample: float
    slot_samples: float
    pattern: Pointer[float]
    pattern_slots: int
    charge_jitter: float
    phase_jitter_rad: float
    noise_key: int
    drawn: Pointer[Complex64x8]  # the errors of some slots
    drawn_key: int
    first_drawn: int

    fault_factor: complex
    is_on: bool  # in this segment


def set_up(beam: Beam, config: StationConfig, seed: int) -> None:
    pattern = config["beam.pattern"] or (1.0,)
    beam.pattern, beam.pattern_slots = np.array(pattern), len(pattern)
    beam.slot_samples = config["beam.slot_s"] * config["sample_rate_hz"]
    beam.slots_per_sample = 1 / beam.slot_samples
    beam.drawn, beam.first_drawn = tiles(Complex64x8, _DRAWN_SLOTS), -1
    beam.follows_field = config["beam.follows_field"]
    beam.noise_key = stream_key(seed, "beam")
    beam.fault_factor = 1


def configure(beam: Beam, config: StationConfig) -> None:
    beam.phasor_a = derived.beam_a(config) * derived.phasor(0, -config["beam.phase_error_deg"])
    beam.expected_a = derived.mean_beam_a(config)
    beam.ramp_samples = derived.samples(config, "beam.ramp_s")
    beam.charge_jitter = config["beam.charge_jitter_percent"] / 100
    beam.phase_jitter_rad = math.radians(config["beam.phase_jitter_deg"])
    beam.has_slots = derived.has_beam_slots(config)


@inline
def ramp(beam: Beam, timing: Timing, sample: int) -> float:
    """The part of the full current that flows, if the gate stays as it is until that sample."""
    if not timing.gates & BEAM_GATE:
        return 0.0
    elapsed = sample - timing.beam_start
    return elapsed / beam.ramp_samples if elapsed < beam.ramp_samples else 1.0


@inline
def prepare(
    beam: Beam, timing: Timing, out: Pointer[Complex128x8], start: int, samples: int
) -> None:
    """Fill a segment."""
    beam.is_on = timing.gates & BEAM_GATE != 0 and beam.phasor_a * beam.fault_factor != 0
    tile_count, first = (samples + LANES - 1) // LANES, start - timing.beam_start
    if beam.is_on and beam.has_slots:
        _prepare_slots(beam, timing, out, first, samples)
    else:
        steady = spread(beam.phasor_a * beam.fault_factor if beam.is_on else 0j)
        for tile in range(tile_count):
            out[tile] = steady
    if beam.is_on and first < beam.ramp_samples:
        for tile in range(tile_count):
            elapsed = lane_numbers() + (first + tile * LANES)
            out[tile] = out[tile] * minimum(elapsed / beam.ramp_samples, 1.0)


@stage
def _prepare_slots(
    beam: Beam, timing: Timing, out: Pointer[Complex128x8], first: int, samples: int
) -> None:
    """A sample takes the mean of the slots that it overlaps, so no charge is lost between them."""
    per_sample, slot, phasor_a = beam.slots_per_sample, -1, 0j
    for tile in range((samples + LANES - 1) // LANES):
        start, stop = first + tile * LANES, first + min((tile + 1) * LANES, samples)
        elapsed, mean_a = lane_numbers() + start, spread(0j)
        for overlapped in range(int(start * per_sample), int(stop * per_sample) + 1):
            if overlapped != slot:
                slot, phasor_a = overlapped, _slot_phasor_a(beam, timing, overlapped)
            begins = maximum(slot * beam.slot_samples - elapsed, 0.0)
            part = minimum((slot + 1) * beam.slot_samples - elapsed, 1.0) - begins
            mean_a = fma(where_above(part, _ROUNDING, part, 0.0), phasor_a, mean_a)
        out[tile] = mean_a


@inline
def _slot_phasor_a(beam: Beam, timing: Timing, slot: int) -> complex:
    phasor_a = beam.phasor_a * beam.fault_factor * beam.pattern[slot % beam.pattern_slots]
    if beam.charge_jitter == 0 and beam.phase_jitter_rad == 0:
        return phasor_a
    key, first = beam.noise_key + timing.beam_start * BEAM_PULSE_STRIDE, slot & -_DRAWN_SLOTS
    if (key, first) != (beam.drawn_key, beam.first_drawn):
        beam.drawn_key, beam.first_drawn = key, first
        beam.drawn[0], beam.drawn[1] = noise.draw(key, first)
    draw = samples_of(beam.drawn)[slot - first]
    charge = max(1 + math.sqrt(2) * beam.charge_jitter * draw.real, 0.0)
    return phasor_a * cmath.rect(charge, -math.sqrt(2) * beam.phase_jitter_rad * draw.imag)
