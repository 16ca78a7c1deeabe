"""The loop that chains the parts: drive, amplifier, cavities, measurement, controller."""

from llrf_emulator.block import Flag
from llrf_emulator.config import derived
from llrf_emulator.config.operating_start import operating_start
from llrf_emulator.config.station_config import StationConfig
from llrf_emulator.physics.grid import LONGEST_SEGMENT_SAMPLES, STEADY_POINTS
from llrf_emulator.physics.noise import counts_per_sample
from llrf_emulator.reference import amplifier, beam
from llrf_emulator.reference.cavity import Cavity
from llrf_emulator.reference.controller import Controller
from llrf_emulator.reference.environment import Environment
from llrf_emulator.reference.grid import Grid
from llrf_emulator.reference.timing import Timing
from llrf_emulator.reference.tuner import Tuner
from llrf_emulator.reference.tuner_loop import TunerLoop

# With neither drive nor beam, a cavity with less than this is empty.
_EMPTY_SQRT_J = 1e-9


class SignalPath:
    def __init__(self, config: StationConfig, seed: int) -> None:
        self.grid = grid = Grid(config["sample_rate_hz"])
        self.timing = Timing(config)
        self.beam = beam.Beam(seed)
        self.amplifier = amplifier.Amplifier()
        self.environment = Environment(grid, seed)
        self.cavities = [Cavity(config.of_cavity(n), grid, seed, n) for n in range(config.count)]
        self.controller = Controller(config, grid, self.timing)
        self.tuner_loops = [TunerLoop(grid.tick_s) for _ in self.cavities]
        self.sample = self.segment_start = self.segment_end = 0
        self.held_drive = self.last_drive = self._last_beam_a = 0j
        self._sources = (False, False)

    def step(
        self, config: StationConfig, drive: complex | None, beam_a: complex | None, piezo_v: float
    ) -> tuple[list[complex], complex, Flag]:
        """One sample. `drive` and `beam_a` replace the station's own, if they are given.

        Returns each cavity's field, the vector sum and the flags. The channels keep the rest.
        """
        is_selected = config["controller.source"] == "Internal" and drive is None
        sources = (is_selected, beam_a is None)
        if self.sample == self.segment_end or sources != self._sources:
            self._sources = sources
            self._start_segment(config, is_selected, piezo_v)
        offset = self.sample - self.segment_start
        flags = self.timing.gates | self.timing.events if offset == 0 else self.timing.gates

        if self.controller.is_driving:
            drive = self.controller.drive(offset)
        elif drive is None:
            drive = 0j if is_selected else self.held_drive
        follows_field = config["beam.follows_field"] and beam_a is None
        if beam_a is None:
            beam_a = self.beam.current_a(config, self.timing, self.sample)
        else:
            flags = flags | Flag.BEAM_GATE if beam_a else flags & ~Flag.BEAM_GATE

        forward = self.amplifier.step(config, drive)
        fields = [cavity.modes.field for cavity in self.cavities]
        for cavity in self.cavities:
            cavity.measure(forward, offset)
            cavity.step(forward, beam_a, follows_field)
        vector_sum = sum(cavity.probe.latest for cavity in self.cavities) / len(self.cavities)
        if self.controller.is_driving:
            self.controller.answer(vector_sum, offset)

        self.last_drive, self._last_beam_a = drive if Flag.RF_PERMIT in flags else 0j, beam_a
        self.sample += 1
        return fields, vector_sum, flags

    def _start_segment(self, config: StationConfig, is_selected: bool, piezo_v: float) -> None:
        start, grid = self.sample, self.grid
        cavities = [(cavity, config.of_cavity(n)) for n, cavity in enumerate(self.cavities)]
        if start % grid.tick_samples == 0:
            self._tick(config, start // grid.tick_samples)
        next_event = self.timing.prepare(config, start)
        if start % grid.step_samples == 0:
            for cavity, values in cavities:
                own_v = self.environment.piezo_v(values, self.timing, start)
                cavity.grid_step(values, own_v + piezo_v)

        end = min(self._latest_end(config, is_selected), next_event)
        self.segment_start, self.segment_end = start, end
        probes = [cavity.probe.cable(values) * cavity.modes.field for cavity, values in cavities]
        field = sum(probes) / len(probes)
        self.controller.prepare(config, is_selected, start, end, self.last_drive, field)
        self.amplifier.prepare(config, self.timing, (start + end - 1) / 2)
        total_share = sum(config.stored("cavity.power_share"))
        first_count = start * counts_per_sample(grid.step_samples)
        for cavity, values in cavities:
            cavity.prepare(values, total_share, first_count, end - start)

    def _latest_end(self, config: StationConfig, is_selected: bool) -> int:
        """The next grid point, or a later one if nothing moves on the grid."""
        stride = self.grid.tick_samples
        if is_selected and Flag.RF_GATE in self.timing.gates:
            is_steady = self.controller.is_steady(config, self.sample)
            stride = self.grid.step_samples * (STEADY_POINTS if is_steady else 1)
        if (
            amplifier.has_modulator(config)
            or derived.fitted_interlocks(config)
            or any(cavity.needs_grid(config.of_cavity(n)) for n, cavity in enumerate(self.cavities))
        ):
            stride = self.grid.step_samples
        return min((self.sample // stride + 1) * stride, self.sample + LONGEST_SEGMENT_SAMPLES)

    def _tick(self, config: StationConfig, number: int) -> None:
        cavities = [(cavity, config.of_cavity(n)) for n, cavity in enumerate(self.cavities)]
        if number == 0:
            self.environment.tick(config, -1)
            for cavity, values in cavities:
                cavity.drift.goal_hz = cavity.drift.present_hz(values, self.environment)
        if config["controller.tuner_loop"] and config["controller.feedback"]:
            # The Lorentz force has yet to bring a filling cavity to where it will stay.
            is_measuring = self.controller.is_driving and Flag.FLAT_TOP in self.timing.gates
            is_measuring &= not self.controller.feedforward.is_filling(self.sample)
            beam_a = beam.expected_a(config, self.timing, self.sample)
            for loop, (cavity, values) in zip(self.tuner_loops, cavities, strict=True):
                loop.tick(config, values, cavity, beam_a, is_measuring)
        self.environment.tick(config, number)
        for cavity, values in cavities:
            cavity.tick(values, self.environment, number, self.grid.tick_s)
            if not (self.last_drive or self._last_beam_a):
                cavity.modes.flush(_EMPTY_SQRT_J)

    def start_operating(self, config: StationConfig, filled: "SignalPath | None") -> None:
        """A pulsed station's mechanics are those of `filled`, a twin at the end of its fill."""
        for n, cavity in enumerate(self.cavities):
            values, mechanics = config.of_cavity(n), cavity.mechanics
            voltage_mv = values["cavity.alpha_mv_per_sqrt_j"] * derived.setpoint_sqrt_j(config)
            mechanics.position = mechanics.rest(voltage_mv, values["piezo.bias_v"])
            if filled:
                moving = filled.cavities[n].mechanics
                mechanics.position, mechanics.velocity = moving.position, moving.velocity
        start = operating_start(config, [c.mechanics.detuning_rad_per_s for c in self.cavities])
        for n, (cavity, each) in enumerate(zip(self.cavities, start.cavities, strict=True)):
            cavity.drift.temperature_k = each.temperature_k
            cavity.drift.tuner = Tuner(config.of_cavity(n), each.loop_steps)
            cavity.modes.amplitudes = each.amplitudes_sqrt_j.tolist()
        self.amplifier.start_at(config, start.forward_sqrt_w)
        self.last_drive = start.drive_sqrt_w
