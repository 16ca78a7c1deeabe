"""A coarse run of the mean cavity on the built-in controller, to foresee whether it locks.

It takes milliseconds and needs no compiled kernel, so it can be made whenever a file is loaded. It
has the π mode, the mechanical modes, the beam, the amplifier's curve and the control law. A loop
that is faster than a step is solved implicitly, so `stability` must judge whether it is stable.
"""

import bisect
import cmath
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from llrf_emulator.config import derived
from llrf_emulator.config.setting import Values

_FEWEST_STEPS, _MOST_STEPS = 200, 3000  # in the fill, and again in the flat-top
_TURN_PER_STEP_RAD = 0.3
_LOCKING_AMPLITUDE = 0.98


@dataclass(frozen=True)
class Outcome:
    """How the field fared. Errors are distances from the setpoint, over the setpoint."""

    error: float  # the largest along the whole flat-top
    settled_error: float  # the mean in its second half, or the largest if it stays limited
    settled_field: complex  # over the setpoint, where it has that error
    is_limited: bool  # the drive reached its limit at some time
    stays_limited: bool  # it did so in the second half of the flat-top


def rehearse(values: Values, patience: float = 1) -> Outcome:
    """A CW fill and `patience` times as long again, or the worse of a first and a later pulse."""
    station = _Station(values, _flat_top_s(values, patience))
    first = station.run()
    if not derived.is_pulsed(values):
        return first
    station.wait_for_later_pulse()
    return max(first, station.run(), key=lambda outcome: outcome.settled_error)


def flat_top_bending_hz(values: Values) -> float:
    """The middle of the detuning that the mechanical modes add while a pulse is at its setpoint."""
    mechanics, bent_rad_per_s = _Mechanics(values), []
    setpoint, steps = _Setpoint(values), list(_steps(values, values["timing.flat_top_s"]))
    for _ in ("first pulse", "later pulse"):
        for time_s, step_s in steps:
            mechanics.step(setpoint.at(time_s + step_s / 2)[0], time_s, step_s)
            if time_s >= setpoint.fill_s:
                bent_rad_per_s.append(mechanics.detuning_rad_per_s)
        mechanics.wait_for_later_pulse()
    return (min(bent_rad_per_s) + max(bent_rad_per_s)) / 2 / math.tau


def _flat_top_s(values: Values, patience: float) -> float:
    if derived.is_pulsed(values):
        return float(values["timing.flat_top_s"])
    return float(patience * max(values["timing.fill_s"], 5 / derived.cavity(values).gamma_per_s))


def _steps(values: Values, flat_top_s: float) -> Iterator[tuple[float, float]]:
    """The start and length of each step. They are short against the mechanics and their pull."""
    modes = values["cavity.mechanical_modes"]
    fastest_hz = max(
        abs(derived.detuning_at_setpoint_hz(values) - values["cavity.detuning_hz"]),
        *(mode["frequency_hz"] * values["cavity.mechanical_scale"] for mode in modes),
        0.0,
    )
    fill_s = values["timing.fill_s"]
    for start_s, length_s in ((0.0, fill_s), (fill_s, flat_top_s)):
        wanted = math.ceil(math.tau * fastest_hz * length_s / _TURN_PER_STEP_RAD)
        count = min(max(wanted, _FEWEST_STEPS), _MOST_STEPS) if length_s else 0
        for index in range(count):
            yield start_s + index * length_s / count, length_s / count


def _idle_s(values: Values) -> float:
    period_s = 1 / values["timing.repetition_rate_hz"]
    return float(max(period_s - values["timing.fill_s"] - values["timing.flat_top_s"], 0))


class _Setpoint:
    """The amplitude in √J that the controller asks for along its fill."""

    def __init__(self, values: Values) -> None:
        self.fill_s, self.target = values["timing.fill_s"], derived.setpoint_sqrt_j(values)
        self._gamma_per_s = math.tau * values["controller.model_gamma_hz"]
        self._at_constant_power = derived.is_pulsed(values) and self._gamma_per_s * self.fill_s <= 2

    def at(self, time_s: float) -> tuple[float, float]:
        """The amplitude and its rate of change."""
        if time_s >= self.fill_s:
            return self.target, 0.0
        if self._at_constant_power:
            final = self.target / -math.expm1(-self._gamma_per_s * self.fill_s)
            field = final * -math.expm1(-self._gamma_per_s * time_s)
            return field, self._gamma_per_s * (final - field)
        part = time_s / self.fill_s
        pace_per_s = 6 * part * (1 - part) / self.fill_s
        return self.target * part**2 * (3 - 2 * part), self.target * pace_per_s


