"""The station's own beam, in A.

Ib[k] = Ib0 · ramp · pattern[slot] · (1 + charge error) · e^{−i·phase error} while the gate is open.
The ramp and the slots count from the sample at which it opened.
"""

import cmath
import math

from llrf_emulator.block import Flag
from llrf_emulator.config import derived
from llrf_emulator.config.setting import Values
from llrf_emulator.physics.noise import BEAM_PULSE_STRIDE, stream_key
from llrf_emulator.reference import noise
from llrf_emulator.reference.timing import Timing


def ramp(values: Values, timing: Timing, sample: int) -> float:
    """The part of the full current that flows."""
    if Flag.BEAM_GATE not in timing.gates:
        return 0.0
    elapsed, ramp_samples = sample - timing.beam_start, derived.samples(values, "beam.ramp_s")
    return elapsed / ramp_samples if elapsed < ramp_samples else 1.0


def expected_a(values: Values, timing: Timing, sample: int) -> complex:
    """What the controller is told of the beam: its mean, without the errors."""
    return derived.mean_beam_a(values) * ramp(values, timing, sample)


class Beam:
    def __init__(self, seed: int) -> None:
        self._noise_key = stream_key(seed, "beam")

    def current_a(self, values: Values, timing: Timing, sample: int) -> complex:
        phasor_a = derived.beam_a(values) * derived.phasor(0, -values["beam.phase_error_deg"])
        phasor_a *= ramp(values, timing, sample)
        if not (phasor_a and derived.has_beam_slots(values)):
            return phasor_a
        # A sample takes the mean of the slots that it overlaps, so no charge is lost between them.
        elapsed, length = (
            sample - timing.beam_start,
            values["beam.slot_s"] * values["sample_rate_hz"],
        )
        mean = 0j
        for slot in range(int(elapsed / length), int((elapsed + 1) / length) + 1):
            overlap = min((slot + 1) * length - elapsed, 1) - max(slot * length - elapsed, 0)
            if overlap > 1e-9:
                mean += overlap * self._slot_factor(values, timing, slot)
        return phasor_a * mean

    def _slot_factor(self, values: Values, timing: Timing, slot: int) -> complex:
        key, place = self._noise_key + timing.beam_start * BEAM_PULSE_STRIDE, slot % noise.BATCH
        draw = math.sqrt(2) * noise.complex_normals(key, slot - place)[place]
        charge = max(1 + values["beam.charge_jitter_percent"] / 100 * draw.real, 0)
        phase_rad = math.radians(values["beam.phase_jitter_deg"]) * draw.imag
        pattern = values["beam.pattern"] or (1.0,)
        return complex(pattern[slot % len(pattern)] * cmath.rect(charge, -phase_rad))
