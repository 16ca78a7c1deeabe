"""An experiment on a controller whose loop is held open.

The controller is shown made-up samples, and its answers never reach the amplifier. A controller
with a high gain is linear only very near its own setpoint, which need not be the station's. So the
experiment first searches for that point, then measures the response around it with random steps,
and last saturates the controller to see whether it winds up.
"""

import cmath
import math
from collections.abc import Generator
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from llrf_emulator.block import Flag
from llrf_emulator.config import derived
from llrf_emulator.config.station_config import StationConfig
from llrf_emulator.diagnosis import loop_model
from llrf_emulator.diagnosis.response import solved, strongest_lag

Result = TypeVar("Result")
# Yields the samples and the flags of whole blocks, and is sent the answers to them.
Script = Generator[Any, Any, Result]

_FILLING = (Flag.RF_GATE | Flag.RF_PERMIT).value
_RUNNING = _FILLING | Flag.FLAT_TOP.value
_TRIPPED = _RUNNING & ~Flag.RF_PERMIT.value
# Times are in units of the loop delay. Each attempt has a dwell on each step, which must outlast
# the controller's latency, and the sign of the controller if the probe is to follow its drive.
_ATTEMPTS = ((4, 0), (4, 1), (32, 0), (4, -1))
_FOLLOWED = 600
_SEARCH_STEPS, _BURSTS, _BURST, _SATURATED, _LONGEST_FILL = 60, 6, 64, 400, 20_000
# Drives are in units of the drive that the station needs.
_RESTING_DRIVE, _SWING = 0.25, 0.1


@dataclass
class Measurements:
    """What the experiment found."""

    probe: NDArray = field(default_factory=lambda: np.zeros(0, complex))
    answers: NDArray = field(default_factory=lambda: np.zeros(0, complex))
    stride: int = 1  # the shortest of the random steps, in samples
    has_answered: bool = False
    # Of a self-excited loop: 1, or −1 if its drive turns against the probe, and the drive's phase.
    winding: int = 0
    excitation_phase_deg: float = 0.0
    windup: str = ""  # "saturation" or "trip"
    wound_drive_sqrt_w: float = 0.0

    def pack(self) -> tuple[dict[str, Any], dict[str, NDArray]]:
        """The numbers and arrays of a message. `Measurements(**numbers, **arrays)` reads it."""
        numbers = dict(vars(self))
        return numbers, {name: numbers.pop(name) for name in ("probe", "answers")}


@dataclass(frozen=True)
class _Slope:
    """The controller's answer to four steps around a point."""

    direct: complex
    mirrored: complex
    drive: complex  # where the drive will be after four more
    integrating: float  # what its integrator adds in that time, against the immediate answer

    @property
    def steepest(self) -> float:
        return abs(self.direct) + abs(self.mirrored)

    @property
    def roundness(self) -> float:
        """One if it answers alike in all directions, and zero if a limit holds one of them."""
        return abs(abs(self.direct) - abs(self.mirrored)) / (self.steepest or 1)