class _Mechanics:
    """Each mode is a complex state that spirals towards its force. Its real part detunes."""

    def __init__(self, values: Values) -> None:
        self._values, modes = values, values["cavity.mechanical_modes"]
        keys = ("frequency_hz", "q", "lorentz_hz_per_mv2", "piezo_hz_per_v")
        frequency_hz, q, lorentz, piezo = (np.array([mode[key] for mode in modes]) for key in keys)
        omega = math.tau * frequency_hz * values["cavity.mechanical_scale"]
        self._poles_per_s = omega * (-1 / (2 * q) + 1j * np.sqrt(1 - 1 / (2 * q) ** 2))
        # With this phase, a force that is switched on starts the mode from rest.
        at_rest = math.tau * (1 + 1j * self._poles_per_s.real / self._poles_per_s.imag)
        self._per_j = -lorentz * values["cavity.alpha_mv_per_sqrt_j"] ** 2 * at_rest
        self._per_v = piezo * at_rest
        self._states = np.zeros(len(modes), complex)
        self._bias_rad_per_s = math.tau * float(piezo.sum()) * values["piezo.bias_v"]
        self._plays_piezo = values["piezo.amplitude_v"] or values["piezo.table"]
        self.detuning_rad_per_s = self._bias_rad_per_s
        if self._plays_piezo and modes:
            self._play_ahead_of_pulse()

    def step(self, field_sqrt_j: float, time_s: float, step_s: float) -> None:
        if not len(self._states):
            return
        rest = self._per_j * field_sqrt_j**2
        if self._plays_piezo:
            rest = rest + self._per_v * self._piezo_v(time_s + step_s / 2)
        self._states = rest + (self._states - rest) * np.exp(self._poles_per_s * step_s)
        self.detuning_rad_per_s = self._bias_rad_per_s + sum(self._states.real.tolist())

    def wait_for_later_pulse(self) -> None:
        """Add up the ringing of all earlier pulses, and of the field's decay after each."""
        values, poles = self._values, self._poles_per_s
        idle_s, period_s = _idle_s(values), 1 / values["timing.repetition_rate_hz"]
        loss_per_s = 2 * derived.cavity(values).gamma_per_s
        forced = self._per_j * derived.setpoint_sqrt_j(values) ** 2 * poles / (poles + loss_per_s)
        left = (self._states - forced) * np.exp(poles * idle_s)
        self._states = (left + forced * math.exp(-loss_per_s * idle_s)) / -np.expm1(
            poles * period_s
        )
        if self._plays_piezo:
            ringing, self._states = self._states, np.zeros_like(self._states)
            self._play_ahead_of_pulse()
            self._states += ringing

    def _play_ahead_of_pulse(self) -> None:
        table = self._values["piezo.table"]
        first_s = min(self._values["piezo.start_s"], table.x[0] if table else 0.0)
        for index in range(_FEWEST_STEPS if first_s < 0 else 0):
            self.step(0.0, first_s * (1 - index / _FEWEST_STEPS), -first_s / _FEWEST_STEPS)

    def _piezo_v(self, time_s: float) -> float:
        values, table = self._values, self._values["piezo.table"]
        cycles = (time_s - values["piezo.start_s"]) * values["piezo.frequency_hz"]
        sine = math.sin(math.tau * cycles) if 0 <= cycles < values["piezo.cycles"] else 0.0
        played = np.interp(time_s, table.x, table.y.real, 0, 0) if table else 0.0
        return float(values["piezo.amplitude_v"] * sine + played)


