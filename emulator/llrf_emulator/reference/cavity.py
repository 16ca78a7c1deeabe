"""One cavity: its parts, and how they drive each other.

Δω = static detuning + slow drift + Σ mechanical modes
"""

import math

from llrf_emulator.config import derived
from llrf_emulator.config.declaration.chain import CHANNELS
from llrf_emulator.config.setting import Values
from llrf_emulator.physics.noise import stream_key
from llrf_emulator.reference.drift import Drift, rise_k_per_j
from llrf_emulator.reference.environment import Environment
from llrf_emulator.reference.grid import Grid
from llrf_emulator.reference.measurement import Channel
from llrf_emulator.reference.mechanics import Mechanics
from llrf_emulator.reference.modes import Modes


class Cavity:
    def __init__(self, values: Values, grid: Grid, seed: int, index: int) -> None:
        self.modes = Modes(values)
        self.mechanics = Mechanics(values, grid, stream_key(seed, "vibration", index))
        self.mechanics.position = self.mechanics.rest(0, values["piezo.bias_v"])
        self.drift = Drift(values, stream_key(seed, "microphonics", index))
        self.channels = [Channel(name, seed, index) for name in CHANNELS]
        self.probe, self.forward, self.reverse = self.channels

    def needs_grid(self, values: Values) -> bool:
        """Whether the detuning can move from one grid point to the next."""
        return bool(values["cavity.mechanical_modes"] or rise_k_per_j(values) or self.drift.rise_hz)

    def tick(self, values: Values, environment: Environment, number: int, tick_s: float) -> None:
        self.drift.tick(values, environment, number, tick_s)
        self.mechanics.tick(number)
        for channel in self.channels:
            channel.tick(values, tick_s)

    def grid_step(self, values: Values, piezo_v: float) -> None:
        field_sqrt_j = abs(self.modes.field)
        self.drift.grid_step(field_sqrt_j**2)
        self.mechanics.step(values["cavity.alpha_mv_per_sqrt_j"] * field_sqrt_j, piezo_v)

    def prepare(self, values: Values, total_share: float, first_count: int, samples: int) -> None:
        self.detuning_hz = values["cavity.detuning_hz"] + self.drift.detuning_hz
        self.detuning_hz += self.mechanics.detuning_rad_per_s / math.tau
        self.modes.prepare(values, math.tau * self.detuning_hz)
        self._share = derived.forward_share(values, total_share)
        for channel in self.channels:
            channel.prepare(values, first_count, samples)

    def measure(self, amplified: complex, offset: int) -> None:
        forward = self._share * amplified
        reverse = self.modes.reverse(forward)
        self.probe.measure(self.modes.at_probe(), 0j, offset)
        self.forward.measure(forward, reverse, offset)
        self.reverse.measure(reverse, forward, offset)

    def step(self, amplified: complex, beam_a: complex, beam_follows_field: bool) -> None:
        self.modes.step(self._share * amplified, beam_a, beam_follows_field)