class Experiment:
    def __init__(
        self, config: StationConfig, block_samples: int, delay_samples: int, uses_words: bool
    ) -> None:
        self._config, self.found = config, Measurements()
        self._unit = math.ceil(max(delay_samples, 8) / block_samples) * block_samples
        self._size = derived.reference_field_sqrt_j(config)
        self._setpoint = derived.setpoint(config) or 1 + 0j
        self._needed = loop_model.needed_drive_sqrt_w(config)
        count = loop_model.probe_count_sqrt_j(config) * uses_words
        self._least_radius = max(2e-6 * self._size, 3 * count)
        # A down-converter may overflow on a clipped signal, so the probe stays within range.
        full_scales = [scale for scale, _ in loop_model.probe_adcs_sqrt_j(config) * uses_words]
        self._reach = min([3 * self._size, *(0.98 * scale for scale in full_scales)])
        self._resting = _RESTING_DRIVE * self._needed * self._setpoint / self._size
        self._is_wired_right = True
        self._centre, self._radius, self._dwell = self._setpoint, 0.0, 0

    def run(self) -> Script[None]:
        for attempt, (dwell, sign) in enumerate(_ATTEMPTS):
            if attempt == 1:
                yield from self._test_self_excitation()
            yield from self._start(sign * (not self.found.winding))
            if (yield from self._search(dwell)) and (yield from self._measure()):
                if self._is_wired_right:  # or else windup is not yet the question
                    yield from self._test_windup()
                return

    def _show(self, probe: NDArray, flags: int | NDArray = _RUNNING) -> Script[NDArray]:
        answers = yield probe, np.broadcast_to(flags, len(probe))
        return answers

    def _hold(self, value: complex, units: int, flags: int = _RUNNING) -> Script[complex]:
        answers = yield from self._show(np.full(units * self._unit, value, complex), flags)
        return complex(answers[-self._unit :].mean())

    def _start(self, sign: int) -> Script[None]:
        """Drop the permit, which resets most controllers, and fill if the station is pulsed."""
        yield from self._hold(self._setpoint, 4, _TRIPPED)
        flags, self._centre = np.zeros(0, int), self._setpoint
        if derived.is_pulsed(self._config):
            fill = derived.samples(self._config, "timing.fill_s")
            units = min(max(round(fill / self._unit), 1), _LONGEST_FILL)
            flags = np.full(units * self._unit, _FILLING)
            flags[0] |= Flag.PULSE_START.value
        probe = np.append(np.linspace(0, self._setpoint, len(flags)), self._setpoint)
        if sign:
            flags = np.append(flags, np.full(_FOLLOWED * self._unit, _RUNNING))
            yield from self._follow(
                sign, complex(probe[0] * derived.is_pulsed(self._config)), flags
            )
        elif len(flags):
            yield from self._show(probe[:-1], flags)
        yield from self._hold(self._centre, 8)

    def _follow(self, sign: int, probe: complex, flags: NDArray) -> Script[None]:
        """Move the probe where the drive pushes it, so that an integrator has no error to sum."""
        step, direction = 1e-3 * self._size, 0j
        for start in range(0, len(flags), 2 * self._unit):
            part = flags[start : start + 2 * self._unit]
            answers = yield from self._show(np.full(len(part), probe), part)
            before, direction = (
                direction,
                cmath.rect(sign, cmath.phase(answers[-1] - self._resting)),
            )
            step *= 1.3 if (direction * before.conjugate()).real > 0.5 else 0.5
            step = min(max(step, self._least_radius), 0.1 * self._size)
            probe += step * direction
            probe *= min(1, min(1.45 * self._size, self._reach) / (abs(probe) or 1))
        self._centre = probe

    def _search(self, dwell: int) -> Script[bool]:
        """Widen the steps until they straddle the controller's setpoint, then close in on it."""
        self._dwell = dwell
        usual_gain = 1 / abs(
            loop_model.plant(self._config, np.array(loop_model.usual_crossover_hz(self._config)), 0)
        )
        self._radius = self._within_reach(_SWING * self._needed / float(usual_gain) / 2)
        lost = settled = 0
        for _ in range(_SEARCH_STEPS):
            slope = yield from self._slope()
            step, swing = self._step_for(slope), slope.steepest * self._radius / self._needed
            if not (slope.roundness > 0.5 or abs(step) <= self._radius):
                lost, settled = lost + (self._radius >= self._reach), 0
                if lost > 2:
                    return False
                self._radius = min(2.5 * self._radius, self._reach)
                continue
            self._move(step)
            turned = -slope.direct * loop_model.cable_gain(self._config)
            self._is_wired_right = turned.real > 0 and abs(slope.direct) > abs(slope.mirrored)
            wanted = self._within_reach(0.7 * self._radius * _SWING / swing)
            is_linear = self._radius / 2 <= wanted <= 2 * self._radius
            self._radius = min(max(wanted, 0.6 * self._radius), 3 * self._radius)
            settled = settled + 1 if is_linear else 0
            if settled >= (3 if abs(step) <= self._radius else 12):
                return True
        return False

    def _within_reach(self, radius: float) -> float:
        return max(min(radius, 0.1 * self._size), self._least_radius)

    def _slope(self) -> Script[_Slope]:
        length = self._dwell * self._unit
        self._centre *= min(1, max(self._reach - self._radius, 0) / (abs(self._centre) or 1))
        steps = self._radius * np.array([1, -1, 1j, -1j])
        answers = yield from self._show(self._centre + np.repeat(steps, length))
        self._note_answers(answers)
        earlier, later = answers.reshape(4, 4, -1)[:, 2:].mean(2).T
        along_i, along_q = (later[::2] - later[1::2]) / (2 * self._radius)
        # The rise in a quarter of one dwell, as it would add up over all four.
        rises = 16 * (later - earlier)
        integrating = abs(rises[::2] - rises[1::2]).sum() / (
            abs(later[::2] - later[1::2]).sum() or 1
        )
        if abs(along_i) + abs(along_q) < 1e-12 * abs(later).max() / self._radius:
            along_i = along_q = 0j  # nothing but rounding
        direct, mirrored = (along_i - 1j * along_q) / 2, (along_i + 1j * along_q) / 2
        drive = later.mean() + rises.mean()
        return _Slope(complex(direct), complex(mirrored), complex(drive), float(integrating))

    def _note_answers(self, answers: NDArray) -> None:
        change = abs(answers - answers.mean()).max()
        self.found.has_answered |= bool(change > 1e-4 * abs(answers).max())

    def _step_for(self, slope: _Slope) -> complex:
        """The move of the probe that brings the drive to rest. NaN if the slope does not tell."""
        if slope.roundness < 0.05:
            return complex(math.nan)
        step = solved(slope.direct, slope.mirrored, self._resting - slope.drive)
        return step / (1 + slope.integrating)

    def _move(self, step: complex) -> None:
        if cmath.isfinite(step) and step:
            self._centre += step * min(1, 5 * self._radius / abs(step))

    def _measure(self) -> Script[bool]:
        """Random steps of three lengths, with the drive brought back to rest between the bursts.

        It returns false if the controller is slower than the dwell, and so was found by chance.
        """
        chance, stride = np.random.default_rng(0), max(self._unit // 8, 1)
        length = _BURST * self._unit * max(self._dwell // 8, 1)
        probe, answers = [], []
        for _ in range(_BURSTS):
            steps = np.zeros(length, complex)
            for held in (stride, 4 * stride, 16 * stride):
                signs = chance.choice([-1, 1], (length // held + 1, 2)) @ [1, 1j]
                steps += np.repeat(signs, held)[:length]
            probe.append(self._centre + (steps - steps.mean()) * self._radius / 3)
            answers.append((yield from self._show(probe[-1])))
            # NaN keeps the bursts apart.
            probe[-1], answers[-1] = np.append(probe[-1], math.nan), np.append(answers[-1], 0)
            for _ in range(2):
                self._move(self._step_for((yield from self._slope())))
        self.found.probe, self.found.answers = np.concatenate(probe), np.concatenate(answers)
        self.found.stride = stride
        lag = strongest_lag(
            *(np.diff([each[:-1] for each in bursts]) for bursts in (probe, answers))
        )
        return lag < self._dwell * self._unit * 0.6

    def _test_self_excitation(self) -> Script[None]:
        """A self-excited loop's drive turns with the probe, however small the probe is."""
        turns, found = np.exp(1j * math.tau * (np.arange(8) + 0.5) / 8), []
        for radius in (0.2, 0.002):
            drive = np.zeros(8, complex)
            for index, turn in enumerate(turns):
                drive[index] = yield from self._hold(radius * self._setpoint * turn, 8)
            directions = drive / np.maximum(abs(drive), 1e-300)
            seen = turns * self._setpoint / self._size
            found.append([np.mean(directions * seen**-winding) for winding in (1, -1)])
        for winding, (large, small) in zip((1, -1), zip(*found, strict=True), strict=True):
            if min(abs(large), abs(small)) > 0.6:
                self.found.has_answered, self.found.winding = True, winding
                self.found.excitation_phase_deg = math.degrees(cmath.phase(large))
                turn = (self._setpoint / self._size) ** winding * large / abs(large)
                self._resting = abs(self._resting) * turn

    def _test_windup(self) -> Script[None]:
        """Back at its setpoint, a controller that has wound up still asks for all it can."""
        config, settling = self._config, 32 + 2 * self._dwell
        ceiling = derived.saturating_drive_sqrt_w(config) / abs(loop_model.amplifier_gain(config))
        halfway = yield from self._hold(self._centre / 2, _SATURATED // 2)
        limited = yield from self._hold(self._centre / 2, _SATURATED // 2)
        if abs(limited) < ceiling and abs(limited) > 1.001 * abs(halfway) < 2 * self._needed:
            return  # too slow to reach a limit in this time
        for cause in ("saturation", "trip"):
            if cause == "trip":
                yield from self._hold(0j, _SATURATED, _TRIPPED)
            after = yield from self._hold(self._centre, settling)
            enough = 0.9 * max(min(abs(limited), ceiling), self._needed)
            if abs(after) > enough and (after * limited.conjugate()).real > 0:
                self.found.windup, self.found.wound_drive_sqrt_w = cause, abs(after)
                return