class _Station:
    """In the frame where the setpoint is real."""

    def __init__(self, values: Values, flat_top_s: float) -> None:
        self._values, self._setpoint, self._flat_top_s = values, _Setpoint(values), flat_top_s
        self._mechanics, self._field = _Mechanics(values), 0j
        point = derived.operating_point(values)
        self._gamma_per_s, self._beam_term = point.cavity.gamma_per_s, point.beam_term
        self._coupling = point.cavity.coupling_sqrt_per_s / math.sqrt(values["cavity.count"])
        self._static_rad_per_s = math.tau * _static_detuning_hz(values)
        self._drive_per_rate = derived.drive_per_rate(values)
        self._model_damping_per_s = math.tau * complex(
            values["controller.model_gamma_hz"], -values["controller.model_detuning_hz"]
        )
        self._inverse = derived.inverts_amplifier(values) and derived.inverse_amplifier(values)
        self._limit_sqrt_w = values["controller.drive_limit_sqrt_w"]
        self._drives = np.linspace(1e-6, 1, 257) * max(self._limit_sqrt_w, 1e-9)
        ahead = derived.phasor(
            values["amplifier.gain_db"] + values["controller.output_gain_db"],
            values["amplifier.phase_deg"]
            + values["controller.output_phase_deg"]
            + values["cavity.drive_phase_deg"],
        )
        outputs = derived.amplifier_curve(values)(abs(ahead) * self._drives)
        self._gains = outputs / self._drives * ahead / abs(ahead)

    def wait_for_later_pulse(self) -> None:
        self._mechanics.wait_for_later_pulse()
        self._field *= math.exp(-self._gamma_per_s * _idle_s(self._values))

    def run(self) -> Outcome:
        values, setpoint = self._values, self._setpoint
        drive_per_field = self._model_damping_per_s.real * self._drive_per_rate
        kp, ki_per_s = (values[f"controller.{key}"] * drive_per_field for key in ("kp", "ki_per_s"))
        delay_s, self_excites = derived.loop_lag_s(values), values["controller.mode"] != "PI"
        droop_per_s = 10 * values["amplifier.droop_percent_per_ms"] * derived.is_pulsed(values)
        # The self-excited loop is for narrow cavities, where the amplifier's lag is a mere delay.
        corner_per_s = math.tau * values["amplifier.bandwidth_hz"] * (not self_excites)
        delay_s, wave = delay_s - (1 / corner_per_s if corner_per_s else 0), 0j
        gain, integral, times_s, answers, trace = complex(self._gains[0]), 0j, [0.0], [0j], []
        for time_s, step_s in _steps(values, self._flat_top_s):
            middle_s, end_s = time_s + step_s / 2, time_s + step_s
            beam_term = self._beam_term * self._beam_part(middle_s)
            detuning_rad_per_s = self._static_rad_per_s + self._mechanics.detuning_rad_per_s
            pole_per_s = complex(-self._gamma_per_s, detuning_rad_per_s)
            kept = cmath.exp(pole_per_s * step_s)
            undriven = kept * self._field + (kept - 1) / pole_per_s * beam_term
            per_wave = (kept - 1) / pole_per_s * self._coupling
            lagging = math.exp(-corner_per_s * step_s) if corner_per_s else 0.0
            undriven, per_wave = undriven + per_wave * lagging * wave, per_wave * (1 - lagging)
            wanted, frame = complex(setpoint.at(end_s)[0]), 1 + 0j
            runs_free = self_excites and wanted.real < _LOCKING_AMPLITUDE * setpoint.target
            if runs_free:
                frame = cmath.rect(1, cmath.phase(undriven))
                per_wave = (1 - abs(kept)) / self._gamma_per_s * self._coupling
            elif self_excites:
                frame = cmath.rect(1, cmath.phase(self._field))
                wanted *= complex(1, -frame.imag)
            shortfall = wanted - undriven / frame

            forward = self._feedforward(middle_s, beam_term)
            loop_gain = kp + ki_per_s * step_s
            is_implicit = delay_s < 2 * step_s
            if is_implicit:
                undamped = forward + integral + loop_gain * shortfall
                asked = self._solved(undamped, 1 + loop_gain * per_wave * gain, self_excites)
            else:
                asked = forward + answers[max(bisect.bisect(times_s, end_s - delay_s) - 1, 0)]
            asked = complex(asked.real) if runs_free else asked
            drive = self._limited(asked, self_excites)
            expected_error = shortfall - per_wave * gain * drive
            gain = complex(np.interp(abs(drive), self._drives, self._gains))
            gain *= max(1 - droop_per_s * middle_s, 0)
            self._field = undriven + per_wave * gain * drive * frame
            wave += (1 - lagging) * (gain * drive - wave)
            self._mechanics.step(abs(self._field), time_s, step_s)

            error = expected_error if is_implicit else shortfall - per_wave * gain * drive
            added = ki_per_s * step_s * (error.real if runs_free else error)
            if drive == asked:
                integral += added
            elif self_excites and drive.real == asked.real:
                integral += added.real
            times_s.append(end_s)
            answers.append(integral + kp * error)
            trace.append((time_s, self._field / setpoint.target, drive != asked))
        return self._outcome(*map(np.array, zip(*trace, strict=True)))

    def _outcome(self, time_s: np.ndarray, field: np.ndarray, is_limited: np.ndarray) -> Outcome:
        fill_s, errors = self._setpoint.fill_s, np.abs(field - 1)
        is_late = time_s >= fill_s + self._flat_top_s / 2
        late, stays_limited = errors[is_late], bool(is_limited[is_late].any())
        # The transient of a beam that starts or stops is no failure to lock.
        settled = late.max() if stays_limited else late.mean()
        return Outcome(
            float(errors[time_s >= fill_s].max()),
            float(settled),
            complex(field[is_late][np.abs(late - settled).argmin()]),
            bool(is_limited.any()),
            stays_limited,
        )

    def _beam_part(self, time_s: float) -> float:
        """The part of the full current that flows."""
        values = self._values
        if values["beam.mode"] != "cw":
            time_s -= values["beam.delay_s"] + self._setpoint.fill_s * derived.is_pulsed(values)
            time_s %= 1 / values["timing.repetition_rate_hz"]
            if values["beam.mode"] == "triggered" or time_s >= values["beam.pulse_length_s"]:
                return 0.0
        return float(min(time_s / values["beam.ramp_s"], 1)) if values["beam.ramp_s"] else 1.0

    def _feedforward(self, time_s: float, beam_term: complex) -> complex:
        field, rate = self._setpoint.at(time_s)
        beam_term *= self._values["controller.beam_feedforward"]
        forward = (rate + self._model_damping_per_s * field - beam_term) * self._drive_per_rate
        if self._inverse and forward:
            return complex(np.interp(abs(forward), *self._inverse)) * forward / abs(forward)
        return forward

    def _solved(self, undamped: complex, damping: complex, amplitude_first: bool) -> complex:
        """The drive that a loop asks for, when it sees that drive's effect within the step."""
        asked = undamped / damping
        if amplitude_first and abs(asked) > self._limit_sqrt_w:
            # The amplitude loop answers the quadrature drive that is given, not that asked for.
            across = 0.0
            for _ in range(3):
                along = (undamped.real + damping.imag * across) / damping.real
                across = self._limited(complex(along, asked.imag), True).imag
            return complex(along, asked.imag)
        return asked

    def _limited(self, asked: complex, amplitude_first: bool) -> complex:
        limit = self._limit_sqrt_w
        if abs(asked) <= limit:
            return asked
        if not amplitude_first:
            return asked * limit / abs(asked)
        along = min(max(asked.real, -limit), limit)
        return complex(along, math.copysign(math.sqrt(limit**2 - along**2), asked.imag))


def _static_detuning_hz(values: Values) -> float:
    """Of the empty cavity at the start, or once a tuner loop has done its work."""
    if not (values["controller.tuner_loop"] and values["tuner.hz_per_step"]):
        hz_per_k = 1e-6 * values["thermal.coefficient_ppm_per_k"] * values["cavity.frequency_hz"]
        return float(
            values["cavity.detuning_hz"]
            + values["tuner.hz_per_step"] * values["tuner.target_steps"]
            + values["helium.sensitivity_hz_per_mbar"] * values["helium.offset_mbar"]
            + hz_per_k * values["thermal.water_k"]
        )
    return float(values["controller.tuner_target_hz"] - bending_hz(values))


def bending_hz(values: Values) -> float:
    """The detuning that the mechanical modes add at the setpoint, pulsed or CW."""
    if derived.is_pulsed(values) and values["cavity.mechanical_modes"]:
        return flat_top_bending_hz(values)
    piezo_hz_per_v = sum(mode["piezo_hz_per_v"] for mode in values["cavity.mechanical_modes"])
    lorentz_hz = derived.detuning_at_setpoint_hz(values) - values["cavity.detuning_hz"]
    return float(lorentz_hz + piezo_hz_per_v * values["piezo.bias_v"])
