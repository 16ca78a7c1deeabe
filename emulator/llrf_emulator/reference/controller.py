"""The built-in controller, from the vector sum in √J to the drive in √W.

    e = filters(setpoint − vector sum)      u = γ √(N/2γ_ext) · (kp·e + ki·∫e dt)
    drive[k + D] = limit(feed-forward[k + D] + u[k])

The self-excited loop works on the errors of amplitude and of phase instead, and turns the whole
drive to the phase of the field.
"""

import math
from collections import deque

from llrf_emulator.block import Flag
from llrf_emulator.config import derived
from llrf_emulator.config.setting import Values
from llrf_emulator.physics.control import in_parallel
from llrf_emulator.reference import learning
from llrf_emulator.reference.feedforward import Feedforward, direction
from llrf_emulator.reference.grid import Grid
from llrf_emulator.reference.one_turn import OneTurn
from llrf_emulator.reference.timing import Timing
from llrf_emulator.reference.tuner import within

# Gives an empty cavity a phase for the self-excited loop to start from.
_SEED_FIELD_SQRT_J = 1e-15


class Controller:
    def __init__(self, values: Values, grid: Grid, timing: Timing) -> None:
        self.feedforward = Feedforward(values, grid, timing)
        self._timing, self._sample_s = timing, grid.sample_s
        self._line = deque([0j] * derived.delay_samples(values))  # answers wait here for D samples
        self._one_turn = OneTurn()
        self._filter_states: list[complex] = []
        self._integral = self._integral_before = self._unlimited = 0j
        self._mode, self._is_closed = "", False
        self.is_driving = self._may_pulse = self._locks_phase = False

    def is_steady(self, values: Values, sample: int) -> bool:
        """Whether setpoint and feed-forward stay as they are until the next event."""
        is_running = self.is_driving and not (self._must_restart(values) or learning.gain(values))
        return is_running and not self.feedforward.is_moving(values, sample)

    def prepare(
        self,
        values: Values,
        is_selected: bool,
        start: int,
        end: int,
        drive: complex,
        field: complex,
    ) -> None:
        """`drive` and `field` are what the controller would take over from, without a bump."""
        timing, model, was_driving = self._timing, self.feedforward, self.is_driving
        is_permitted, is_gated = Flag.RF_PERMIT in timing.gates, Flag.RF_GATE in timing.gates
        # RF that comes back during a pulse waits for the next, rather than fill too late.
        if Flag.PULSE_START in timing.events or not is_permitted or not timing.is_pulsed:
            self._may_pulse = is_permitted
        self.is_driving = is_selected and self._may_pulse and is_gated
        if not self.is_driving:
            if was_driving and not is_gated:
                model.learning.learn(values)
            return
        is_starting = not was_driving or self._must_restart(values)
        self._read(values)
        if is_starting:
            model.start_fill(values, start, field)
        model.prepare(values, start, end)
        is_filled = abs(model.setpoints[0]) >= 0.98 * derived.setpoint_sqrt_j(values)
        self._locks_phase = self._mode == "SELAP" and is_filled
        if is_starting:
            self._take_over(start, drive / self._calibration, field)
        elif self._is_closed:
            self._unwind()
        self._integral_before = self._integral
        if learning.gain(values):
            given = self._limited(model.drives[0] + self._line[0])
            model.learning.note(start - model.fill_start, given - model.drives[0])

    def drive(self, offset: int) -> complex:
        """`offset` counts the samples of the segment."""
        wave = self._line[0] if self._is_closed else 0j
        if not self._self_excites:
            self._unlimited = self.feedforward.drives[offset] + wave
            wave = self._limited(self._unlimited)
        return self._calibration * wave

    def answer(self, values: Values, vector_sum: complex, sample: int, offset: int) -> None:
        if not self._is_closed:
            return
        error = self.feedforward.setpoints[offset] - vector_sum
        error = self._filtered(self._one_turn.step(values, error, sample))
        self._line.popleft()
        self._line.append(
            self._self_excited(error, offset) if self._self_excites else self._pi(error)
        )

    def quiet_drive(self, last_drive: complex) -> complex:
        """The drive without the proportional answer to noise, where the loop's mode has one."""
        if not (self.is_driving and self._is_closed) or (
            self._self_excites and not self._locks_phase
        ):
            return last_drive
        integral = self._integral_before * (self._direction if self._self_excites else 1)
        return complex((self.feedforward.drives[0] + integral) * self._calibration)

    def _must_restart(self, values: Values) -> bool:
        asked = values["controller.mode"], values["controller.feedback"]
        return asked != (self._mode, self._is_closed)

    def _read(self, values: Values) -> None:
        self._mode, self._is_closed = values["controller.mode"], values["controller.feedback"]
        self._self_excites = self._is_closed and self._mode != "PI"
        self._direction = direction(values)
        gamma_per_s = math.tau * values["controller.model_gamma_hz"]
        drive_per_field = gamma_per_s * derived.drive_per_rate(values)
        self._kp = values["controller.kp"] * drive_per_field
        self._ki = values["controller.ki_per_s"] * drive_per_field * self._sample_s
        self._limit_sqrt_w = values["controller.drive_limit_sqrt_w"]
        gain_db, phase_deg = (values[f"controller.output_{x}"] for x in ("gain_db", "phase_deg"))
        self._calibration = derived.phasor(gain_db, phase_deg)
        self._filter_direct, self._filters = in_parallel(derived.filter_sections(values))
        if len(self._filters) != len(self._filter_states):
            self._filter_states = [0j] * len(self._filters)

    def _filtered(self, error: complex) -> complex:
        filtered = self._filter_direct * error + sum(self._filter_states)
        for n, section in enumerate(self._filters):
            self._filter_states[n] = section.pole * self._filter_states[n] + section.gain * error
        return filtered

    def _pi(self, error: complex) -> complex:
        self._integral += self._ki * error
        return complex(self._kp * error + self._integral)

    def _limited(self, drive: complex) -> complex:
        is_over = abs(drive) > self._limit_sqrt_w
        return complex(drive * self._limit_sqrt_w / abs(drive)) if is_over else drive

    def _self_excited(self, error: complex, offset: int) -> complex:
        """In the frame of the field, the real part is amplitude and the imaginary part phase."""
        model, limit = self.feedforward, self._limit_sqrt_w
        field = model.setpoints[offset] - error + _SEED_FIELD_SQRT_J * self._direction
        along = field / abs(field)
        shortfall = model.amplitudes[offset] - abs(field) if self._mode != "SEL" else 0
        across = (model.setpoints[offset] / along).imag if self._locks_phase else 0
        feedback = self._pi(complex(shortfall, across))
        asked = model.drives[offset] / self._direction + (feedback if self._mode != "SEL" else 0)
        self._unlimited = asked = asked if self._locks_phase else complex(asked.real)
        # Amplitude comes first, since losing it loses the Lorentz detuning and then the phase too.
        real = within(asked.real, limit)
        return complex(along * complex(real, within(asked.imag, math.sqrt(limit**2 - real**2))))

    def _take_over(self, start: int, drive: complex, field: complex) -> None:
        model, timing = self.feedforward, self._timing
        model.learning.noted, model.learning.is_spoilt = [], start != timing.pulse_start
        self._integral = waiting = 0j
        if drive and self._is_closed and not (timing.is_pulsed and start == timing.pulse_start):
            self._integral = waiting = drive - model.drives[0]
            if self._self_excites:
                back = field.conjugate() / abs(field) if field else 0
                self._integral, waiting = drive * back - model.drives[0] / self._direction, drive
        self._filter_states = [0j] * len(self._filters)
        self._line = deque([waiting] * len(self._line))

    def _unwind(self) -> None:
        """Anti-windup: undo the last segment's integration if it pushed into the drive's limit."""
        asked, added = self._unlimited, self._integral - self._integral_before
        if abs(asked) <= self._limit_sqrt_w:
            return
        if self._self_excites:
            keeps_real = abs(asked.real) <= self._limit_sqrt_w or added.real * asked.real < 0
            added = complex(added.real * keeps_real, added.imag * (added.imag * asked.imag < 0))
        elif (added * asked.conjugate()).real > 0:
            added = 0j
        self._integral = self._integral_before + added
