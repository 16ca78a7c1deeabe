"""The built-in controller's setpoint (√J), and the drive (√W) that the cavity equation asks for it.

    Fg = (dA/dt + (γ − iΔω) A − (α/2) Ib) / √(2γ_ext), times √N for N cavities

Both are found at the ends of a segment, and are straight lines in between. With a user's table,
and in a pulse's fill of only a few segments, they are found at every sample.
"""

import cmath
import math

import numpy as np

from llrf_emulator.config import derived
from llrf_emulator.config.setting import Values
from llrf_emulator.physics.grid import FEWEST_FILL_STEPS
from llrf_emulator.reference import beam, curves
from llrf_emulator.reference.grid import Grid
from llrf_emulator.reference.learning import Learning
from llrf_emulator.reference.timing import Timing


def has_tables(values: Values) -> bool:
    return bool(values["controller.setpoint_table"] or values["controller.feedforward_table"])


def direction(values: Values) -> complex:
    return derived.phasor(0, values["controller.phase_deg"])


class Feedforward:
    def __init__(self, values: Values, grid: Grid, timing: Timing) -> None:
        self._sample_s, self._timing = grid.sample_s, timing
        self._fill_s = derived.samples(values, "timing.fill_s") * grid.sample_s
        fill_steps = derived.samples(values, "timing.fill_s") / grid.step_samples
        self._is_fill_short = derived.is_pulsed(values) and fill_steps < FEWEST_FILL_STEPS
        self.learning = Learning(timing.pulse_samples, grid.step_samples)
        self.fill_start, self._fill_from, self._is_found_full = 0, 0j, False
        self._inverse_of: Values | None = None

    def start_fill(self, values: Values, sample: int, found: complex) -> None:
        """A pulse fills from zero, and a CW station from the field that the controller finds."""
        self.fill_start = self._timing.pulse_start if self._timing.is_pulsed else sample
        self._fill_from, target = 0j if self._timing.is_pulsed else found, derived.setpoint(values)
        self._is_found_full = abs(self._fill_from - target) < 1e-3 * abs(target)

    def is_filling(self, sample: int) -> bool:
        elapsed_s = (sample - self.fill_start + 0.5) * self._sample_s
        return elapsed_s < self._fill_s and not self._is_found_full

    def is_moving(self, values: Values, sample: int) -> bool:
        is_ramping = sample - self._timing.beam_start < derived.samples(values, "beam.ramp_s")
        is_shaped = has_tables(values) or self.learning.is_in_use
        return is_shaped or is_ramping or self.is_filling(sample)

    def prepare(self, values: Values, start: int, end: int) -> None:
        """Find `setpoints`, their `amplitudes`, and `drives`, for each sample of a segment."""
        samples = np.arange(start, end)
        if has_tables(values) or (self._is_fill_short and self.is_filling(start)):
            knots = samples
            points = [self._at(values, k, self.is_filling(k)) for k in range(start, end)]
        else:
            knots = np.array([start, end])
            points = [self._at(values, k, self.is_filling(start)) for k in (start, end)]
        setpoints, drives = np.array(points).T
        self.setpoints = np.interp(samples, knots, setpoints).tolist()
        self.amplitudes = np.interp(samples, knots, abs(setpoints)).tolist()
        self.drives = np.interp(samples, knots, drives).tolist()

    def _at(self, values: Values, sample: int, is_filling: bool) -> tuple[complex, complex]:
        time_s = (sample - self.fill_start) * self._sample_s
        field, rate = self._setpoint(values, time_s, is_filling)
        if table := values["controller.feedforward_table"]:
            drive = curves.value_at(table, time_s)
        else:
            drive = self._drive(values, sample, field, rate)
        if self.learning.is_in_use:
            drive += self.learning.learnt(sample - self.fill_start)
        return field, drive

    def _setpoint(self, values: Values, time_s: float, is_filling: bool) -> tuple[complex, complex]:
        """A and dA/dt."""
        target = derived.setpoint(values)
        if table := values["controller.setpoint_table"]:
            field = target * curves.value_at(table, time_s)
            after = target * curves.value_at(table, time_s + self._sample_s)
            return field, (after - field) / self._sample_s
        if not is_filling:
            return target, 0j
        gamma_per_s = math.tau * values["controller.model_gamma_hz"]
        if self._timing.is_pulsed and gamma_per_s * self._fill_s <= 2:
            # A short fill is at constant power.
            final = target / -math.expm1(-gamma_per_s * self._fill_s)
            field = final * -math.expm1(-gamma_per_s * time_s)
            return field, gamma_per_s * (final - field)
        # A long fill is a smooth ramp, in amplitude and in phase.
        part = min(time_s / self._fill_s, 1)
        done, pace_per_s = part**2 * (3 - 2 * part), 6 * part * (1 - part) / self._fill_s
        found = self._fill_from / direction(values)
        rise, turn_rad = abs(target) - abs(found), -cmath.phase(found) if found else 0.0
        amplitude = abs(found) + rise * done
        turned = direction(values) * cmath.rect(1, turn_rad * (done - 1))
        return amplitude * turned, complex(rise, amplitude * turn_rad) * pace_per_s * turned

    def _drive(self, values: Values, sample: int, field: complex, rate: complex) -> complex:
        gamma_hz, detuning_hz = (values[f"controller.model_{x}_hz"] for x in ("gamma", "detuning"))
        beam_a = values["controller.beam_feedforward"] * beam.expected_a(
            values, self._timing, sample
        )
        if values["beam.follows_field"]:
            beam_a *= direction(values)
        half_alpha = 0.5e6 * values["cavity.alpha_mv_per_sqrt_j"]
        needed = rate + math.tau * complex(gamma_hz, -detuning_hz) * field - half_alpha * beam_a
        forward = complex(needed * derived.drive_per_rate(values))
        if not (forward and derived.inverts_amplifier(values)):
            return forward
        if self._inverse_of is not values:
            self._inverse_of, self._inverse = values, derived.inverse_amplifier(values)
        return complex(np.interp(abs(forward), *self._inverse)) * forward / abs(forward)
