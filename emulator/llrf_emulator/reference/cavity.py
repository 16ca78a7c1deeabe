"""One cavity: its parts, and how they drive each other.

Δω = static detuning + slow drift + Σ mechanical modes
Rg = −Fg + √(2γ_ext) Σ R·A        Fg = the cavity's share of the amplifier's wave + ρ·Rg
"""

import math
from collections.abc import Sequence

from llrf_emulator.config import derived
from llrf_emulator.config.declaration.chain import CHANNELS
from llrf_emulator.config.setting import Values
from llrf_emulator.effects import EffectCavity
from llrf_emulator.physics.noise import stream_key
from llrf_emulator.reference.drift import Drift, rise_k_per_j
from llrf_emulator.reference.effects import UserEffect
from llrf_emulator.reference.environment import Environment
from llrf_emulator.reference.grid import Grid
from llrf_emulator.reference.limits import Limits
from llrf_emulator.reference.measurement import Channel
from llrf_emulator.reference.mechanics import Mechanics
from llrf_emulator.reference.modes import Modes


class Cavity:
    def __init__(self, values: Values, grid: Grid, seed: int, index: int) -> None:
        self._grid, self._index = grid, index
        self.modes = Modes(values)
        own_modes, scale = values["cavity.mechanical_modes"], values["cavity.mechanical_scale"]
        self.mechanics = Mechanics(own_modes, scale, grid, stream_key(seed, "vibration", index))
        self.drift = Drift(values, stream_key(seed, "microphonics", index))
        self.limits = Limits(values)
        self.channels = [Channel(values, name, seed, index) for name in CHANNELS]
        self.probe, self.forward, self.reverse = self.channels
        self._added_hz = self._added_gamma_per_s = 0.0
        self._forward_factor, self._added_beam_a = 1 + 0j, 0j

    def voltage_mv(self, values: Values) -> complex:
        return complex(values["cavity.alpha_mv_per_sqrt_j"] * self.modes.field)

    def needs_grid(self, values: Values) -> bool:
        """Whether the detuning or the loss can move from one grid point to the next."""
        has_parts = values["cavity.mechanical_modes"] or values["multipacting.bands"]
        return bool(has_parts or rise_k_per_j(values) or self.drift.rise_hz)

    def tick(self, values: Values, environment: Environment, number: int) -> None:
        self.drift.tick(values, environment, number, self._grid.tick_s)
        self.mechanics.tick(number)
        for channel in self.channels:
            channel.tick(values, self._grid.tick_s)

    def read(self, values: Values, total_share: float) -> None:
        self._share = derived.forward_share(values, total_share)
        self._coupling = derived.cavity(values).coupling_sqrt_per_s
        self._reflection = derived.reflection(values)

    def grid_step(
        self,
        values: Values,
        sample: int,
        piezo_v: float,
        module_hz: float,
        amplified: complex,
        effects: Sequence[UserEffect],
    ) -> None:
        field, voltage_mv, grid = self.modes.field, abs(self.voltage_mv(values)), self._grid
        self.drift.grid_step(energy_j := abs(field) ** 2)
        self.mechanics.step(voltage_mv**2, piezo_v)
        loss_w, waves = self.limits.grid_step(values, voltage_mv, grid.step_s), (0j, 0j)
        if effects:
            waves = self._waves(amplified, field)
        self._added_hz, self._forward_factor, self._added_beam_a = module_hz, 1 + 0j, 0j
        for effect in effects:
            time_s = sample * grid.sample_s
            cavity = EffectCavity(self._index, time_s, grid.step_s, voltage_mv, field, *waves)
            effect.apply(cavity, sample)
            self._added_hz += cavity.detuning_hz
            self._forward_factor *= cavity.forward_factor
            self._added_beam_a += cavity.beam_a
            loss_w += cavity.wall_loss_w
        self._added_gamma_per_s = loss_w / (2 * energy_j) if energy_j else 0.0

    def prepare(self, values: Values, start: int, end: int) -> None:
        self.detuning_hz = values["cavity.detuning_hz"] + self.drift.detuning_hz + self._added_hz
        self.detuning_hz += self.mechanics.detuning_rad_per_s / math.tau
        self.modes.prepare(values, math.tau * self.detuning_hz, self._added_gamma_per_s)
        for channel in self.channels:
            channel.prepare(values, self._grid, start, end - start)

    def measure(self, amplified: complex, sample: int, lo_rad: float) -> None:
        forward, reverse = self._waves(amplified, self.modes.at_coupler())
        self.probe.measure(self.modes.at_probe(), 0j, sample, lo_rad)
        self.forward.measure(forward, reverse, sample, lo_rad)
        self.reverse.measure(reverse, forward, sample, lo_rad)

    def step(self, amplified: complex, beam_a: complex, follows_field: bool) -> None:
        # What the cavity emits and gets back is in its pole.
        forward, _ = self._waves(amplified, 0j)
        self.modes.step(forward, beam_a, follows_field, self._added_beam_a)

    def _waves(self, amplified: complex, at_coupler: complex) -> tuple[complex, complex]:
        emitted = self._coupling * at_coupler
        forward = self._share * self._forward_factor * amplified
        forward += emitted * self._reflection / (1 + self._reflection)
        return forward, emitted - forward
