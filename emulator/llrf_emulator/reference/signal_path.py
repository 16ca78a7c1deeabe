"""The loop that chains the parts: drive, amplifier, cavities, measurement, controller."""

import cmath
import math
from typing import NamedTuple

from llrf_emulator.block import Flag
from llrf_emulator.config import derived
from llrf_emulator.config.operating_start import operating_start
from llrf_emulator.config.setting import Values
from llrf_emulator.config.station_config import StationConfig
from llrf_emulator.physics.grid import LONGEST_SEGMENT_SAMPLES, STEADY_POINTS
from llrf_emulator.reference import amplifier, beam
from llrf_emulator.reference.cavity import Cavity
from llrf_emulator.reference.controller import Controller
from llrf_emulator.reference.effects import UserEffect
from llrf_emulator.reference.environment import Environment
from llrf_emulator.reference.grid import Grid
from llrf_emulator.reference.module import Module
from llrf_emulator.reference.phase_noise import PhaseNoise
from llrf_emulator.reference.ring import Ring
from llrf_emulator.reference.timing import Timing
from llrf_emulator.reference.tuner import Tuner
from llrf_emulator.reference.tuner_loop import TunerLoop

# With neither drive nor beam, a cavity with less than this is empty.
_EMPTY_SQRT_J = 1e-9


class Sample(NamedTuple):
    """The station's signals at one sample. Each cavity's channels keep their own."""

    fields: list[complex]
    vector_sum: complex
    pickup: complex
    reference: complex
    flags: Flag


