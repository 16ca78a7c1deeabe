"""The station's own beam, in A.

Ib[k] = Ib0 · ramp · pattern[slot] · (1 + charge error) · e^{−i·phase error} while the gate is open.
The ramp and the slots count from the sample at which it opened.
"""

import cmath
import math

import numpy as np

from llrf_emulator.config import derived
from llrf_emulator.config.station_config import StationConfig
from llrf_emulator.kernel import noise
from llrf_emulator.kernel.compiler import inline, stage
from llrf_emulator.kernel.signals import poke
from llrf_emulator.kernel.simd import spread
from llrf_emulator.kernel.structs import Pointer, Struct
from llrf_emulator.kernel.timing import BEAM_GATE, Timing
from llrf_emulator.kernel.vector_types import LANES, Phasors


class Beam(Struct):
    phasor_a: complex
    expected_a: complex  # what the controller is told: the mean, without the errors
    follows_field: bool
    ramp_samples: int
    has_slots: bool
    slots_per_sample: float
    pattern: Pointer[float]
    pattern_slots: int
    charge_jitter: float
    phase_jitter_rad: float
    noise_key: int

    fault_factor: complex
    is_on: bool  # in this segment


def set_up(beam: Beam, config: StationConfig, seed: int) -> None:
    pattern = config["beam.pattern"] or (1.0,)
    beam.pattern, beam.pattern_slots = np.array(pattern), len(pattern)
    beam.slots_per_sample = 1 / (config["beam.slot_s"] * config["sample_rate_hz"])
    beam.follows_field = config["beam.follows_field"]
    beam.noise_key = noise.stream_key(seed, "beam")
    beam.fault_factor = 1


def configure(beam: Beam, config: StationConfig) -> None:
    beam.phasor_a = derived.beam_a(config) * derived.phasor(0, -config["beam.phase_error_deg"])
    beam.expected_a = derived.mean_beam_a(config)
    beam.ramp_samples = derived.samples(config, "beam.ramp_s")
    beam.charge_jitter = config["beam.charge_jitter_percent"] / 100
    beam.phase_jitter_rad = math.radians(config["beam.phase_jitter_deg"])
    beam.has_slots = bool(config["beam.pattern"] or beam.charge_jitter or beam.phase_jitter_rad)


@inline
def ramp(beam: Beam, timing: Timing, sample: int) -> float:
    """The part of the full current that flows, if the gate stays as it is until that sample."""
    if not timing.gates & BEAM_GATE:
        return 0.0
    elapsed = sample - timing.beam_start
    return elapsed / beam.ramp_samples if elapsed < beam.ramp_samples else 1.0


@inline
def prepare(beam: Beam, timing: Timing, out: Pointer[Phasors], start: int, samples: int) -> None:
    """Fill a segment."""
    beam.is_on = timing.gates & BEAM_GATE != 0 and beam.phasor_a * beam.fault_factor != 0
    if beam.is_on and (beam.has_slots or start - timing.beam_start < beam.ramp_samples):
        _prepare_each_sample(beam, timing, out, start, samples)
    else:
        steady = spread(beam.phasor_a * beam.fault_factor if beam.is_on else 0j)
        for tile in range((samples + LANES - 1) // LANES):
            out[tile] = steady


@stage
def _prepare_each_sample(
    beam: Beam, timing: Timing, out: Pointer[Phasors], start: int, samples: int
) -> None:
    slot, phasor_a = -1, 0j
    for offset in range(samples):
        begins = (start + offset - timing.beam_start) * beam.slots_per_sample
        ends = begins + beam.slots_per_sample
        # A sample takes the mean of the slots that it overlaps, so no charge is lost between them.
        charge = 0j
        for overlapped in range(int(begins + 1e-9), max(int(ends - 1e-9), int(begins + 1e-9)) + 1):
            if overlapped != slot:
                slot, phasor_a = overlapped, _slot_phasor_a(beam, timing, overlapped)
            charge += phasor_a * (min(ends, overlapped + 1.0) - max(begins, float(overlapped)))
        poke(out, offset, charge * (ramp(beam, timing, start + offset) / (ends - begins)))


@inline
def _slot_phasor_a(beam: Beam, timing: Timing, slot: int) -> complex:
    phasor_a = beam.phasor_a * beam.fault_factor * beam.pattern[slot % beam.pattern_slots]
    if beam.charge_jitter == 0 and beam.phase_jitter_rad == 0:
        return phasor_a
    draw = noise.normal_pair(beam.noise_key + timing.beam_start * 0x2545F4914F6CDD1D, slot)
    charge = max(1 + beam.charge_jitter * draw.real, 0.0)
    return phasor_a * cmath.rect(charge, -beam.phase_jitter_rad * draw.imag)
