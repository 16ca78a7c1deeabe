"""The mechanical modes that the cavities of one module share.

Each cavity pushes them, and is detuned by them, in proportion to its `module.coupling`.
"""

import math
from collections.abc import Sequence

from llrf_emulator.config.station_config import StationConfig
from llrf_emulator.physics.noise import stream_key
from llrf_emulator.reference.grid import Grid
from llrf_emulator.reference.mechanics import Mechanics


class Module:
    def __init__(self, config: StationConfig, grid: Grid, seed: int, number: int) -> None:
        key, size = stream_key(seed, "module", number), config["module.cavities"]
        self.mechanics = Mechanics(config["module.mechanical_modes"], 1.0, grid, key)
        members = range(config.count)[number * size :][:size]
        self._couplings = {index: config.stored("module.coupling")[index] for index in members}

    def summed(self, of_each_cavity: Sequence[float]) -> float:
        return float(sum(weight * of_each_cavity[n] for n, weight in self._couplings.items()))

    def detunings_hz(self) -> list[float]:
        """For each of its cavities."""
        detuning_hz = self.mechanics.detuning_rad_per_s / math.tau
        return [weight * detuning_hz for weight in self._couplings.values()]