class SignalPath:
    def __init__(self, config: StationConfig, seed: int) -> None:
        self.grid = grid = Grid(config["sample_rate_hz"])
        self.timing = Timing(config)
        self.beam = beam.Beam(seed)
        self.ring = Ring(config)
        self.amplifier = amplifier.Amplifier(config, seed)
        self.environment = Environment(grid, seed)
        self.cavities = [Cavity(config.of_cavity(n), grid, seed, n) for n in range(config.count)]
        modules = math.ceil(config.count / config["module.cavities"])
        self.modules = [Module(config, grid, seed, n) for n in range(modules)]
        self.effects: list[UserEffect] = []
        self.lo_noise = PhaseNoise(config, "lo", seed)
        self.reference_noise = PhaseNoise(config, "reference", seed)
        self.controller = Controller(config, grid, self.timing)
        self.tuner_loops = [TunerLoop(grid.tick_s) for _ in self.cavities]
        self.sample = self.segment_start = self.segment_end = 0
        self.held_drive = self.last_drive = self._last_beam_a = 0j
        self._sources, self._acts_on_grid = (False, False), False
        self._bend(config, 0.0)

    def step(
        self, config: StationConfig, drive: complex | None, beam_a: complex | None, piezo_v: float
    ) -> Sample:
        """One sample. `drive` and `beam_a` replace the station's own, if they are given."""
        sample, has_own_beam = self.sample, beam_a is None
        is_selected = config["controller.source"] == "Internal" and drive is None
        if sample == self.segment_end or (is_selected, has_own_beam) != self._sources:
            self._sources = is_selected, has_own_beam
            self._start_segment(config, is_selected, has_own_beam, piezo_v)
        offset = sample - self.segment_start
        flags = self.timing.gates | self.timing.events if offset == 0 else self.timing.gates

        if self.controller.is_driving:
            drive = self.controller.drive(offset)
        elif drive is None:
            drive = 0j if is_selected else self.held_drive
        pickup = self.ring.pickup(sample)
        if beam_a is None:
            beam_a = self.beam.current_a(config, self.timing, sample)
            beam_a *= pickup if derived.is_ring(config) else 1
        else:
            flags = flags | Flag.BEAM_GATE if beam_a else flags & ~Flag.BEAM_GATE

        forward = self.amplifier.step(config, drive, sample)
        fields, before_mv = (
            [cavity.modes.field for cavity in self.cavities],
            self._voltage_mv(config),
        )
        lo_rad = self.lo_noise.phase_rad(sample)
        for cavity in self.cavities:
            cavity.measure(forward, sample, lo_rad)
            cavity.step(forward, beam_a, config["beam.follows_field"] and has_own_beam)
        if self.ring.is_circulating:
            mean_mv = (before_mv + self._voltage_mv(config)) / 2
            self.ring.step(config, sample, mean_mv / config["ring.voltage_mv"])

        vector_sum = sum(cavity.probe.latest for cavity in self.cavities) / len(self.cavities)
        reference = cmath.rect(1, lo_rad + self.reference_noise.phase_rad(sample))
        reference *= self._reference_cable(config)
        if self.controller.is_driving:
            tracked = vector_sum / reference if config["controller.track_reference"] else vector_sum
            self.controller.answer(config, tracked, sample, offset)

        self.last_drive, self._last_beam_a = drive if Flag.RF_PERMIT in flags else 0j, beam_a
        self.sample += 1
        return Sample(fields, vector_sum, pickup * cmath.rect(1, lo_rad), reference, flags)

    def _each(self, config: StationConfig) -> list[tuple[Cavity, Values]]:
        return [(cavity, config.of_cavity(n)) for n, cavity in enumerate(self.cavities)]

    def _voltage_mv(self, config: StationConfig) -> complex:
        return (
            sum(cavity.voltage_mv(values) for cavity, values in self._each(config)) / config.count
        )

    def _reference_cable(self, config: StationConfig) -> complex:
        drifted_deg = sum(cavity.probe.drifted_deg for cavity in self.cavities) / config.count
        return derived.phasor(0, config["measurement.reference_drift_part"] * drifted_deg)

    def _start_segment(
        self, config: StationConfig, is_selected: bool, has_own_beam: bool, piezo_v: float
    ) -> None:
        start, grid = self.sample, self.grid
        for cavity, values in self._each(config):
            cavity.read(values, sum(config.stored("cavity.power_share")))
        if start % grid.tick_samples == 0:
            self._tick(config, start // grid.tick_samples)
        next_event = self.timing.prepare(config, start)
        if start % grid.step_samples == 0:
            self._grid_step(config, piezo_v)
        if derived.is_ring(config):
            self.ring.prepare(config, start, has_own_beam and Flag.BEAM_GATE in self.timing.gates)

        end = min(self._latest_end(config, is_selected), next_event)
        self.segment_start, self.segment_end = start, end
        field = sum(c.probe.cable(values) * c.modes.field for c, values in self._each(config))
        field /= config.count
        if config["controller.track_reference"]:
            field /= self._reference_cable(config)
        self.controller.prepare(config, is_selected, start, end, self.last_drive, field)
        self.amplifier.prepare(config, self.timing, (start + end - 1) / 2)
        for cavity, values in self._each(config):
            cavity.prepare(values, start, end)

    def _latest_end(self, config: StationConfig, is_selected: bool) -> int:
        """The next grid point, or a later one if nothing moves on the grid."""
        stride, longest = self.grid.tick_samples, LONGEST_SEGMENT_SAMPLES
        if is_selected and Flag.RF_GATE in self.timing.gates:
            is_steady = self.controller.is_steady(config, self.sample)
            stride = self.grid.step_samples * (STEADY_POINTS if is_steady else 1)
        self._acts_on_grid |= derived.acts_on_grid(config) or bool(self.effects)
        if (
            self._acts_on_grid
            or amplifier.has_modulator(config)
            or derived.fitted_interlocks(config)
            or any(cavity.needs_grid(values) for cavity, values in self._each(config))
        ):
            stride = self.grid.step_samples
        if derived.is_ring(config):
            longest = self.ring.slots.longest_segment_samples
        return min((self.sample // stride + 1) * stride, self.sample + longest)

    def _grid_step(self, config: StationConfig, outside_v: float) -> None:
        each, sample = self._each(config), self.sample
        piezos_v = [self.environment.piezo_v(v, self.timing, sample) + outside_v for _, v in each]
        squares_mv2 = [abs(cavity.voltage_mv(values)) ** 2 for cavity, values in each]
        for module in self.modules:
            module.mechanics.step(module.summed(squares_mv2), module.summed(piezos_v))
        shared_hz, forward = self._shared_hz(), self.amplifier.forward
        for n, (cavity, values) in enumerate(each):
            cavity.grid_step(values, sample, piezos_v[n], shared_hz[n], forward, self.effects)

    def _shared_hz(self) -> list[float]:
        return [detuning_hz for module in self.modules for detuning_hz in module.detunings_hz()]

    def _tick(self, config: StationConfig, number: int) -> None:
        if number == 0:
            self.environment.tick(config, -1)
            for cavity, values in self._each(config):
                cavity.drift.goal_hz = cavity.drift.present_hz(values, self.environment)
        if config["controller.tuner_loop"] and config["controller.feedback"]:
            # The Lorentz force has yet to bring a filling cavity to where it will stay.
            is_measuring = self.controller.is_driving and Flag.FLAT_TOP in self.timing.gates
            is_measuring &= not self.controller.feedforward.is_filling(self.sample)
            beam_a = beam.expected_a(config, self.timing, self.sample)
            for loop, (cavity, values) in zip(self.tuner_loops, self._each(config), strict=True):
                loop.tick(config, values, cavity, beam_a, is_measuring)
        self.environment.tick(config, number)
        for module in self.modules:
            module.mechanics.tick(number)
        for cavity, values in self._each(config):
            cavity.tick(values, self.environment, number)
            if not (self.last_drive or self._last_beam_a):
                cavity.modes.flush(_EMPTY_SQRT_J)

    def _bend(self, config: StationConfig, field_sqrt_j: float) -> None:
        """Put all mechanical modes at rest under that field and the piezos' bias."""
        squares_mv2 = [(a * field_sqrt_j) ** 2 for a in config.stored("cavity.alpha_mv_per_sqrt_j")]
        biases_v = config.stored("piezo.bias_v")
        for n, cavity in enumerate(self.cavities):
            cavity.mechanics.position = cavity.mechanics.rest(squares_mv2[n], biases_v[n])
        for module in self.modules:
            forces = module.summed(squares_mv2), module.summed(biases_v)
            module.mechanics.position = module.mechanics.rest(*forces)

    def start_operating(self, config: StationConfig, filled: "SignalPath | None") -> None:
        """A pulsed station's mechanics are those of `filled`, a twin at the end of its fill."""
        self._bend(config, derived.setpoint_sqrt_j(config))
        if filled:
            self.modules = filled.modules
            for cavity, moving in zip(self.cavities, filled.cavities, strict=True):
                cavity.mechanics = moving.mechanics
        bent_rad_per_s = [
            cavity.mechanics.detuning_rad_per_s + math.tau * shared_hz
            for cavity, shared_hz in zip(self.cavities, self._shared_hz(), strict=True)
        ]
        start = operating_start(config, bent_rad_per_s)
        for (cavity, values), each in zip(self._each(config), start.cavities, strict=True):
            cavity.drift.temperature_k = each.temperature_k
            cavity.drift.tuner = Tuner(values, each.loop_steps)
            cavity.modes.amplitudes = each.amplitudes_sqrt_j.tolist()
        self.amplifier.start_at(config, start.forward_sqrt_w)
        self.last_drive = start.drive_sqrt_w
